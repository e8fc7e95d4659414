"""Hyperparameters as one unconstrained vector, with a weak prior on it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.data import owners_of
from jkrig.kriging.kernels import Kernel, hyperparameters
from jkrig.kriging.system import Hyper
from jkrig.numerics.types import Floats, Namespace

_POSITIVE = (0.0, np.inf)
# Beyond these, in standard deviations of the input, the prior turns steep.
_LENGTH_RANGE, _STEEPNESS = (5e-3, 2e3), 10.0
# The prior's scales of an oblique direction's entries, and of a label's place
_OBLIQUE_WIDTH, _LATENT_WIDTH = 0.05, 0.5


def latent_entries(levels: tuple[int, ...]) -> np.ndarray:
    """Which entries of a metric's first directions hold the places of labels.

    Each category has two directions, unless it has only two labels, whose lengths say all.
    """
    categories = np.repeat(np.flatnonzero(np.array(levels) > 2), 2)
    return categories[:, None] == owners_of(levels)


@lru_cache
def _owners(entries: tuple) -> np.ndarray:
    return np.array([name for name, shape, _ in entries for _ in range(math.prod(shape))])


@dataclass(frozen=True)
class Space:
    """The layout of the vector. It is hashable, so it can be a static argument."""

    structure: jax.tree_util.PyTreeDef
    entries: tuple[tuple[str, tuple[int, ...], tuple[float, float]], ...]  # name, shape, bounds
    levels: tuple[int, ...]  # As in `Scaling`

    @classmethod
    def of(
        cls, kernel: Kernel, *, nugget: bool, variance: bool, levels: tuple[int, ...]
    ) -> "Space":
        entries = [
            (name, np.shape(value), kernel.bounds.get(name, _POSITIVE))
            for name, value in hyperparameters(kernel).items()
        ]
        entries += [(".nugget", (), _POSITIVE)] * nugget + [(".variance", (), _POSITIVE)] * variance
        return cls(jax.tree.structure(kernel), tuple(entries), levels)

    def _latent(self) -> tuple[np.ndarray, np.ndarray]:
        """Which components are places of labels, and which are held at zero beside those."""
        latent, held = np.zeros((2, len(self.select(""))), bool)
        entries = latent_entries(self.levels).ravel()
        first = np.flatnonzero(self.select("directions"))[: len(entries)]
        latent[first], held[first] = entries[: len(first)], ~entries[: len(first)]
        return latent, held

    @property
    def held(self) -> np.ndarray:
        return self._latent()[1]

    def select(self, name: str) -> np.ndarray:
        """Which components of the vector belong to the hyperparameter `name`."""
        return _owners(self.entries) == name

    def encode(self, hyper: Hyper) -> np.ndarray:
        parts = []
        for name, _, (low, high) in self.entries:
            owner = hyper if name[0] == "." else hyper.kernel
            value = np.ravel(getattr(owner, name.lstrip("."))).astype(float)
            if np.isfinite(high) and np.isfinite(low):
                share = np.clip((value - low) / (high - low), 1e-14, 1 - 1e-14)
                value = np.log(share / (1 - share))
            elif np.isfinite(low) or np.isfinite(high):
                value = np.log(np.maximum(value - low if np.isfinite(low) else high - value, 1e-14))
            parts.append(value)
        return np.concatenate(parts)

    def decode(self, vector: Floats, xp: Namespace = jnp) -> Hyper:
        values, start = {}, 0
        vector = xp.where(self.held, 0.0, vector) if self.levels else vector
        for name, shape, (low, high) in self.entries:
            stop = start + math.prod(shape)
            value = vector[start:stop].reshape(shape)
            start = stop
            if np.isfinite(high) and np.isfinite(low):
                value = low + (high - low) / (1 + xp.exp(-value))
            elif np.isfinite(low) or np.isfinite(high):
                value = low + xp.exp(value) if np.isfinite(low) else high - xp.exp(value)
            values[name] = value
        nugget = values.pop(".nugget", xp.zeros(()))
        variance = values.pop(".variance", None)
        return Hyper(jax.tree.unflatten(self.structure, list(values.values())), nugget, variance)

    def prior(self, usual: Hyper, length_width: float) -> tuple[np.ndarray, np.ndarray]:
        """The centre and widths of the prior around the `usual` hyperparameters.

        It gives the search an end where the likelihood is flat, as for an input with no effect.
        """
        directions = self.select("directions")
        width = np.where(self.select("lengths"), length_width, 8.0)
        width[directions] = _OBLIQUE_WIDTH
        width[self._latent()[0]] = _LATENT_WIDTH
        return np.where(directions, 0.0, self.encode(usual)), width

    def penalty(self, vector: Array, centre: Array, width: Array) -> Array:
        lengths = vector[np.flatnonzero(self.select("lengths"))]
        outside = lengths - jnp.clip(lengths, *np.log(_LENGTH_RANGE))
        squares = ((vector - centre) / width) ** 2
        # Directions get a Cauchy prior: most entries stay near zero, and a few may grow large.
        terms = jnp.where(self.select("directions"), jnp.log1p(squares), 0.5 * squares)
        return jnp.sum(terms) + _STEEPNESS * jnp.sum(outside**2)


class HostPrior:
    """The twin of `Space.penalty`, with its gradient and a diagonal curvature."""

    def __init__(self, space: Space, centre: np.ndarray, width: np.ndarray) -> None:
        self.centre, self.precision = centre, width**-2.0
        self.cauchy = 1.0 * space.select("directions")
        ends = np.log(_LENGTH_RANGE)[:, None]
        self.low, self.high = np.where(space.select("lengths"), ends, [[-np.inf], [np.inf]])

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        offset = vector - self.centre
        outside = vector - np.minimum(np.maximum(vector, self.low), self.high)
        squares = offset * offset * self.precision
        value = self.cauchy @ np.log1p(squares) + (1 - self.cauchy) @ squares / 2
        # Cauchy's tails are concave, so they get the parabola that touches them from above.
        curvature = self.precision * (1 + self.cauchy * (2 / (1 + squares) - 1))
        return (
            value + _STEEPNESS * (outside @ outside),
            curvature * offset + 2 * _STEEPNESS * outside,
            curvature + 2 * _STEEPNESS * (outside != 0),
        )
