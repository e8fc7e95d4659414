"""An expansion makes an array from fewer numbers, which are what a point holds and a model reads.

A field of 200 elements may vary in only 12 ways. As 200 inputs it would need 200 runs for a plane.
"""

from collections.abc import Callable, Mapping
from math import prod
from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jkrig.common.entries import Entry, entries_of
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats
from jkrig.sampling.marginals.forms import FARTHEST, REACH, Law

Named = Mapping[str, Array]


def modes_of(name: str, count: int) -> list[Entry]:
    return entries_of(f"{name}.mode", (count,))


class Expansion(Pytree):
    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    modes: tuple[str, ...] = eqx.field(static=True)

    @property
    def group(self) -> str:
        """Give the name of the array whose entries the modes are."""
        return Entry(self.modes[0]).array

    @property
    def reads(self) -> tuple[str, ...]:
        """List the entries of a point on which the array depends."""
        return self.modes

    def array(self, named: Named) -> Array:
        """Give the array at one point."""
        raise NotImplementedError

    def projected(self, array: Array, named: Named) -> tuple[Array, Array]:
        """Give the modes that are nearest to an array, and whether those do it justice."""
        raise NotImplementedError

    def _coefficients(self, named: Named) -> Array:
        return jnp.stack([jnp.asarray(named[name], float) for name in self.modes])


class Modes(Expansion):
    """`Modes` add up to normal scores, which the marginal takes to a field's values."""

    basis: Floats  # (points, modes), with orthogonal columns
    left_out: Floats  # This share of the scores' variance is in no mode.
    missing: Floats  # These are the shares of the next modes, as far as they are known.
    marginal: Law | None  # It is None where `make` gives it, from the `parents`.
    make: Callable[[dict], Law] | None = eqx.field(static=True, default=None)
    parents: tuple[str, ...] = eqx.field(static=True, default=())
    arguments: tuple[str, ...] = eqx.field(static=True, default=())  # `make` takes all of these.

    @property
    def reads(self) -> tuple[str, ...]:
        return *self.parents, *self.modes

    def _law(self, named: Named) -> Law:
        if self.make is None:
            return cast(Law, self.marginal)
        return self.make({n: named[n] if n in self.parents else 0.0 for n in self.arguments})

    def array(self, named: Named) -> Array:
        scores = jnp.matmul(self.basis, self._coefficients(named))
        return self._law(named).from_normal(scores).reshape(self.shape)

    def projected(self, array: Array, named: Named) -> tuple[Array, Array]:
        scores = self._law(named).to_normal(array.ravel()).clip(-FARTHEST, FARTHEST)
        coefficients = scores @ self.basis / jnp.sum(self.basis**2, axis=0)
        misfit = jnp.mean((scores - self.basis @ coefficients) ** 2)
        # A draw of the whole field misses by `left_out` on average, and five times as far hardly
        # ever. A misfit of a hundredth of a deviation is that of rounded numbers.
        allowed = jnp.maximum(25 * self.left_out, 1e-4) * jnp.maximum(jnp.mean(scores**2), 1)
        return coefficients, (misfit <= allowed) & (jnp.mean(scores**2) < REACH**2)


class Shares(Expansion):
    """`Shares` add up to 1. Each mode is the part that one takes of what the earlier ones left."""

    def array(self, named: Named) -> Array:
        parts = self._coefficients(named)
        return jnp.append(parts, 1.0) * jnp.cumprod(jnp.append(1.0, 1 - parts))

    def projected(self, array: Array, named: Named) -> tuple[Array, Array]:
        left = jnp.cumsum(array[::-1])[::-1]
        is_whole = jnp.abs(left[0] - 1) < 1e-4 * prod(self.shape)  # A table rounds its numbers.
        return (array / left)[:-1], is_whole & (array.min() >= 0)
