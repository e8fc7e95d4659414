"""Discrete marginals: each value takes a stretch of the standard normal."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from jkrig.numerics.types import Floats
from jkrig.sampling.marginals.forms import Marginal

_MOST_VALUES = 2**20
# Values are listed outwards until they are this unlikely; at the limit above, this much may miss.
_NEGLIGIBLE, _MISSING = 1e-18, 1e-9


class Discrete(Marginal):
    values: Floats
    edges: Floats  # The scores between them
    middles: Floats  # The score that halves each one's probability
    ordered: bool = eqx.field(static=True, default=True)

    @property
    def masses(self) -> np.ndarray:
        return np.diff(ndtr(np.asarray(self.edges)), prepend=0, append=1)

    def from_normal(self, u: Array) -> Array:
        return jnp.asarray(self.values)[jnp.searchsorted(self.edges, u)]

    def to_normal(self, value: Array) -> Array:
        return jnp.interp(value, self.values, self.middles)


def listed(values: np.ndarray, masses: np.ndarray, *, ordered: bool = True) -> Discrete:
    """From rising values and their probabilities."""
    values, masses = values[masses > 0].astype(float), masses[masses > 0] / masses.sum()
    below, above = np.cumsum(masses), np.cumsum(masses[::-1])[::-1]

    def scores(below: np.ndarray, above: np.ndarray) -> np.ndarray:
        return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))

    middles = scores(below - masses / 2, above - masses / 2)
    return Discrete(values, scores(below[:-1], above[1:]), middles, ordered)


def counted(mass: Callable[[np.ndarray], np.ndarray], near: float, ends: tuple) -> Discrete:
    """A distribution in steps of one between its `ends`, of which `near` is a likely value."""
    for reach in (2**6, 2**10, 2**14, _MOST_VALUES // 2):
        values = near + np.arange(-reach, reach + 1)
        values = values[(values >= ends[0]) & (values <= ends[1])]
        if not len(values) or not np.isfinite(masses := mass(values)).all():
            raise ValueError("has invalid parameters")
        missing = abs(masses.sum() - 1)
        beyond = masses[[0, -1]][values[[0, -1]] != ends]
        if missing < 1e3 * _MISSING and np.all(beyond < _NEGLIGIBLE):
            return listed(values, np.where(masses < _NEGLIGIBLE**2, 0, masses))
    if missing > _MISSING:
        raise ValueError(
            f"spreads over more than {_MOST_VALUES:,} values; give a continuous distribution, "
            "and round in the simulator"
        )
    return listed(values, masses)
