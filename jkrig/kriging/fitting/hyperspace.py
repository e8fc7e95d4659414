"""This module encodes hyperparameters as one unconstrained vector, with a weak prior on it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.frame import owners_of
from jkrig.kriging.kernel_algebra import POSITIVE, Kernel, parameters
from jkrig.kriging.kernels import is_general
from jkrig.kriging.system import Hyper
from jkrig.numerics.precision import namespace_of
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats, Namespace

# Beyond these lengths, in standard deviations of the input, the prior turns steep.
_LENGTH_RANGE, _STEEPNESS = (5e-3, 2e3), 10.0
# These are the prior's scales of an oblique direction's entries and of a label's coordinates.
_OBLIQUE_WIDTH, _LATENT_WIDTH = 0.05, 0.5


def latent_entries(levels: tuple[int, ...]) -> np.ndarray:
    """Mark the entries of a metric's first directions that hold the labels' latent coordinates.

    Each category has two directions, unless it has only two labels, whose lengths say all.
    """
    categories = np.repeat(np.flatnonzero(np.array(levels) > 2), 2)
    return categories[:, None] == owners_of(levels)


@lru_cache
def _owners(entries: tuple) -> np.ndarray:
    return np.array([name for name, shape, _ in entries for _ in range(math.prod(shape))])


@dataclass(frozen=True)
class Space:
    """A `Space` is the layout of the vector. It is hashable, so it can be a static argument."""

    structure: jax.tree_util.PyTreeDef
    entries: tuple[tuple[str, tuple[int, ...], tuple[float, float]], ...]  # name, shape, bounds
    levels: tuple[int, ...]  # As in `Scaling`
    is_standardised: bool  # Otherwise nothing is known of the lengths but where they start.

    @classmethod
    def of(
        cls, kernel: Kernel, *, nugget: bool, variance: bool, levels: tuple[int, ...]
    ) -> "Space":
        is_plain = not is_general(kernel)
        # Only a plain metric's directions have a scale that is known.
        entries = [
            (
                "oblique" if own.name == "directions" and not is_plain else own.name,
                np.shape(own.value),
                own.bounds,
            )
            for own in parameters(kernel)
        ]
        entries += [(".nugget", (), POSITIVE)] * nugget + [(".variance", (), POSITIVE)] * variance
        return cls(jax.tree.structure(kernel), tuple(entries), levels, is_plain)

    @property
    def names(self) -> list[str]:
        return [name for name, _, _ in self.entries]

    def select(self, name: str) -> np.ndarray:
        """Mark the components of the vector that belong to the hyperparameter `name`."""
        return _owners(self.entries) == name

    def _ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Give each component's finite bound, the signed width from it, and its kind.

        A component between two bounds is a logit, one with a single bound a logarithm, and any
        other is itself.
        """
        sizes = [math.prod(shape) for _, shape, _ in self.entries]
        low, high = np.repeat([bounds for *_, bounds in self.entries], sizes, axis=0).T
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        origin = np.where(has_low, low, np.where(has_high, high, 0.0))
        width = np.where(has_low & has_high, high - low, np.where(has_high, -1.0, 1.0))
        return origin, width, has_low & has_high, has_low ^ has_high

    def encode(self, hyper: Hyper) -> Floats:
        xp, (origin, width, is_logit, is_logarithm) = namespace_of(hyper), self._ranges()
        parts = jax.tree.leaves(hyper.kernel)
        parts += [getattr(hyper, name[1:]) for name in self.names if name[0] == "."]
        share = (xp.concatenate([xp.ravel(part) for part in parts]) - origin) / width
        inside = xp.clip(share, 1e-14, np.where(is_logit, 1 - 1e-14, np.inf))
        return xp.where(is_logit | is_logarithm, xp.log(inside / (1 - is_logit * inside)), share)

    def natural(self, vector: Floats, xp: Namespace = jnp) -> Floats:
        """Give the hyperparameters' own values, in the vector's order."""
        origin, width, is_logit, is_logarithm = self._ranges()
        power = xp.exp(vector * (1.0 * is_logarithm - is_logit))
        share = xp.where(is_logit, 1 / (1 + power), xp.where(is_logarithm, power, vector))
        return origin + width * share

    def hyper(self, natural: Floats) -> Hyper:
        values, start, count = [], 0, self.structure.num_leaves
        for _, shape, _ in self.entries:
            values.append(natural[start : (start := start + math.prod(shape))].reshape(shape))
        others = dict(zip(self.names[count:], values[count:], strict=True))
        kernel = self.structure.unflatten(values[:count])
        return Hyper(kernel, others.get(".nugget", np.zeros(())), others.get(".variance"))


class Prior(Pytree):
    """A `Prior` is a weak prior on a space's vector, which also holds some components at zero.

    It gives the search an end where the likelihood is flat, as for an input with no effect.
    """

    space: Space = eqx.field(static=True)
    centre: Floats
    width: Floats
    free: Floats  # 0 for a component that is held

    @classmethod
    def around(cls, space: Space, usual: Hyper, length_width: float) -> "Prior":
        is_direction, free = space.select("directions"), np.ones(len(space.select("")))
        width = np.where(space.select("lengths"), length_width, 8.0)
        width[is_direction] = _OBLIQUE_WIDTH
        places, latent = np.flatnonzero(is_direction), latent_entries(space.levels).ravel()
        of_labels = places[: len(latent)]
        free[of_labels] = latent[: len(of_labels)]
        width[of_labels[latent[: len(of_labels)]]] = _LATENT_WIDTH
        return cls(space, space.encode(usual) * ~is_direction, width, free)

    def within(self, space: Space) -> tuple["Prior", np.ndarray]:
        """Extend the prior to a larger `space`, and mark the components that it had before.

        The new components are held at zero.
        """
        is_own = np.zeros(len(space.select("")), bool)
        for name in self.space.names:
            is_own[np.flatnonzero(space.select(name))[: self.space.select(name).sum()]] = True
        centre, width, free = np.tile([[0.0], [1.0], [0.0]], len(is_own))
        centre[is_own], width[is_own], free[is_own] = self.centre, self.width, self.free
        return Prior(space, centre, width, free), is_own

    def natural(self, vector: Floats, xp: Namespace = jnp) -> Floats:
        return self.space.natural(vector * self.free, xp) * self.free

    def decode(self, vector: Floats, xp: Namespace = jnp) -> Hyper:
        return self.space.hyper(self.natural(vector, xp))

    def _outside(self, vector: Floats, xp: Namespace = jnp) -> Array:
        is_limited = self.space.select("lengths") & self.space.is_standardised
        return is_limited * (vector - xp.clip(vector, *np.log(_LENGTH_RANGE)))

    def penalty(self, vector: Floats, xp: Namespace = jnp) -> Array:
        squares = ((vector - self.centre) / self.width) ** 2
        # Directions get a Cauchy prior: most entries stay near zero, and a few may grow large.
        terms = xp.where(self.space.select("directions"), xp.log1p(squares), 0.5 * squares)
        return xp.sum(terms + _STEEPNESS * self._outside(vector, xp) ** 2)

    def curvature(self, vector: Array) -> Array:
        """Give the diagonal of the penalty's Hessian, which has no other entries.

        Cauchy's tails are concave, so they get the parabola that touches them from above.
        """
        squares = ((vector - self.centre) / self.width) ** 2
        own = jnp.where(self.space.select("directions"), 2 / (1 + squares), 1.0) / self.width**2
        return own + 2 * _STEEPNESS * (self._outside(vector) != 0)
