"""Many queries, a tile at a time, so that memory stays flat."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jkrig.numerics.types import Floats


def tile_size(rows: int) -> int:
    """Queries for one tile: a few megabytes on a CPU's cache, far more to fill a GPU."""
    elements = 2**19 if jax.default_backend() == "cpu" else 2**25
    return max(256, 2 ** (elements // rows).bit_length() // 2)


def tiled(function: Callable[[Array], PyTree], queries: Floats, tile: int) -> PyTree:
    """`function` over tiles of rows. Derivatives recompute each tile, so memory stays flat."""
    count = len(queries)
    if count <= tile:
        return function(jnp.asarray(queries))
    tiles = -(-count // tile)
    tile = -(-count // tiles)
    widths = [(0, tiles * tile - count)] + [(0, 0)] * (queries.ndim - 1)
    split = jnp.pad(queries, widths, mode="edge").reshape(tiles, tile, *queries.shape[1:])
    results = jax.lax.map(jax.checkpoint(function), split)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], results)
