"""A readout predicts a number that is read of arrays, through their principal components."""

from functools import partial
from math import prod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.factors import deviation_of
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reduced.basis import Basis
from jkrig.measures.quantity import OfResponses
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

# An entry may be the greatest if it comes near that within so many kriging deviations.
_REACH = 2.0


class Decoder(Pytree):
    """A `Decoder` maps principal components to the reading, on the scale of the reading's model."""

    basis: Basis
    floor: Floats  # Below it, a logarithm is cut off.
    slopes: Floats  # (components,): a function's mean squared derivatives
    function: OfResponses | None = eqx.field(static=True)
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    sign: float = eqx.field(static=True)
    of_logarithms: bool = eqx.field(static=True)  # If so, the basis spans the entries' logarithms.
    logged: bool = eqx.field(static=True)

    def _scaled(self, value: Array) -> Array:
        return jnp.log(jnp.maximum(value, self.floor)) if self.logged else value

    def _extreme(self, entries: Floats) -> Array:
        value = self.sign * jnp.max(self.sign * entries, axis=-1)
        return value if self.of_logarithms else self._scaled(value)

    def of_function(self, scores: Array) -> Array:
        entries = jnp.asarray(self.basis.expanded(scores))
        ends = np.cumsum([prod(shape) for _, shape in self.shapes])[:-1]
        parts = jnp.split(jnp.exp(entries) if self.of_logarithms else entries, ends)
        named = {
            name: part.reshape(shape)
            for (name, shape), part in zip(self.shapes, parts, strict=True)
        }
        assert self.function
        return self._scaled(jnp.asarray(self.function(named), float))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Give the reading's mean and variance from those of the (samples, components)."""
        if self.function:
            return jax.vmap(partial(_with_one_gradient, self))(mean), variance @ self.slopes
        entries, reach = (
            self.basis.expanded(mean),
            _REACH * deviation_of(jnp.asarray(self.basis.spread(variance))),
        )
        value = self._extreme(entries)
        return value, ((self._extreme(entries + self.sign * reach) - value) / _REACH) ** 2


@jax.custom_jvp
def _with_one_gradient(decoder: Decoder, scores: Array) -> Array:
    """Evaluate the function with one gradient that serves the derivatives in all components.

    Otherwise the derivative in each component would pass through all the entries.
    """
    return decoder.of_function(scores)


@_with_one_gradient.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = jax.value_and_grad(primals[0].of_function)(primals[1])
    return value, jnp.nan_to_num(gradient, posinf=0.0, neginf=0.0) @ tangents[1]


class Readout(Pytree):
    """A `Readout` models the components and, as its last output, what they miss of the reading.

    So the truncation's error is learnt too, and its variance counts.
    """

    model: Kriging
    decoder: Decoder

    @property
    def columns(self) -> int:
        return self.model.data.y.shape[1]

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        value, spread = self.decoder.moments(mean[:, :-1], variance[:, :-1])
        return value + mean[:, -1], spread + variance[:, -1]
