"""This module processes rows a tile at a time, so memory stays flat and nothing compiles anew."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.numerics.types import Floats


def tile_size(rows: int) -> int:
    """Give the queries per tile: a few megabytes for a CPU's cache, and far more to fill a GPU."""
    elements = 2**19 if jax.default_backend() == "cpu" else 2**25
    return max(256, 2 ** (elements // rows).bit_length() // 2)


def tiled(function: Callable[[Array], PyTree], queries: Floats, tile: int) -> PyTree:
    """Apply `function` to tiles of rows. Derivatives recompute each tile, so memory stays flat."""
    count = len(queries)
    if count <= tile:
        return function(jnp.asarray(queries))
    tiles = -(-count // tile)
    tile = -(-count // tiles)
    widths = [(0, tiles * tile - count)] + [(0, 0)] * (queries.ndim - 1)
    split = jnp.pad(queries, widths, mode="edge").reshape(tiles, tile, *queries.shape[1:])
    results = jax.lax.map(jax.checkpoint(function), split)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], results)


def in_fixed_blocks(function: Callable[[Array], PyTree], queries: Array, size: int = 64) -> PyTree:
    """Apply `function` to a count of rows that is symbolic, as in an exported program."""
    count = queries.shape[0]
    places = jnp.minimum(jnp.arange((count + size - 1) // size * size), count - 1)
    results = jax.lax.map(function, queries[places.reshape(-1, size)])
    return jax.tree.map(lambda own: own.reshape(-1, *own.shape[2:])[jnp.arange(count)], results)


def pad_rows(rows: np.ndarray, size: int) -> np.ndarray:
    """Repeat the last row up to a multiple of `size`."""
    return rows[np.minimum(np.arange(len(rows) + -len(rows) % size), len(rows) - 1)]


def in_chunks(function: Callable[..., PyTree], *columns: np.ndarray, size: int = 1024) -> PyTree:
    """Apply `function` to chunks of exactly `size` rows, and join the results as NumPy arrays."""
    count = len(columns[0])
    padded = [pad_rows(column, size) for column in columns]
    parts = [function(*(c[i : i + size] for c in padded)) for i in range(0, count, size)]
    return joined_rows(parts, count)


def joined_rows(parts: Sequence[PyTree], count: int) -> PyTree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def spread_over_devices(rows: np.ndarray, axis: int = 0) -> jax.Array:
    """Shard one axis over all devices, if their number divides its length."""
    devices = jax.devices()
    if len(devices) == 1 or rows.shape[axis] % len(devices):
        return jax.device_put(rows)
    mesh = jax.sharding.Mesh(np.array(devices), ("samples",))
    return jax.device_put(rows, jax.sharding.NamedSharding(mesh, jax.P(*[None] * axis, "samples")))
