"""A trust region is a box in the design space."""

from typing import NamedTuple

import numpy as np

# A solver ends within this share of the box from an edge that stops it.
_AT_EDGE = 1e-3


class Box(NamedTuple):
    """A `Box` is a part of the design space, in coordinates where the whole is the unit cube."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def around(cls, centre: np.ndarray, width: np.ndarray | float) -> "Box":
        return cls(np.maximum(centre - width / 2, 0.0), np.minimum(centre + width / 2, 1.0))

    @classmethod
    def whole(cls, dimension: int) -> "Box":
        return cls(np.zeros(dimension), np.ones(dimension))

    def place(self, shares: np.ndarray) -> np.ndarray:
        return self.lower + shares * (self.upper - self.lower)

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Invert `place`, and give zero where the box holds a variable fixed."""
        widths = self.upper - self.lower
        return np.clip((points - self.lower) / np.where(widths > 0, widths, np.inf), 0, 1)

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.logical_not(((points < self.lower) | (points > self.upper)).any(axis=-1))

    def blocks(self, point: np.ndarray) -> bool:
        """Tell whether `point` is at an edge that is not the design space's own."""
        shares = self.shares(point)
        low, high = shares <= _AT_EDGE, shares >= 1 - _AT_EDGE
        return bool(np.any(low & (self.lower > 0) | high & (self.upper < 1)))
