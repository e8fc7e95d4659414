"""The local window holds the values of the random inputs from which one surrogate learns."""

from typing import NamedTuple

import numpy as np

from jkrig.numerics.types import Rng
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.sampling.designs import farthest_points, space_filling


class Window(NamedTuple):
    space: InputSpace
    centre: np.ndarray  # A design, in the unit cube
    reach: float  # In standard normal deviations at that design

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.abs(self._normals(points)).max(axis=1, initial=0) <= self.reach * (1 + 1e-9)

    def topped_up(self, data: Simulations, count: int, rng: Rng) -> np.ndarray:
        """Give those points of a Latin hypercube of `count` that the window lacks."""
        u = self._normals(data.points[self.holds(data.points)])
        fresh = self.reach * (2 * space_filling(count, u.shape[1], rng) - 1)
        x = self.space.from_unit(self.centre)
        return self.space.points(x, fresh[farthest_points(fresh, u, count - len(u))])

    def _normals(self, points: np.ndarray) -> np.ndarray:
        return self.space.normals(points, self.space.from_unit(self.centre))


def deviations(space: InputSpace, centre: np.ndarray) -> np.ndarray:
    """Give each design variable's step in the unit cube that moves θ by one deviation."""
    step = 1e-5
    moved = space.from_unit(centre + np.diag(np.where(centre < 0.5, step, -step)))
    points = space.points(moved, np.ones((len(centre), len(space.uncertain))))
    change = space.normals(points, space.from_unit(centre)) - 1
    return 1 / np.maximum(np.linalg.norm(change, axis=1) / step, 1.0)
