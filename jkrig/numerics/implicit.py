"""Derivatives of a minimum in the parameters of its cost, by the implicit function theorem.

The gradient stays zero as the parameters move, so no derivative need pass through the search.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

Cost = Callable[[Array, PyTree], Array]  # Of a point and the parameters

# Newton's steps double the digits that a search has left, so a few reach the rounding error.
_SHARPENINGS = 4


def _hessian(cost: Cost, point: Array, parameters: PyTree) -> Array:
    """Build it a column at a time, since each needs as much memory as a gradient."""
    slope = jax.grad(lambda at: cost(at, parameters))
    return jax.lax.map(lambda unit: jax.jvp(slope, (point,), (unit,))[1], jnp.eye(len(point)))


def sharpened(cost: Cost, point: Array, parameters: PyTree) -> Array:
    """Take Newton's steps while they lessen the gradient.

    A search that compares values stalls in their rounding noise, long before the gradient does.
    """

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, least, trial = state
        gradient = jax.grad(cost)(trial, parameters)
        is_better = (size := jnp.linalg.norm(gradient)) < least
        following = trial - jnp.linalg.solve(_hessian(cost, trial, parameters), gradient)
        return jnp.where(is_better, trial, best), jnp.fmin(size, least), following

    return jax.lax.fori_loop(0, _SHARPENINGS, step, (point, jnp.full((), jnp.inf), point))[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_minimum(cost: Cost, point: Array, parameters: PyTree) -> Array:
    """Return the `point`, at which `cost` is least, as a function of the `parameters`."""
    return point


@as_minimum.defjvp
def _as_minimum_jvp(cost: Cost, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    point, parameters = as_minimum(cost, *primals), primals[1]
    _, tilt = jax.jvp(partial(jax.grad(cost), point), (parameters,), (tangents[1],))
    return point, -jnp.linalg.solve(_hessian(cost, point, parameters), tilt)
