"""Many queries, a tile at a time, so that memory stays flat."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def tile_size(rows: int) -> int:
    """Queries for one tile: a few megabytes on a CPU's cache, far more to fill a GPU."""
    elements = 2**19 if jax.default_backend() == "cpu" else 2**25
    return max(256, 2 ** (elements // rows).bit_length() // 2)


def tiled(function: Callable[[Any], Any], queries: Any, tile: int) -> Any:
    """`function` over tiles of rows. Derivatives recompute each tile, so memory stays flat."""
    count = len(jax.tree.leaves(queries)[0])
    if count <= tile:
        return function(queries)
    tiles = -(-count // tile)
    tile = -(-count // tiles)

    def split(rows: Array) -> Array:
        widths = [(0, tiles * tile - count)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, widths, mode="edge").reshape(tiles, tile, *rows.shape[1:])

    results = jax.lax.map(jax.checkpoint(function), jax.tree.map(split, queries))
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], results)
