"""This module runs generalised pattern search, the derivative-free search of dynamic kriging."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkrig.numerics.descent import End, Objective
from jkrig.numerics.directions import LONGEST_STEP

_FINEST = 1e-3  # A search ends when its mesh is finer than this.
_GAINS = 100  # A search makes at most this many improvements for each coordinate.


class _State(NamedTuple):
    end: End
    mesh: Array
    poll: Array  # This indexes the next poll direction: first up each axis, and then down each.
    failures: Array  # This counts the polls in a row that have failed on this mesh.
    gains: Array


def pattern_search(
    objective: Objective, start: Array, steps: Array, tolerance: Array, known: End
) -> End:
    """Poll along each axis, doubling the mesh after an improvement and halving it after none.

    This `Descent` stops by its mesh size. It ignores `steps`, except that zero only evaluates the
    start.
    """
    polls = jnp.vstack([jnp.eye(len(start)), -jnp.eye(len(start))])

    def polled(state: _State) -> _State:
        is_first = state.gains < 0
        point = state.end.point + jnp.where(is_first, 0.0, state.mesh) * polls[state.poll]
        value = objective(point)[0]
        gains, is_last = value < state.end.value, state.failures + 1 == len(polls)
        factor = jnp.where(is_first, 1.0, jnp.where(gains, 2.0, jnp.where(is_last, 0.5, 1.0)))
        return _State(
            jax.tree.map(lambda new, old: jnp.where(gains, new, old), End(value, point), state.end),
            jnp.minimum(factor * state.mesh, LONGEST_STEP),
            (state.poll + ~is_first) % len(polls),
            jnp.where(gains | is_last, 0, state.failures + 1),
            state.gains + (gains | is_first),
        )

    def goes_on(state: _State) -> Array:
        most = jnp.where(steps > 0, _GAINS * len(start), 0)
        return (state.mesh >= _FINEST) & (state.gains < most)

    none = jnp.array(0)
    first = _State(End(jnp.full((), jnp.inf), start), jnp.ones(()), none, none, none - 1)
    return jax.lax.while_loop(goes_on, polled, first).end
