"""This module keeps rows in a buffer of equal tiles, so a compiled loop can skip the empty ones.

The buffer's shape decides the compilation, and the number of filled tiles does not. So one program
serves any count of samples, and its working memory is that of one tile.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.numerics.tiles import pad_rows, spread_over_devices
from jkrig.numerics.types import Floats

# The smallest buffer has `ROWS` rows, unless that takes more than `_TILES` tiles.
ROWS, _TILES = 16384, 64
_GROWTH = 8  # Each size of buffer is this many times the last.
_CPU_TILE = 256  # A tile's correlations with a few hundred rows stay in the processor's cache.
_GPU_TILES = 512, 4096, ROWS  # A GPU wants few and large tiles, but none that is mostly padding.


def tile_for(count: int) -> int:
    if jax.default_backend() == "cpu":
        return _CPU_TILE * jax.device_count()
    return next((t for t in _GPU_TILES if t >= count), _GPU_TILES[-1]) * jax.device_count()


def buffered(rows: np.ndarray, tile: int, repeats: bool = True) -> Array:
    """Put the rows on the device. The last tile `repeats` the last row, or else ends in zeros."""
    tiles, filled = max(1, min(_TILES, ROWS // tile)), pad_rows(rows, tile) if repeats else rows
    while tiles * tile < len(rows):
        tiles *= _GROWTH
    buffer = np.zeros((tiles * tile, *rows.shape[1:]))
    buffer[: len(filled)] = filled
    return spread_over_devices(buffer.reshape(tiles, tile, *rows.shape[1:]), axis=1)


def unbuffered(buffer: Floats, sets: int, count: int) -> np.ndarray:
    """Give (sets, count, ...) rows on the host, where each set has begun in a tile of its own."""
    tiles = -(-count // buffer.shape[1])
    filled = np.asarray(buffer)[: sets * tiles]
    return filled.reshape(sets, tiles * buffer.shape[1], *buffer.shape[2:])[:, :count].copy()


def filled_by(function: Callable[[Array], PyTree], count: Floats, size: int) -> PyTree:
    """Stack `function(0)` to `function(count - 1)`, and zeros up to `size`. `count` is traced."""
    function = jax.jit(function)  # So that finding its shapes does not trace it a second time.

    def fill(place: Array, buffers: PyTree) -> PyTree:
        def store(buffer: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(buffer, part, place, 0)

        return jax.tree.map(store, buffers, function(place))

    first = jnp.zeros((), int)
    shapes = jax.eval_shape(function, first)
    empty = jax.tree.map(lambda part: jnp.zeros((size, *part.shape), part.dtype), shapes)
    return jax.lax.fori_loop(first, count, fill, empty)


def tile_of(buffers: PyTree, place: Array) -> PyTree:
    return jax.tree.map(lambda own: jax.lax.dynamic_index_in_dim(own, place, 0, False), buffers)
