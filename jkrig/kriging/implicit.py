"""Derivatives of an optimum in its problem's parameters, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_root(residual: Callable[[Array, Any], Array], root: Array, parameters: Any) -> Array:
    """`root`, which solves residual(root, parameters) = 0, with the implied derivative."""
    return root


@at_root.defjvp
def _at_root_jvp(residual: Callable[[Array, Any], Array], primals: tuple, tangents: tuple) -> tuple:
    root = at_root(residual, *primals)
    parameters = primals[1]
    _, moved = jax.jvp(lambda p: residual(root, p), (parameters,), (tangents[1],))
    return root, -jnp.linalg.solve(jax.jacfwd(residual)(root, parameters), moved)


def newton_minimum(
    cost: Callable[[Array, Any], Array], start: Array, parameters: Any, steps: int = 50
) -> Array:
    """The local minimum near `start`, by damped Newton steps, differentiable in `parameters`."""
    fixed = jax.lax.stop_gradient(parameters)

    def step(state: tuple) -> tuple:
        point, _, count = state
        curvatures, axes = jnp.linalg.eigh(jax.hessian(cost)(point, fixed))
        value, gradient = jax.value_and_grad(cost)(point, fixed)
        # Absolute curvatures make it a descent step at a saddle too.
        move = -axes @ (axes.T @ gradient / jnp.maximum(jnp.abs(curvatures), 1e-8))
        moves = 0.4 ** jnp.arange(6.0)[:, None] * move / jnp.maximum(1, jnp.abs(move).max())
        values = jax.lax.map(lambda move: cost(point + move, fixed), moves)
        better = values <= value + 1e-9 * jnp.abs(value)
        move = moves[jnp.argmax(better)] * better.any()
        return point + move, jnp.abs(move).max(), count + 1

    first = jax.lax.stop_gradient(start), jnp.array(1.0), 0
    point = jax.lax.while_loop(lambda state: (state[1] > 1e-8) & (state[2] < steps), step, first)[0]
    return at_root(jax.grad(cost), point, parameters)
