"""Hyperparameters as one unconstrained vector, with a weak prior on it."""

from dataclasses import dataclass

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
_LENGTH_RANGE = (5e-3, 2e3)
# The prior's scales of an oblique direction's entries, and of a label's place
_OBLIQUE_WIDTH, _LATENT_WIDTH = 0.05, 0.5


def latent_entries(levels: tuple[int, ...]) -> np.ndarray:
    """Which entries of a metric's first directions hold the places of labels.

    Each category has two directions, unless it has only two labels, whose lengths say all.
    """
    categories = np.repeat(np.flatnonzero(np.array(levels) > 2), 2)
    return categories[:, None] == owners_of(levels)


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

    def select(self, name: str) -> np.ndarray:
        """Which components of the vector belong to the hyperparameter `name`."""
        return np.concatenate(
            [np.full(np.prod(s, dtype=int), n == name) for n, s, _ in self.entries]
        )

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
        vector = xp.where(self._latent()[1], 0.0, vector) if self.levels else vector
        for name, shape, (low, high) in self.entries:
            stop = start + np.prod(shape, dtype=int)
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
        return jnp.sum(terms) + 10 * jnp.sum(outside**2)
