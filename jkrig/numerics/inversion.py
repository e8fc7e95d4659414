"""This module inverts rising functions entry by entry, with derivatives of the inverse."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_MOST_STEPS = 200
_CLOSE = 1e-9  # One more Newton step follows, which squares this error.


def inverse(
    rising: Callable[[Array], Array], target: Array, start: ArrayLike, width: ArrayLike
) -> Array:
    """Solve rising(t) = target, where each entry of the result depends on its own entry of t alone.

    Newton's steps begin at `start`. They are limited to a `width` that doubles until the root is
    bracketed, and then to that bracket, since a mixture's distribution is flat between its modes.
    """
    stop = jax.lax.stop_gradient

    def miss_and_slope(t: Array) -> tuple[Array, Array]:
        value, slope = jax.jvp(rising, (t,), (jnp.ones_like(t),))
        return value - target, slope

    def step(state: tuple) -> tuple:
        count, t, low, high, reach, _ = state
        miss, slope = stop(miss_and_slope(t))
        low, high = jnp.where(miss < 0, t, low), jnp.where(miss < 0, high, t)
        newton, is_bracketed = t - miss / slope, jnp.isfinite(high - low)
        is_safe = (newton >= low) & (newton <= high) & (jnp.abs(newton - t) < reach)
        moved = jnp.where(is_bracketed, (low + high) / 2, t - jnp.sign(miss) * reach)
        moved = jnp.where(is_safe, newton, moved)
        is_open = (jnp.abs(miss) > _CLOSE) & (jnp.abs(moved - t) > _CLOSE**1.5 * stop(width))
        # Within a bracket, a step that is not half of the last one may be part of a cycle.
        reach = jnp.where(is_bracketed, jnp.abs(moved - t) / 2, 2 * reach)
        reach = jnp.where(is_bracketed & ~is_safe, high - low, reach)
        return count + 1, jnp.where(is_open, moved, t), low, high, reach, is_open.any()

    zeros = jnp.zeros_like(stop(target))
    first = 0, zeros + stop(start), zeros - jnp.inf, zeros + jnp.inf, zeros + 4 * stop(width), True
    root = stop(jax.lax.while_loop(lambda own: own[-1] & (own[0] < _MOST_STEPS), step, first)[1])
    # By the implicit function theorem, this last step carries the root's derivatives.
    miss, slope = miss_and_slope(root)
    is_sound = (slope > 0) & jnp.isfinite(slope) & (jnp.abs(miss) < _CLOSE**0.5)
    last = miss / stop(jnp.where(is_sound, slope, 1.0))
    return jnp.where(jnp.isnan(miss), jnp.nan, root - jnp.where(is_sound, last, 0.0))
