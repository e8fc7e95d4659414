"""A model computes on standardised inputs, while users' functions read them in their own units."""

import equinox as eqx
import numpy as np

from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats


class Frame(Pytree):
    """A `Frame` undoes a `Scaling` that has no warp."""

    centre: Floats
    scale: Floats
    levels: tuple[int, ...] = eqx.field(static=True, default=())  # As in `Scaling`

    def rows(self, Z: Floats) -> Floats:
        """Give the rows as `Model.X` has them, where a label is its place in its list."""
        X = Z * self.scale + self.centre
        if not self.levels:
            return X
        owners = owners_of(self.levels)
        places = np.arange(len(owners)) - np.searchsorted(owners, owners)
        weights = np.where(np.array(self.levels)[owners] > 0, places, 1.0)
        return X @ (np.eye(len(self.levels))[owners] * weights[:, None])


def owners_of(levels: tuple[int, ...]) -> np.ndarray:
    """Give the input that each standardised column comes from."""
    return np.repeat(np.arange(len(levels)), np.maximum(levels, 1).astype(int))
