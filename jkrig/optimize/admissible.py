"""A design is admissible if it keeps the known constraints, as every simulation must."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jkrig.estimation.estimate import Exact
from jkrig.estimation.scales import LinearScale, Score
from jkrig.numerics.types import Rng
from jkrig.optimize.box import Box
from jkrig.optimize.branching import best_allowed
from jkrig.optimize.solver import Smooth, just_inside, solve, solver_of
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.simulations import Simulations, places
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Task
from jkrig.sampling.densities import sobol

SamplingConstraints = Sequence[Callable[[dict], float]]

# Two constraints may leave only their common edge. A score this small then counts as zero.
_ROUNDING = 1e-7
# Where few of so many draws are admissible, a search for more has so many starts.
_STARTS, _DRAWS = 16, 1024
# A step that leaves the admissible designs is halved so many times.
_HALVINGS = 30
# A box that holds no admissible design is widened by this factor.
_WIDENING = 3.0


@dataclass(frozen=True)
class _Region:
    """A `_Region` is the admissible part of a box in the unit cube.

    Each design in it stands for the allowed one nearest to it.
    """

    space: InputSpace
    scores: list[Score]
    box: Box

    @classmethod
    def of(cls, task: Task, box: Box, limits: SamplingConstraints = ()) -> "_Region":
        known = [c.measure for c in task.constraints if isinstance(c.measure, ExplicitFunction)]
        known += [ExplicitFunction(limit, task.space) for limit in limits]
        scores = [Score(task.space, Exact(f), LinearScale(unit=f.spread)) for f in known]
        return cls(task.space, scores, box)

    def holds(self, unit: np.ndarray, slack: float = 0.0) -> bool:
        x = self.space.from_unit(self.space.lattice.allowed(unit))
        return all(score.scale(score.estimator(x)) <= slack for score in self.scores)

    def nearest(self, unit: np.ndarray) -> np.ndarray | None:
        """Find the nearest design just inside, or else on the edge; None if neither is found."""

        def distance(point: np.ndarray) -> tuple[float, np.ndarray]:
            return float((point - unit) @ (point - unit)), 2 * (point - unit)

        def closest(start: np.ndarray, limits: list[Smooth]) -> np.ndarray:
            if not lattice.steps:
                return solve(distance, start, limits, self.box).point
            return best_allowed(lattice, solver_of(distance, limits), [start])[0].point

        lattice = self.space.lattice
        inside = closest(unit, [just_inside(score, lattice.discrete) for score in self.scores])
        if self.holds(inside):
            return inside
        # The scores are magnified, so that the solver's own tolerance is below the rounding.
        sharp = [
            cast(Smooth, lambda z, s=s: tuple(1e4 * part for part in s(z))) for s in self.scores
        ]
        edge = closest(inside, sharp)
        return edge if self.holds(edge, _ROUNDING) else None

    def last_inside(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Find the last admissible design towards `end`, bisecting from an admissible `start`."""
        for _ in range(_HALVINGS):
            middle = (start + end) / 2
            start, end = (middle, end) if self.holds(middle) else (start, middle)
        return start

    def walked(self, unit: np.ndarray, others: np.ndarray, rng: Rng) -> np.ndarray:
        """Take a hit-and-run step along the difference of two walkers, which suits any shape."""
        first, second = others[rng.integers(len(others), size=2)]
        direction = first - second + 0.01 * rng.standard_normal(len(unit))
        ends = np.array([-2.0, 2.0])
        for _ in range(_HALVINGS // 3):
            moved = unit + (length := rng.uniform(*ends)) * direction
            if self.box.holds(moved) and self.holds(moved):
                return moved
            ends[int(length > 0)] = length
        return unit

    def seeds(self, count: int, rng: Rng) -> np.ndarray:
        """Give the admissible among `count` designs, and search for more if they are few."""
        drawn = self.space.lattice.scattered(self.box.place(sobol(count, len(self.box.lower), rng)))
        if len(kept := drawn[list(map(self.holds, drawn))]) >= _STARTS:
            return kept
        found = [unit for unit in map(self.nearest, drawn[:_STARTS]) if unit is not None]
        return np.vstack([kept, *found])

    def filling(self, count: int, rng: Rng) -> np.ndarray:
        if len(walkers := self.seeds(count, rng)) >= count / 4:
            return walkers
        if not len(walkers):
            lower, upper = self.box
            if np.any(lower > 0) or np.any(upper < 1):  # The nearest ones lie outside the box.
                wider = Box.around((lower + upper) / 2, _WIDENING * (upper - lower))
                return replace(self, box=wider).filling(count, rng)
            raise ValueError("the known and the sampling constraints leave no design to simulate")
        visited = [walkers]
        while sum(map(len, visited)) < count:
            visited.append(np.array([self.walked(unit, visited[-1], rng) for unit in visited[-1]]))
        return np.unique(np.vstack(visited), axis=0)


def is_constrained(task: Task) -> bool:
    return any(isinstance(constraint.measure, ExplicitFunction) for constraint in task.constraints)


def leaves_room(task: Task) -> bool:
    """Tell whether any design keeps the known constraints, as far as a search can tell."""
    region = _Region.of(task, Box.whole(len(task.space.design)))
    return not region.scores or bool(len(region.seeds(_DRAWS, np.random.default_rng(0))))


def admissible_units(
    task: Task, box: Box, count: int, rng: Rng, limits: SamplingConstraints = ()
) -> np.ndarray:
    """Give up to about `count` designs that fill the box's admissible part, however small.

    A box that has no such part is widened until it does.
    """
    units, lattice = _Region.of(task, box, limits).filling(count, rng), task.space.lattice
    return np.unique(lattice.allowed(units), axis=0) if lattice.steps else units


def admitted(task: Task, points: np.ndarray, rng: Rng) -> np.ndarray:
    """Move each point to the nearest admissible design, and keep its standard normals."""
    space = task.space
    if not len(points):
        return points
    if space.lattice.steps and not task.is_fixed:
        x = space.lattice.nearest(space.designs(points))
        points = points.copy()
        points[:, : len(space.design)] = x
    if not is_constrained(task):
        return points
    region, units = _Region.of(task, Box.whole(len(space.design))), space.units(points)
    moved, anchors = units.copy(), None
    for unit in np.unique(units, axis=0):
        if region.holds(unit):
            continue
        if (nearest := region.nearest(unit)) is None:
            anchors = region.filling(_DRAWS, rng) if anchors is None else anchors
            anchor = anchors[np.argmin(np.linalg.norm(anchors - unit, axis=1))]
            nearest = region.last_inside(anchor, unit)
        moved[(units == unit).all(axis=1)] = nearest
    changed = (moved != units).any(axis=1, keepdims=True)
    return np.where(changed, space.at(moved, space.normals(points)), points)


def are_new(task: Task, points: np.ndarray, data: Simulations) -> np.ndarray:
    """Tell which points an exact simulator has not had. Only discrete ones tend to repeat."""
    space = task.space
    if task.problem.noise or not space.discrete.any() or not len(points):
        return np.ones(len(points), bool)
    # Rounding must not make a design new, and −0.0 is 0.0.
    drawn = space.columns[space.columns >= len(space.design)]
    fresh, known = (
        np.hstack([space.units(p)[:, space.read_designs].round(9), p[:, drawn]]) + 0.0
        for p in (points, data.asked)
    )
    firsts = len(fresh) - 1 - places(fresh, fresh[::-1]) == np.arange(len(fresh))
    return firsts & (places(fresh, known) < 0)
