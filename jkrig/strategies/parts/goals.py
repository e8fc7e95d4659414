"""A task's objectives and constraints on a surrogate, scaled for a search."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from jkrig.problem.estimator import Estimate, Estimator
from jkrig.problem.importance import adapted_density, tail_spread
from jkrig.problem.known import Known
from jkrig.problem.measures import Chance, Constraint, Measure
from jkrig.problem.observations import Observations
from jkrig.problem.problem import Problem
from jkrig.problem.screening import Screened
from jkrig.problem.surrogate import Integrand, Surrogate
from jkrig.problem.task import Quantity, Task
from jkrig.problem.training import observed_terms
from jkrig.sampling.densities import Mixture, Samples, sobol
from jkrig.strategies.base import Box
from jkrig.strategies.parts.solver import Smooth, Solution, best_of, shifted, solve

# In units of a response's spread over θ: enough to smooth a step for some thousand samples.
_BLUR = 0.08


def probit(averages: np.ndarray) -> float:
    """Φ⁻¹ of a chance. Like ln H it is not flat where H is tiny, nor where H nears one."""
    fail, safe = np.clip(averages, 1e-300, 1 - 1e-9)
    return float(ndtri(fail) if averages[0] <= averages[1] else -ndtri(safe))


@dataclass
class Goal:
    """One quantity. Its score is sign · (value − limit) / scale, or in probits for a chance."""

    problem: Problem
    quantity: Quantity
    constraint: Constraint | None
    scale: float
    integrand: Integrand | None = None
    density: Mixture | None = None

    @property
    def is_chance(self) -> bool:
        return isinstance(self.quantity, Chance)

    @property
    def sign(self) -> int:
        return self.constraint.sign if self.constraint else 1

    def adapt(self, unit: np.ndarray, rng: np.random.Generator) -> None:
        if self.integrand:
            x = self.problem._from_unit(unit)
            self.density = adapted_density(self.integrand, x, self.density, rng)

    def proposal(self) -> Mixture:
        prior = Mixture.normal(len(self.problem.uncertain))
        return self.density.defensive() if self.density and self.is_chance else prior

    def draw(self, count: int, rng: np.random.Generator) -> Samples:
        return self.proposal().draw(count, rng)

    def scores(self, units: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """At several designs, on the same samples."""
        xs = self.problem._from_unit(units)
        if isinstance(self.quantity, Known):
            return np.array([self.score(self.quantity(x)) for x in xs])
        assert self.integrand
        estimates = map(Estimator(self.integrand, self.draw(count, rng)), xs)
        return np.array([self.score(estimate.value, estimate.averages) for estimate in estimates])

    def score(self, value: float, averages: np.ndarray | None = None) -> float:
        limit = self.constraint.limit if self.constraint else None
        if not self.is_chance:
            return self.sign * (value - (limit or 0.0)) / self.scale
        level = probit(np.array([value, 1 - value]) if averages is None else averages)
        return self.sign * (level - (0.0 if limit is None else ndtri(limit)))

    def steepness(self, estimate: Estimate) -> float:
        """The score's derivative in the value."""
        if not self.is_chance:
            return self.sign / self.scale
        return self.sign * np.sqrt(2 * np.pi) * np.exp(probit(estimate.averages) ** 2 / 2)

    def estimate(self, unit: np.ndarray, count: int, rng: np.random.Generator) -> Estimate:
        x = self.problem._from_unit(unit)
        if isinstance(self.quantity, Known):
            return Estimate(self.quantity(x), 0.0, np.empty(0), np.empty(0))
        assert self.integrand
        return Estimator(self.integrand, self.draw(count, rng))(x)

    def premium(self, estimate: Estimate, x: np.ndarray) -> float:
        """How much of a chance is only the surrogate's doubt, which no linearisation shows."""
        if not (self.integrand and self.is_chance):
            return 0.0
        of_mean = Estimator(self.integrand._replace(with_error=False), estimate.samples)(x)
        return abs(estimate.value - of_mean.value)

    def smooth(self, estimator: Estimator | Screened | None, offset: float = 0.0) -> Smooth:
        widths = self.problem._upper - self.problem._lower

        def function(unit: np.ndarray) -> tuple[float, np.ndarray]:
            x = self.problem._from_unit(unit)
            if isinstance(self.quantity, Known):
                value, gradient = self.quantity.with_gradient(x)
                return self.score(value), gradient * widths / self.scale
            assert estimator
            estimate = estimator.with_gradient(x)
            gradient = estimate.gradient * self.steepness(estimate) * widths
            return self.score(estimate.value, estimate.averages) + offset, gradient

        return function

    def blur(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        assert self.integrand
        limit = self.constraint.limit if self.constraint else None
        return _BLUR * tail_spread(self.integrand, x, self.density, limit, rng)

    def blurred(
        self, unit: np.ndarray, count: int, rng: np.random.Generator, *, coarse: bool = False
    ) -> Estimator:
        """A chance on fixed samples, with its steps smoothed a little, or if `coarse` a lot."""
        assert self.integrand
        samples = self.draw(count, rng)
        x = self.problem._from_unit(unit)
        overall = np.asarray(self.integrand.surrogate.model._frame.y_scale)
        blur = 0.5 * overall if coarse else self.blur(x, rng)
        return Estimator(self.integrand._replace(blur=blur), samples)

    def for_search(
        self, unit: np.ndarray, count: int, rng: np.random.Generator, *, coarse: bool = False
    ) -> Smooth:
        """The score on fixed samples. A blurred constraint is made to agree again at `unit`."""
        if not self.integrand:
            return self.smooth(None)
        if not self.is_chance:
            return self.smooth(Estimator(self.integrand, self.draw(count, rng)))
        blurred = self.blurred(unit, count, rng, coarse=coarse)
        x = self.problem._from_unit(unit)
        if not self.constraint or coarse:
            return self.smooth(blurred)
        sharp = Estimator(self.integrand, blurred.samples)
        gap = self.score(0, sharp(x).averages) - self.score(0, blurred(x).averages)
        # A huge gap means a cliff, and a shift would only move the design towards its edge.
        return self.smooth(blurred, 0.0 if gap < -3 else float(np.clip(gap, -0.3, 0.3)))


@dataclass
class Goals:
    """All of a task's quantities on one surrogate."""

    task: Task
    surrogate: Surrogate
    entries: list[Goal]

    @classmethod
    def of(
        cls,
        task: Task,
        surrogate: Surrogate,
        data: Observations,
        previous: "Goals | None" = None,
        *,
        with_error: bool = True,
    ) -> "Goals":
        entries, problem = [], task.problem
        limits = [None] * len(task.objectives) + list(task.constraints)
        for index, (quantity, limit) in enumerate(zip(task.quantities, limits, strict=True)):
            old = previous.entries[index] if previous else None
            if isinstance(quantity, Known):
                entries.append(old or known_goal(quantity, limit))
                continue
            scale, penalty = spread_and_penalty(quantity, limit, data)
            integrand = Integrand.of(surrogate, quantity, penalty=penalty, with_error=with_error)
            density = old.density if old else None
            entries.append(Goal(problem, quantity, limit, scale, integrand, density))
        return cls(task, surrogate, entries)

    @cached_property
    def simulated(self) -> list[Goal]:
        return [goal for goal in self.entries if goal.integrand]

    @property
    def densities(self) -> tuple[Mixture | None, ...]:
        return tuple(goal.density for goal in self.entries)

    def adapt(self, unit: np.ndarray, rng: np.random.Generator) -> None:
        for goal in self.entries:
            goal.adapt(unit, rng)

    def estimates(self, unit: np.ndarray, count: int, rng: np.random.Generator) -> list[Estimate]:
        return [goal.estimate(unit, count, rng) for goal in self.entries]

    def promising(self, box: Box, count: int, rng: np.random.Generator) -> np.ndarray:
        """The best two of `count` scattered designs: by violation, and then by the objective."""
        units = box.place(sobol(count, len(box.lower), rng))
        objective, *constraints = (goal.scores(units, 512, rng) for goal in self.entries)
        violation = np.maximum([0 * objective, *constraints], 0).sum(axis=0)
        return units[np.lexsort((objective, violation))[:2]]

    def optimum(
        self,
        box: Box,
        starts: Sequence[np.ndarray],
        count: int,
        rng: np.random.Generator,
        *,
        tolerance: float = 1e-5,
        margin: float = 0.0,
    ) -> list[Solution]:
        """The local optima from `starts`, best first, `margin` inside the constraints.

        The densities must suit the first start.
        """
        first, *limits = self.entries
        screened = None
        if first.is_chance and len(starts) == 1 and count * self.surrogate.model._shape[0] > 1e6:
            exact = first.blurred(starts[0], count, rng)
            screened = Screened(exact, first.problem._from_unit(starts[0]))
        objective = first.smooth(screened) if screened else first.for_search(starts[0], count, rng)
        constraints = [shifted(goal.for_search(starts[0], count, rng), margin) for goal in limits]
        found = [solve(objective, constraints, box, start, tolerance=tolerance) for start in starts]
        while screened and not screened.holds_at(first.problem._from_unit(found[0].point)):
            found = [solve(objective, constraints, box, starts[0], tolerance=tolerance)]
        leader = best_of(found)
        if leader.violation > 0 or (first.is_chance and not -30 < leader.value < -1):
            # A saturated chance has no slope, but a much blurred one points the way.
            soft = [goal.for_search(leader.point, count, rng, coarse=True) for goal in self.entries]
            guide = solve(soft[0], soft[1:], box, leader.point, tolerance=tolerance)
            guided = solve(objective, constraints, box, guide.point, tolerance=tolerance)
            if guided[:2] < (leader.violation, leader.value - 1e-3) or leader.value > 7:
                found.insert(0, guided._replace(gain=np.inf))
        return sorted(found, key=lambda solution: solution[:2])


def known_goal(known: Known, constraint: Constraint | None) -> Goal:
    problem = known.problem
    designs = problem._from_unit(sobol(32, len(problem.design), np.random.default_rng(0)))
    return Goal(problem, known, constraint, _spread(np.array([known(x) for x in designs])))


def _spread(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    if not len(values):
        return 1.0
    robust = np.subtract(*np.quantile(values, [0.84, 0.16])) / 2
    return float(robust or values.std() or abs(values[0]) or 1.0)


def spread_and_penalty(
    measure: Measure, constraint: Constraint | None, data: Observations
) -> tuple[float, float]:
    """The quantity's spread, and a value for failed simulations: worse than any seen or allowed."""
    if isinstance(measure, Chance):  # It has its own scale, and a failure counts as 1.
        return 1.0, 0.0
    values = observed_terms(measure, data.succeeded)[:, 0]
    sign = constraint.sign if constraint else 1
    spread = _spread(values)
    worst = np.nanmax(sign * np.append(values, constraint.limit if constraint else values[0]))
    return spread, float(sign * (worst + spread))
