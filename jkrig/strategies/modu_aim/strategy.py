"""Multi-objective design under uncertainty: MODU-AIMe of Zhang and Taflanidis."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from itertools import count
from typing import ClassVar

import numpy as np

from jkrig.kriging.kernels import Kernel
from jkrig.kriging.model import Model
from jkrig.kriging.validation import loo_errors
from jkrig.problem.importance import adapted_density
from jkrig.problem.observations import Observations
from jkrig.problem.population import ANCHORS
from jkrig.problem.surrogate import Surrogate
from jkrig.problem.task import Task
from jkrig.sampling.chunks import in_chunks
from jkrig.sampling.densities import Mixture, sobol
from jkrig.sampling.designs import farthest_points
from jkrig.strategies.base import Report, Step, Steps, Strategy, affordable
from jkrig.strategies.modu_aim import fronts
from jkrig.strategies.modu_aim.refinement import around, non_dominated, refinement
from jkrig.strategies.modu_aim.search import (
    Descent,
    Designs,
    Predictive,
    evolve,
    on_front_scale,
    sample_count,
)
from jkrig.strategies.parts.goals import Goal, Goals
from jkrig.strategies.parts.modelling import Modeller, first_size, initial_points
from jkrig.strategies.parts.uncertainty import doubt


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

    _solves: ClassVar = ("pareto",)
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
    kernel: str | Kernel = "gaussian"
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
        problem = task.problem
        modeller = Modeller(task, rng, self.kernel)
        data, surrogate = yield from self._initial(task, data, modeller, rng)  # Step 1
        goals, before, settled = None, None, 0
        front: Designs | None = None
        for iteration in count(1):
            goals = Goals.of(task, surrogate, data, goals)  # Step 2
            previous = front.units if front else sobol(8, len(problem.design), rng)
            if front:
                self._adapt(goals, front, rng)  # Step 3
            anchors = _anchors(previous, rng)
            predictive = Predictive(goals, anchors, self.samples, self.population, rng)  # Step 4
            old, front = front, self._search(predictive, previous, rng)  # Step 5
            settled = settled + 1 if old and self._converged(predictive, old, front) else 0
            converged = settled >= (2 if self.slack else 1)  # Step 6
            if converged or iteration == self.iterations or data.remaining < 1:
                break
            moving = np.zeros(len(front.units), bool)
            if before and old:  # Eq. 8
                then = before.objectives(before(front.units))
                moving = fronts.dominated(then, before.objectives(old))
            points = self._refinement(predictive, front, moving, rng)  # Step 7
            no_errors = np.full_like(front.values, np.nan)
            report = Report(problem._from_unit(front.units), front.values, no_errors)
            data = yield Step(points, report)
            before, surrogate = predictive, modeller.fit(data)  # Step 8
        assert front
        report = self._final(predictive, front, rng)
        if not len(report.x):
            return replace(report, message="no feasible design was found")
        if converged:
            return replace(report, success=True, message="the front has stopped moving")
        limit = "the budget" if data.remaining < 1 else "the iterations"
        return replace(report, message=f"{limit} ran out before the front stopped moving")

    def _initial(
        self, task: Task, data: Observations, modeller: Modeller, rng: np.random.Generator
    ) -> Generator[Step, Observations, tuple[Observations, Surrogate]]:
        inputs = len(task.problem.inputs)
        first = first_size(task, self.initial or max(16, 6 * inputs), data)
        more = affordable(first - len(data), data)
        while True:
            data = yield Step(initial_points(task, more, rng))
            task = replace(task, x=None)  # The start is simulated once.
            surrogate = modeller.fit(data)
            more = int(np.ceil(first / 2))
            may_grow = len(data) < 3 * first and data.remaining > first
            if not may_grow or _explained(surrogate.model) >= self.accuracy:
                return data, surrogate

    def _adapt(self, goals: Goals, front: Designs, rng: np.random.Generator) -> None:
        objectives = on_front_scale(goals, front.values)
        members = front.units[fronts.representatives(objectives, self.clusters, rng)]
        for goal in goals.entries:
            if goal.integrand and goal.is_chance:
                xs = goal.problem._from_unit(members)
                parts = [adapted_density(goal.integrand, x, goal.density, rng, 1024) for x in xs]
                goal.density = Mixture.of(*((1.0, part) for part in parts))

    def _search(
        self, predictive: Predictive, previous: np.ndarray, rng: np.random.Generator
    ) -> Designs:
        if self.solver == "nsga2":
            return evolve(predictive, previous, self.generations, rng)
        descent = Descent(predictive, np.median(previous, axis=0), self.samples, rng)
        return descent.epsilon_constraints(previous, max(self.population // 5, 3), rng)

    def _converged(self, predictive: Predictive, old: Designs, front: Designs) -> bool:
        again = predictive(old.units)
        previous, current = predictive.objectives(again), predictive.objectives(front)
        lost = fronts.dominated(previous, current, self.slack * fronts.spans(current))
        lost |= predictive.violation(again) > predictive.violation(front).min() + 0.05
        return min(fronts.maximum_spread(previous, current), 1 - lost.mean()) > self.convergence

    def _refinement(
        self, predictive: Predictive, front: Designs, moving: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        batch = self.batch or max(8, 4 * len(predictive.goals.task.problem.inputs))
        size = max(512, 12 * batch)
        if self.sampling == "around":
            units, members = around(front, moving, size, rng)
        else:
            units, members = non_dominated(predictive, front, size, rng)
        return refinement(predictive, front, units, members, batch, rng)

    def _final(self, predictive: Predictive, front: Designs, rng: np.random.Generator) -> Report:
        """The front with the exact variance and with its errors; empty if it is not feasible."""
        goals = predictive.goals
        self._adapt(goals, front, rng)
        if self.polish is not None and self.solver == "nsga2":
            rows = fronts.representatives(predictive.objectives(front), self.polish, rng)
            descent = Descent(predictive, np.median(front.units, axis=0), self.samples, rng)
            front = descent.polish(front, rows)
        columns = [_exact(goal, front.units, self.samples) for goal in goals.entries]
        values, errors = np.transpose(columns, (1, 2, 0))
        objectives = on_front_scale(goals, values)
        kept = ~fronts.dominated(objectives, objectives) & (predictive.violation(front) == 0)
        rows = np.flatnonzero(kept)[np.argsort(objectives[kept, 0])]
        x = goals.task.problem._from_unit(front.units[rows])
        return Report(x, values[rows], errors[rows], goals.surrogate, goals.densities)


def _anchors(previous: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Where the kriging variance is exact: along the previous front, and a few anywhere."""
    spread = previous[farthest_points(previous, previous[:0], ANCHORS - 4)]
    return np.vstack([spread, sobol(4, previous.shape[1], rng)])


def _exact(goal: Goal, units: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Values and errors, all on the same samples."""

    def chunk(units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        same = np.random.default_rng(1)
        return doubt(goal, units, sample_count(goal, samples), same, blur=False)[:2]

    return in_chunks(chunk, units, size=32)


def _explained(model: Model) -> float:
    """The least share of an output's variance that leave-one-out predictions explain."""
    squares = np.mean(loo_errors(model)[0] ** 2, axis=0)
    return float(np.min(1 - squares / (model.y.var(axis=0) + 1e-300)))
