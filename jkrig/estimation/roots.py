"""A root search on the device finds the margin that a system exceeds with a given probability."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jkrig.estimation.scales import probit
from jkrig.measures.margins import Margins
from jkrig.numerics.buffers import filled_by, tile_of
from jkrig.numerics.compiling import Effort, host_jit

_TOLERANCE = 1e-7  # This is in the margin's unit, which is about a probit.
_NEAR = 1e-3  # A short step means that the root is found only within so many probits of the level.
_MOST_STEPS = 200  # These are enough to halve any bracket down to the tolerance.
_CERTAIN = 40.0  # A normal's tail underflows beyond so many deviations.


class Roots(NamedTuple):
    """`Roots` hold the margin's quantile at each design."""

    value: Array
    error: Array  # This is the standard error of the sampling.
    density: Array  # This is the margin's density at the root.


class _Bracket(NamedTuple):
    low: Array
    high: Array
    guess: Array
    steps: Array  # These are the sizes of the last two steps.
    turns: Array
    is_found: Array
    roots: Roots


def _moving_terms(margins: Margins, at: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda shift: margins.terms(shift, jnp), (at,), (jnp.ones(()),))


@partial(host_jit, effort=Effort.MEDIUM)
def roots(
    margins: Margins, weights: Array, count: Array, designs: Array, level: Array, start: Array
) -> Roots:
    """Take Newton's steps on the probit, and halve the bracket wherever those would stray.

    The `margins` are a buffer with `count` samples for each of so many `designs`.
    """
    size, tile = weights.shape
    tiles, is_likely = -(-count // tile), level > 0.5

    def of_design(design: Array) -> Roots:
        def tile_at(place: Array) -> tuple[Margins, Array]:
            return tile_of(margins, design * tiles + place), tile_of(weights, place)

        def widened(place: Array, ends: Array) -> Array:
            own, _ = tile_at(place)
            reach = _CERTAIN * jnp.sqrt(own.variance) + _TOLERANCE
            low, high = (own._replace(mean=own.mean + r).system(jnp) for r in (-reach, reach))
            return jnp.maximum(ends, jnp.stack([-low, high]).max(axis=1))

        def narrowed(state: _Bracket) -> _Bracket:
            def add(place: Array, sums: Array) -> Array:
                own, weight = tile_at(place)
                terms, slopes = _moving_terms(own, state.guess)
                return sums + weight @ jnp.hstack([terms, slopes, weight[:, None] * terms**2])

            averages, slopes, squares = jax.lax.fori_loop(0, tiles, add, jnp.zeros(6)).reshape(3, 2)
            score, slope = jax.jvp(lambda own: probit(own, jnp), (averages,), (slopes,))
            excess = score - ndtri(level)
            low = jnp.where(excess > 0, state.guess, state.low)
            high = jnp.where(excess > 0, state.high, state.guess)
            newton = state.guess - excess / slope
            step = jnp.abs(newton - state.guess)
            is_found = (step < _TOLERANCE) & (jnp.abs(excess) < _NEAR)
            is_sound = is_found | (low < newton) & (newton < high) & (step < state.steps[0] / 2)
            guess = jnp.where(is_sound, newton, (low + high) / 2)
            is_found |= ~(high - low > _TOLERANCE + 1e-15 * jnp.abs(guess)) | jnp.isnan(excess)
            # The rarer side is the accurate one.
            mean, density, square = jnp.where(
                is_likely, *jnp.stack([averages, slopes, squares], 1)[::-1]
            )
            variance = jnp.maximum(count * square - mean**2, 0) / jnp.maximum(count - 1, 1)
            density = jnp.abs(density) + 1e-300
            value = jnp.where(jnp.isnan(excess), jnp.nan, guess)
            steps = jnp.stack([state.steps[1], jnp.abs(guess - state.guess)])
            found = Roots(value, jnp.sqrt(variance) / density, density)
            return _Bracket(low, high, guess, steps, state.turns + 1, is_found, found)

        below, high = jax.lax.fori_loop(0, tiles, widened, jnp.full(2, -jnp.inf))
        guess = jnp.where((-below < start) & (start < high), start, (high - below) / 2)
        none = Roots(*jnp.zeros(3))
        first = _Bracket(-below, high, guess, jnp.full(2, jnp.inf), 0 * count, count < 0, none)
        return jax.lax.while_loop(
            lambda state: ~state.is_found & (state.turns < _MOST_STEPS), narrowed, first
        ).roots

    return filled_by(of_design, designs, size)


def densities_at(margins: Margins, weights: Array, at: Array, level: Array) -> Array:
    """Give each sample's part of the margin's density."""
    slopes = _moving_terms(margins, at)[1]
    return weights * jnp.abs(jnp.where(level > 0.5, slopes[:, 1], slopes[:, 0]))
