"""This module differentiates a minimiser in its cost's parameters (implicit function theorem).

The gradient stays zero as the parameters move, so no derivative need pass through the search.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

Cost = Callable[[Array, PyTree], Array]  # Its arguments are a point and the parameters.

# Each Newton step doubles a search's correct digits, so a few reach the rounding error.
_SHARPENINGS = 4


def _hessian(cost: Cost, point: Array, parameters: PyTree) -> Array:
    """Build the Hessian a column at a time, since each column needs the memory of a gradient."""
    slope = jax.grad(lambda at: cost(at, parameters))
    return jax.lax.map(lambda unit: jax.jvp(slope, (point,), (unit,))[1], jnp.eye(len(point)))


def sharpened(cost: Cost, point: Array, parameters: PyTree) -> Array:
    """Refine a minimiser by Newton steps, and give the point with the smallest gradient.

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
