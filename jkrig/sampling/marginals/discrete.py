"""This module defines discrete marginals, whose values each take an interval of normal scores."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy.special import ndtr, ndtri

from jkrig.numerics.precision import is_traced
from jkrig.numerics.types import Floats
from jkrig.sampling.marginals.forms import Marginal

_MOST_VALUES = 2**20
# Values are listed outwards until their probability is below `_NEGLIGIBLE`. A list that reaches
# `_MOST_VALUES` may leave out a mass of `_MISSING`.
_NEGLIGIBLE, _MISSING = 1e-18, 1e-9


class Discrete(Marginal):
    values: Floats
    edges: Floats  # These are the normal scores that separate neighbouring values.
    middles: Floats  # These are the normal scores that halve each value's probability.
    ordered: bool = eqx.field(static=True, default=True)

    @property
    def masses(self) -> np.ndarray:
        edges = np.concatenate([[-np.inf], self.edges, [np.inf]])
        # Each tail is taken from its own end, so that it is not a difference from 1.
        return np.where(edges[:-1] > 0, -np.diff(ndtr(-edges)), np.diff(ndtr(edges)))

    def from_normal(self, u: Array) -> Array:
        return jnp.asarray(self.values)[jnp.searchsorted(self.edges, u)]

    def to_normal(self, value: Array) -> Array:
        return jnp.interp(value, self.values, self.middles)

    def stretch(self, u: Floats) -> tuple[Floats, Floats]:
        edges = jnp.pad(jnp.asarray(self.edges), 1, constant_values=(-jnp.inf, jnp.inf))
        place = jnp.searchsorted(self.edges, u)
        return edges[place], edges[place + 1]


def require_fixed(parameters: PyTree) -> None:
    if is_traced(parameters):
        raise TypeError(
            "a discrete distribution has no derivative, so its parameters must be fixed"
        )


def listed(values: np.ndarray, masses: np.ndarray, *, ordered: bool = True) -> Discrete:
    """Make a discrete marginal from values in rising order and their probabilities."""
    values, masses = values[masses > 0].astype(float), masses[masses > 0] / masses.sum()
    below, above = np.cumsum(masses), np.cumsum(masses[::-1])[::-1]

    def scores(below: np.ndarray, above: np.ndarray) -> np.ndarray:
        return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))

    middles = scores(below - masses / 2, above - masses / 2)
    return Discrete(values, scores(below[:-1], above[1:]), middles, ordered)


def merged(values: np.ndarray, masses: np.ndarray) -> Discrete:
    """Make a marginal as `listed` does, from values that may be unordered or repeated."""
    distinct, places = np.unique(values, return_inverse=True)
    return listed(distinct, np.bincount(places, masses))


def counted(mass: Callable[[np.ndarray], np.ndarray], near: float, ends: tuple) -> Discrete:
    """List a distribution in steps of one between its `ends`, around the likely value `near`."""
    for reach in (2**6, 2**10, 2**14, _MOST_VALUES // 2):
        first = max(min(near - reach, ends[1] - 2 * reach), ends[0])
        values = first + np.arange(2 * reach + 1)
        values = values[values <= ends[1]]
        if not len(values) or not np.isfinite(masses := mass(values)).all():
            raise ValueError("has invalid parameters")
        missing = abs(masses.sum() - 1)
        beyond = masses[[0, -1]][values[[0, -1]] != ends]
        if missing < 1e3 * _MISSING and np.all(beyond < _NEGLIGIBLE):
            return listed(values, np.where(masses < _NEGLIGIBLE**2, 0, masses))
    if missing > _MISSING and np.all(beyond < _NEGLIGIBLE):
        raise ValueError(
            f"has probabilities that sum to {masses.sum():.6g} from {values[0]:.0f} to "
            f"{values[-1]:.0f}, and not to 1. Check its parameters and its support"
        )
    if missing > _MISSING:
        raise ValueError(
            f"spreads over more than {_MOST_VALUES:,} values; give a continuous distribution, "
            "and round in the simulator"
        )
    return listed(values, masses)
