"""Multi-objective design under uncertainty: MODU-AIMe of Zhang and Taflanidis."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jkrig.kriging.model import Model
from jkrig.kriging.validation import loo_errors
from jkrig.problem.importance import adapted_density
from jkrig.problem.observations import Observations
from jkrig.problem.population import ANCHORS
from jkrig.problem.task import Task
from jkrig.sampling.chunks import in_chunks, pad_rows
from jkrig.sampling.classifier import train
from jkrig.sampling.densities import Mixture, sobol
from jkrig.sampling.designs import farthest_points
from jkrig.strategies import fronts
from jkrig.strategies.base import Report, Step, Steps, Strategy, affordable
from jkrig.strategies.decomposition import decisions
from jkrig.strategies.front_search import Descent, Designs, Predictive, evolve
from jkrig.strategies.goals import Goals
from jkrig.strategies.modelling import Modeller, initial_points
from jkrig.strategies.uncertainty import doubt, linearised


@dataclass(frozen=True, kw_only=True)
class ModuAim(Strategy):
    """One kriging model of all simulations, refined around the designs that have not converged.

    Args:
        initial: The first batch; by default 6 for each input. It grows until cross-validation
            explains `accuracy` of each response's variance, to three times its size at most.
        batch: Later batches; by default 4 for each input.
        solver: "nsga2", or "epsilon" for ε-constraints on gradients with two objectives.
        population: NSGA-II's population; the ε-constraint solver finds a fifth as many designs.
        generations: NSGA-II's generations.
        polish: Designs of the final front to improve by gradients, besides its extremes; None
            leaves the extremes too.
        convergence: It stops when the previous front's spread and non-dominated share exceed this.
        slack: Domination by less than this share of the front's range does not count.
        sampling: Refine "around" the non-converged designs, or in the whole "non_dominated"
            region as a support vector machine sees it.
        clusters: Pareto designs whose importance densities are mixed.
        samples: θ-samples for a chance; an expectation takes a quarter.
        kernel: As in `fit`. A product kernel such as the Gaussian is much the fastest.
        iterations: The most iterations.
    """

    solves: ClassVar = ("pareto",)
    initial: int | None = None
    accuracy: float = 0.8
    batch: int | None = None
    solver: str = "nsga2"
    population: int = 100
    generations: int = 40
    polish: int | None = 0
    convergence: float = 0.9
    slack: float = 0.005
    sampling: str = "around"
    clusters: int = 4
    samples: int = 2048
    kernel: str = "gaussian"
    iterations: int = 15

    def __post_init__(self) -> None:
        self._require(
            positive="initial batch population generations clusters samples iterations",
            fractions="accuracy convergence slack",
            solver=("nsga2", "epsilon"),
            sampling=("around", "non_dominated"),
        )

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        if self.solver == "epsilon" and len(task.objectives) != 2:
            raise ValueError("the ε-constraint solver takes exactly two objectives")
        inputs, modeller = len(task.problem.inputs), Modeller(task, rng, self.kernel)
        first = min(
            self.initial or max(16, 6 * inputs), max(np.ceil(data.remaining / 2), inputs + 2)
        )
        data = yield Step(initial_points(task, affordable(first - len(data), data), rng))
        surrogate = modeller.fit(data)  # Step 1
        while (
            _explained(surrogate.model) < self.accuracy
            and len(data) < 3 * first
            and data.remaining > first
        ):
            data = yield Step(initial_points(task, int(np.ceil(first / 2)), rng))
            surrogate = modeller.fit(data)
        goals, before, settled = None, None, 0
        front: Designs | None = None
        for iteration in range(1, self.iterations + 1):
            goals = Goals.of(task, surrogate, data, goals)  # Step 2
            previous = sobol(8, len(task.problem.design), rng) if front is None else front.units
            if front is not None:
                self._adapt(goals, front, rng)  # Step 3
            anchors = np.vstack(
                [
                    previous[farthest_points(previous, previous[:0], ANCHORS - 4)],
                    sobol(4, previous.shape[1], rng),
                ]
            )
            predictive = Predictive(goals, anchors, self.samples, self.population, rng)  # Step 4
            old, front = front, self._search(predictive, previous, rng)  # Step 5
            settled = (
                settled + 1 if old is not None and self._converged(predictive, old, front) else 0
            )  # Step 6
            done = settled >= (2 if self.slack else 1)
            if done or iteration == self.iterations or data.remaining < 1:
                break
            moving = front.units[:0]
            if before and old is not None:  # Eq. 8
                count = predictive.count
                moving = fronts.dominated(
                    before(front.units).values[:, :count], old.values[:, :count]
                )
            points = self._refinement(
                predictive, front, moving, self.batch or max(8, 4 * inputs), rng
            )  # Step 7
            values = front.values
            data = yield Step(
                points,
                Report(task.problem._from_unit(front.units), values, np.full_like(values, np.nan)),
            )
            before, surrogate = predictive, modeller.fit(data)  # Step 8
        assert goals and front is not None
        report = self._final(predictive, front, rng)
        if report.message:
            return report
        if done:
            return replace(report, success=True, message="the front has stopped moving")
        reason = (
            "the budget ran out"
            if data.remaining < 1
            else f"no convergence in {self.iterations} iterations"
        )
        return replace(report, message=reason)

    def _adapt(self, goals: Goals, front: Designs, rng: np.random.Generator) -> None:
        objectives = front.values[:, : len(goals.task.objectives)]
        members = front.units[
            fronts.representatives(fronts.scaled(objectives, objectives), self.clusters, rng)
        ]
        for goal in goals.entries:
            if goal.integrand and goal.is_chance:
                xs = goal.problem._from_unit(members)
                goal.density = Mixture.of(
                    *(
                        (1.0, adapted_density(goal.integrand, x, goal.density, rng, 1024))
                        for x in xs
                    )
                )

    def _search(
        self, predictive: Predictive, previous: np.ndarray, rng: np.random.Generator
    ) -> Designs:
        if self.solver == "nsga2":
            return evolve(predictive, previous, self.generations, rng)
        descent = Descent(predictive, np.median(previous, axis=0), self.samples, rng)
        return descent.epsilon_constraints(previous, max(self.population // 5, 3), rng)

    def _converged(self, predictive: Predictive, old: Designs, front: Designs) -> bool:
        again, current = predictive(old.units), front.values[:, : predictive.count]
        previous = again.values[:, : predictive.count]
        lost = fronts.dominated(previous, current, self.slack * fronts.spans(current))
        lost |= predictive.violation(again) > predictive.violation(front).min() + 0.05
        return min(fronts.maximum_spread(previous, current), 1 - lost.mean()) > self.convergence

    def _refinement(
        self,
        predictive: Predictive,
        front: Designs,
        moving: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        goals, problem, size = predictive.goals, predictive.goals.task.problem, max(512, 12 * count)
        rows = rng.choice(np.flatnonzero(moving) if moving.any() else len(front.units), size)
        bandwidth = np.maximum(
            front.units.std(axis=0) * len(front.units) ** (-1 / (len(problem.design) + 4)), 0.08
        )
        units = np.clip(
            front.units[rows] + bandwidth * rng.standard_normal((size, len(bandwidth))), 0, 1
        )
        if self.sampling == "non_dominated":
            units = _non_dominated_region(predictive, front, size, rng)
            rows = np.argmin(np.sum((units[:, None] - front.units) ** 2, axis=2), axis=1)
        # Eq. 10. A constraint counts where it is nearly active.
        shares = np.hstack(
            [
                fronts.tchebycheff_weights(front.values[:, : predictive.count]),
                np.exp(-4 * front.scores[:, predictive.count :] ** 2),
            ]
        )
        shares = (shares + 1e-3)[rows] * [goal.integrand is not None for goal in goals.entries]
        owner = np.argmax(np.log(shares + 1e-300) + rng.gumbel(size=shares.shape), axis=1)
        u, priority = np.zeros((size, len(problem.uncertain))), np.zeros(size)
        for index, goal in enumerate(goals.entries):
            if (mine := owner == index).any():
                density = goal.density if goal.density and goal.is_chance else goal.proposal()
                u[mine] = rng.permutation(density.draw(int(mine.sum()), rng).u)
                X = problem._points(problem._from_unit(units[mine]), u[mine])[:, problem._columns]
                _, slopes, deviations = in_chunks(
                    lambda rows, goal=goal: linearised(goal.integrand, rows), X
                )
                # The predicted error of h itself, ranked within each measure
                error = np.sum(np.abs(slopes[:, 0]) * deviations, axis=1)
                priority[mine] = (np.argsort(np.argsort(error)) + 1) / len(error)
        points = problem._points(problem._from_unit(units), u)
        if crashes := goals.surrogate.crashes:
            priority -= decisions(crashes, points[:, problem._columns]) > 0
        points = points[np.argsort(-priority)[: size // 3]]
        inputs = points[:, problem._columns]
        return points[fronts.representatives(fronts.scaled(inputs, inputs), count, rng)]

    def _final(self, predictive: Predictive, front: Designs, rng: np.random.Generator) -> Report:
        """The front with the exact variance, and with its errors."""
        goals, problem = predictive.goals, predictive.goals.task.problem
        self._adapt(goals, front, rng)
        if self.polish is not None and self.solver == "nsga2":
            objectives = front.values[:, : predictive.count]
            rows = (
                fronts.representatives(fronts.scaled(objectives, objectives), self.polish, rng)
                if self.polish
                else np.arange(0)
            )
            front = Descent(predictive, np.median(front.units, axis=0), self.samples, rng).polish(
                front, rows
            )
        feasible = predictive.violation(front).min() == 0
        chunks = np.split(pad_rows(front.units, 32), range(32, len(front.units), 32))
        columns = [
            [
                doubt(
                    g,
                    chunk,
                    self.samples // (1 if g.is_chance else 4),
                    np.random.default_rng(1),
                    blur=False,
                )
                for chunk in chunks
            ]
            for g in goals.entries
        ]
        values, errors = (
            np.array(
                [
                    np.concatenate([getattr(d, name) for d in column])[: len(front.units)]
                    for column in columns
                ]
            ).T
            for name in ("values", "errors")
        )
        objectives = values[:, : predictive.count]
        order = np.argsort(objectives[:, 0])
        order = order[~fronts.dominated(objectives, objectives)[order]] if feasible else order[:0]
        message = "" if feasible else "no feasible design was found"
        return Report(
            problem._from_unit(front.units[order]),
            values[order],
            errors[order],
            goals.surrogate,
            goals.densities,
            message=message,
        )


def _explained(model: Model) -> float:
    """The least share of an output's variance that leave-one-out predictions explain."""
    return float(
        np.min(1 - np.mean(loo_errors(model)[0] ** 2, axis=0) / (model.y.var(axis=0) + 1e-300))
    )


def _non_dominated_region(
    predictive: Predictive, front: Designs, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Designs that a classifier of the front against dominated designs puts on the front's side."""
    dimension, objectives = front.units.shape[1], front.values[:, : predictive.count]
    others = predictive(sobol(256, dimension, rng))
    beaten = fronts.dominated(
        others.values[:, : predictive.count], objectives, 0.03 * fronts.spans(objectives)
    )
    labels = np.append(
        np.ones(len(objectives), bool), ~beaten & (predictive.violation(others) == 0)
    )
    candidates = sobol(16 * count, dimension, rng)
    s = decisions(train(np.vstack([front.units, others.units]), labels), candidates)
    return rng.permutation(candidates[s >= min(-1.0, np.sort(s)[-count])])[:count]
