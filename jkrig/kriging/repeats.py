"""A row that repeats another tells nothing new, and would make the correlations singular."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.data import Data
from jkrig.numerics.types import Floats


def merge_repeats(data: Data, *, noisy: bool) -> Data:
    """Drop exact repeats, and refuse contradictions unless noise can explain them."""
    place = np.column_stack(
        [own for own in (data.X, data.direction, data.level) if own is not None]
    )
    exact = np.ones(len(place), bool) if data.noise is None else ~data.noise.all(axis=1)
    tolerance = 1e-12 * np.abs(data.y - data.y[0]).max(axis=0)
    seen: dict[bytes, list[int]] = {}
    keep = np.ones(len(place), bool)
    # Equal rows have equal sums of their bits, which spares nearly all others the slow loop.
    bits = np.ascontiguousarray(place + 0.0, dtype=float).view(np.uint64)
    sums = (bits ^ bits >> 32) @ np.cumprod(np.full(bits.shape[1], 0x9E3779B97F4A7C15, np.uint64))
    _, kinds, counts = np.unique(sums, return_inverse=True, return_counts=True)
    for row in np.flatnonzero(exact & (counts[kinds] > 1)).tolist():
        earlier = seen.setdefault((place[row] + 0.0).tobytes(), [])
        if any((np.abs(data.y[row] - data.y[other]) <= tolerance).all() for other in earlier):
            keep[row] = False
        elif earlier and not noisy:
            raise ValueError(
                f"rows {earlier[0]} and {row} have the same inputs but different outputs; "
                "a model without noise cannot pass through both, so remove one, or let `fit` find "
                "the noise"
            )
        else:
            earlier.append(row)
    return data.rows(keep)


def without_repeats(data: Data, noisy: Floats | bool) -> Data:
    """Mask what `merge_repeats` would drop. Where that would raise, the outputs become NaN."""
    place = jnp.column_stack(
        [own for own in (data.X, data.direction, data.level) if own is not None]
    )
    exact = (data.mask > 0) & (True if data.noise is None else ~data.noise.all(axis=1))

    def compared() -> tuple[Array, Array]:
        follows = jnp.tril(jnp.all(place[:, None] == place, axis=-1), -1) & exact & exact[:, None]
        tolerance = 1e-12 * jnp.abs(data.y - data.y[0]).max(axis=0)
        agrees = jnp.all(jnp.abs(data.y[:, None] - data.y) <= tolerance, axis=-1)
        return jnp.any(follows & agrees, axis=1), jnp.any(follows & ~agrees)

    repeats, clash = jax.lax.cond(exact.any(), compared, lambda: (exact, exact.any()))
    y = data.y + jnp.where(clash & ~jnp.asarray(noisy), jnp.nan, 0.0)
    return replace(data, y=y, mask=data.mask * ~repeats)
