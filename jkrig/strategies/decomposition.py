"""Explicit design space decomposition: a support vector machine guides the sampling."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np

from jkrig.kriging.compiling import host_jit
from jkrig.problem.estimator import Estimator
from jkrig.problem.known import Known
from jkrig.problem.observations import Observations
from jkrig.problem.surrogate import Integrand
from jkrig.problem.task import Task
from jkrig.problem.training import observed_terms
from jkrig.sampling.classifier import Classifier, decisions, train
from jkrig.sampling.densities import Mixture, sobol
from jkrig.sampling.designs import farthest_points, space_filling
from jkrig.strategies.base import Box, Report, Step, Steps, Strategy, affordable, unit_designs
from jkrig.strategies.parts.deterministic import (
    Limits,
    admissible_candidates,
    best_observed,
    concluded,
    observed_values,
    require_deterministic,
    worth_simulating,
)
from jkrig.strategies.parts.goals import Goals, known_goal
from jkrig.strategies.parts.modelling import Modeller
from jkrig.strategies.parts.reporting import risk_report
from jkrig.strategies.parts.solver import best_of, solve

_CANDIDATES = 8192
_decide_one = host_jit(
    jax.value_and_grad(lambda point, classifier: classifier._decide(point[None])[0])
)


@dataclass(frozen=True, kw_only=True)
class Decomposition(Strategy):
    """Only pass or fail is needed of each simulation, so responses may jump or be truth values.

    In `minimize` the boundary between feasible and infeasible designs is the constraint. In
    `failure_probability` it is the limit state, sampled within `reach` standard deviations.

    Args:
        batch: Points in each iteration.
        iterations: How many.
        fraction: The share of each batch that the classifier places; the rest fill the space.
        region: Where: in the "margin" (|s| ≤ ε), or on the "pass" or the "fail" side of it.
        epsilon: That ε.
        estimator: What gives a failure probability: the "classifier", or "kriging".
        sampling_constraints: As in `Sequential`.
    """

    _solves: ClassVar = ("minimize", "failure_probability")
    batch: int = 10
    iterations: int = 15
    fraction: float = 0.75
    region: str = "margin"
    epsilon: float = 1.0
    estimator: str = "classifier"
    reach: float = 4.0
    sampling_constraints: Limits = ()

    def __post_init__(self) -> None:
        self._require(
            positive="batch iterations epsilon reach",
            fractions="fraction",
            region=("margin", "pass", "fail"),
            estimator=("classifier", "kriging"),
        )

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        method = (_Design if task.kind == "minimize" else _Reliability)(self, task, rng)
        data = yield Step(method.points(method.first(affordable(self.batch, data))))
        for iteration in range(1, self.iterations + 1):
            known = method.coordinates(data)
            classifier = train(known, method.fails(data))
            report, aimed = method.answer(data, classifier)
            report = replace(report, classifier=classifier)
            if iteration == self.iterations:
                break
            taken = np.vstack([known, aimed])
            rest = self._fill(classifier, method.candidates(), taken, self.batch - len(aimed))
            points = method.points(np.vstack([aimed, rest]))
            data = yield Step(points, replace(report, success=False))
        return concluded(report, f"finished its {self.iterations} iterations")

    def _fill(
        self, classifier: Classifier, candidates: np.ndarray, known: np.ndarray, count: int
    ) -> np.ndarray:
        """Eqs. 2–4 of Basudhar: the farthest points in the region, then the farthest of all."""
        s = decisions(classifier, candidates)
        distance = {"margin": np.abs(s), "pass": s, "fail": -s}[self.region]
        guided = round(self.fraction * count)
        if np.ptp(s) > 0 and guided:  # With one class seen there is no boundary yet.
            # A margin thinner than the candidates' spacing is widened to the nearest of them.
            inside = candidates[distance <= max(self.epsilon, np.sort(distance)[: 2 * guided][-1])]
            chosen = inside[farthest_points(inside, known, guided)]
        else:
            chosen = candidates[:0]
        rest = farthest_points(candidates, np.vstack([known, chosen]), count - len(chosen))
        return np.vstack([chosen, candidates[rest]])


class _Design:
    """Coordinates are the unit cube of the design space."""

    def __init__(self, settings: Decomposition, task: Task, rng: np.random.Generator) -> None:
        require_deterministic(task, "Decomposition")
        self.limits = settings.sampling_constraints
        self.task = task
        self.rng = rng
        self.box = Box.whole(len(task.problem.design))
        self.points = task.problem._from_unit
        self.coordinates = partial(unit_designs, task)
        self.unconstrained = replace(task, constraints=())
        self.modeller = Modeller(self.unconstrained, rng)

    def candidates(self) -> np.ndarray:
        return admissible_candidates(self.task, self.box, self.limits, _CANDIDATES, self.rng)

    def first(self, count: int) -> np.ndarray:
        if not self.limits:
            return space_filling(count, len(self.box.lower), self.rng)
        candidates = self.candidates()
        return candidates[farthest_points(candidates, candidates[:0], count)]

    def fails(self, data: Observations) -> np.ndarray:
        simulated = tuple(c for c in self.task.constraints if not isinstance(c.measure, Known))
        return observed_values(replace(self.task, constraints=simulated), data)[1] > 0

    def answer(self, data: Observations, classifier: Classifier) -> tuple[Report, np.ndarray]:
        task, surrogate = self.task, None
        if isinstance(task.objectives[0], Known):
            goal = known_goal(task.objectives[0], None)
        else:
            surrogate = self.modeller.fit(data)._replace(crashes=None)
            goal = Goals.of(self.unconstrained, surrogate, data).entries[0]
        report = best_observed(task, data, surrogate)
        limits: list[Any] = [lambda unit: jax.device_get(_decide_one(unit, classifier))]
        limits += [
            known_goal(c.measure, c).smooth(None, 2e-4)
            for c in task.constraints
            if isinstance(c.measure, Known)
        ]
        incumbent = np.clip(task.problem._to_unit(report.x), 0, 1)
        starts = [incumbent, *sobol(2, len(incumbent), self.rng)]
        objective = goal.for_search(incumbent, 1, self.rng)
        aimed = best_of([solve(objective, limits, self.box, start) for start in starts]).point
        return report, aimed[None][: int(worth_simulating(task, aimed, data, self.limits))]


class _Reliability:
    """Coordinates are the standard normals."""

    def __init__(self, settings: Decomposition, task: Task, rng: np.random.Generator) -> None:
        if settings.sampling_constraints:
            raise ValueError("sampling constraints restrict the design, which is fixed here")
        self.reach = settings.reach
        self.task = task
        self.rng = rng
        self.dimension = len(task.problem.uncertain)
        self.points = partial(task.problem._points, task.start)
        self.modeller = Modeller(task, rng) if settings.estimator == "kriging" else None
        self.samples = Mixture.normal(self.dimension).defensive().draw(2**16, rng)

    def coordinates(self, data: Observations) -> np.ndarray:
        return self.task.problem._normals(data.points)

    def candidates(self) -> np.ndarray:
        return self.reach * (2 * sobol(_CANDIDATES, self.dimension, self.rng) - 1)

    def first(self, count: int) -> np.ndarray:
        return self.reach * (2 * space_filling(count, self.dimension, self.rng) - 1)

    def fails(self, data: Observations) -> np.ndarray:
        return observed_terms(self.task.measures[0], data)[:, 0] > 0.5

    def answer(self, data: Observations, classifier: Classifier) -> tuple[Report, np.ndarray]:
        u, weights = self.samples
        surrogate = None
        if self.modeller:
            surrogate = self.modeller.fit(data)
            estimator = Estimator(Integrand.of(surrogate, self.task.measures[0]), self.samples)
            chance = estimator(self.task.start).terms[:, 0]
            sides = chance > 0.975, chance, chance > 0.025
        else:
            # The true boundary may lie anywhere in the margin, which holds no samples.
            s = decisions(classifier, u)
            sides = (s > 1, s > 0, s > -1) if np.ptp(s) else (0 * s, s > 0, 0 * s + 1)
        lower, probability, upper = (float(weights @ side / weights.sum()) for side in sides)
        error = 1.96 * np.std(weights * sides[1]) * np.sqrt(len(u))
        lower = max(min(lower, probability) - error, 0.0)
        upper = min(max(upper, probability) + error, 1.0)
        both = bool(0 < self.fails(data).sum() < len(data))
        report = replace(
            risk_report(self.task, probability, (lower, upper)),
            surrogate=surrogate,
            success=both,
            message="" if both else "every simulation fell in one class, so no boundary is known",
        )
        return report, np.empty((0, self.dimension))
