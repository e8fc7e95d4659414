"""This module handles distributions and transforms whose class a user has written.

JAX keys compiled code on such a class, and would miss a change in the constants that it reads.
"""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from numpyro.distributions.transforms import ComposeTransform, Transform

from jkrig.numerics.frozen import Frozen
from jkrig.sampling.marginals.forms import Marginal, Transformed


def is_users(part: object) -> bool:
    if isinstance(part, ComposeTransform):
        return any(map(is_users, part.parts))
    return not type(part).__module__.startswith(("numpyro.", "jkrig."))


def _forward(transform: Transform, value: Array) -> Array:
    return jnp.asarray(transform(value))


def _backward(transform: Transform, value: Array) -> Array:
    return jnp.asarray(transform.inv(value))


class _FrozenTransformed(Transformed):
    maps: tuple[Frozen, Frozen] = eqx.field(static=True)

    def forward(self, value: Array) -> Array:
        return jnp.vectorize(partial(self.maps[0], self.transform))(value)

    def backward(self, value: Array) -> Array:
        return jnp.vectorize(partial(self.maps[1], self.transform))(value)


def transformed(base: Marginal, transform: Transform) -> Transformed:
    """Give the marginal after the transform. A user's transform is frozen as it computes now."""
    if not is_users(transform):
        return Transformed(base, transform)
    maps = Frozen(_forward, transform, 0.0), Frozen(_backward, transform, 0.0)
    return _FrozenTransformed(base, transform, maps)
