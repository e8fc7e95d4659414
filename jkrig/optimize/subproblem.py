"""A subproblem is a task on one surrogate, whose optimum is sought in a box."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import cast

import numpy as np
from scipy.special import ndtr

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.sample_average import SampleAverage
from jkrig.estimation.screening import Screened
from jkrig.measures.constraints import Constraint
from jkrig.numerics.types import Rng
from jkrig.optimize.box import Box
from jkrig.optimize.branching import best_allowed
from jkrig.optimize.composites import criterion_of
from jkrig.optimize.criteria import ROUGH_SAMPLES, Criterion
from jkrig.optimize.solver import Solution, best_of, shifted, solve, solver_of
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.sampling.densities import Mixture, sobol
from jkrig.surrogate.surrogate import Surrogate

# Screening pays from this many correlations in one evaluation.
_WORTH_SCREENING = 1e6
# A probability is flat where it underflows, or where one of its modes is certain to fail. Outside
# this range of probits, a search also starts where the margin's quantile at its top is least.
_SLOPED = (-30.0, -1.0)
_NEWTON_STEPS = 4  # Each doubles the digits, from a design within the trust region.

Densities = tuple[Mixture | None, ...]  # Each quantity has one.


@dataclass(frozen=True)
class Subproblem:
    task: Task
    surrogate: Surrogate
    criteria: list[Criterion]  # The objectives come first, and then the constraints.

    @classmethod
    def of(
        cls,
        task: Task,
        surrogate: Surrogate,
        data: Simulations,
        densities: Densities = (),
        with_error: bool = True,
    ) -> "Subproblem":
        criteria = [
            criterion_of(task.space, *role, data, surrogate, density, with_error, task.is_yield)
            for role, density in zip(task.roles, densities or repeat(None), strict=False)
        ]
        return cls(task, surrogate, criteria)

    @property
    def simulated(self) -> list[Criterion]:
        return [criterion for criterion in self.criteria if criterion.integrand]

    @property
    def densities(self) -> Densities:
        return tuple(criterion.density for criterion in self.criteria)

    @property
    def parts(self) -> list[Criterion]:
        """List the criteria, with each sum's parts in its place."""
        return [part for criterion in self.criteria for part in criterion.parts]

    def on_targets(self, units: np.ndarray, rng: Rng) -> np.ndarray:
        """Move designs by Newton's steps, until all have the first one's values of the targets.

        A design that was drawn at random never meets a target, and so could never be a rival.
        """
        scores = [c.score(units[0], ROUGH_SAMPLES, rng) for c in self.criteria if c.is_target]
        goal, moved = [score(units[0])[0] for score in scores], units.copy()
        for unit in moved[1:] if scores else ():
            free = ~self.task.space.lattice.discrete
            for _ in range(_NEWTON_STEPS):
                values, slopes = map(
                    np.nan_to_num, zip(*(own(unit) for own in scores), strict=True)
                )
                unit += np.linalg.lstsq(slopes * free, goal - values)[0]
                free = free & (unit >= 0) & (unit <= 1)
                unit.clip(0, 1, out=unit)
        return moved

    def adapted(self, unit: np.ndarray, rng: Rng) -> "Subproblem":
        """Adapt the importance densities and the scales to a search near `unit`."""
        criteria = [c.adapted(unit, c.level, rng).rescaled(unit) for c in self.criteria]
        return replace(self, criteria=criteria)

    def adapted_to_failure(self, unit: np.ndarray, rng: Rng) -> "Subproblem":
        """Adapt the densities of probability constraints to failure, for estimates at `unit`.

        A constraint that is not active fails far from its quantile.
        """
        criteria = [c.adapted(unit, None, rng) if c.level else c for c in self.criteria]
        return replace(self, criteria=criteria)

    def estimates(self, unit: np.ndarray, count: int, rng: Rng) -> list[Estimate]:
        x = self.task.space.from_unit(unit)
        return [criterion.estimator(count, rng)(x) for criterion in self.criteria]

    def promising(self, box: Box, rng: Rng, leads: Iterable[np.ndarray] = ()) -> np.ndarray:
        """Pick the best two of `leads` and scattered designs: by violation, then objective."""
        lattice = self.task.space.lattice
        units = lattice.scattered(box.place(sobol(16 + 4 * len(box.lower), len(box.lower), rng)))
        units = lattice.allowed(np.vstack([units, *leads]))
        scores = (c.score(units.mean(axis=0), ROUGH_SAMPLES, rng) for c in self.criteria)
        objective, *constraints = (
            c.excess(own.at(units)) for c, own in zip(self.criteria, scores, strict=True)
        )
        violation = np.maximum([0 * objective, *constraints], 0).sum(axis=0)
        return units[np.lexsort((objective, violation))[:2]]

    def rough_optima(self, box: Box, starts: Sequence[np.ndarray], rng: Rng) -> list[np.ndarray]:
        return [s.point for s in self.optima(box, starts, ROUGH_SAMPLES, rng, tolerance=2e-3)]

    def optima(
        self,
        box: Box,
        starts: Sequence[np.ndarray],
        count: int,
        rng: Rng,
        *,
        tolerance: float = 1e-5,
        margin: float = 0.0,
    ) -> list[Solution]:
        """List the local optima from `starts`, best first, `margin` inside the constraints.

        The densities must suit the first start. Discrete designs are sought in the whole space.
        """
        first, space = self.criteria[0], self.task.space
        objective, *limits = (criterion.score(starts[0], count, rng) for criterion in self.criteria)
        pairs = zip(self.criteria[1:], limits, strict=True)
        constraints = [shifted(own, margin) for c, limit in pairs for own in c.limits(limit)]
        descend = partial(solve, constraints=constraints, box=box, tolerance=tolerance)
        if space.lattice.steps:
            solver = solver_of(objective, constraints, tolerance=tolerance)
            return best_allowed(space.lattice, solver, list(starts))
        large = count * self.surrogate.model.shape[0] > _WORTH_SCREENING
        if first.is_probability and len(starts) == 1 and large:
            exact = cast(SampleAverage, objective.estimator)
            screened = Screened(exact, space.from_unit(starts[0]))
            found = [descend(replace(objective, estimator=screened), starts[0])]
            while not screened.holds_at(space.from_unit(found[0].point)):
                found = [descend(replace(objective, estimator=screened), starts[0])]
        else:
            found = [descend(objective, start) for start in starts]
        leader = best_of(found)
        if first.is_probability and not _SLOPED[0] < leader.value < _SLOPED[1]:
            capped = replace(first, constraint=Constraint(first.quantity, ndtr(_SLOPED[1]), 1))
            guide = descend(capped.score(leader.point, count, rng), leader.point)
            # On a tie, where both are flat, the better margin wins.
            found.insert(0, descend(objective, guide.point)._replace(gain=np.inf))
        return sorted(found, key=lambda solution: solution[:2])
