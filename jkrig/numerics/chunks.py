"""Calling a jitted function on any number of rows without compiling for each number."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree


def pad_rows(rows: np.ndarray, size: int) -> np.ndarray:
    """Repeat the last row up to a multiple of `size`."""
    return rows[np.minimum(np.arange(len(rows) + -len(rows) % size), len(rows) - 1)]


def in_chunks(function: Callable[..., PyTree], *columns: np.ndarray, size: int = 1024) -> PyTree:
    """`function` on chunks of exactly `size` rows; its results joined as NumPy arrays."""
    count = len(columns[0])
    padded = [pad_rows(column, size) for column in columns]
    parts = [function(*(c[i : i + size] for c in padded)) for i in range(0, count, size)]
    return joined_rows(parts, count)


def joined_rows(parts: Sequence[PyTree], count: int) -> PyTree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def spread_over_devices(rows: np.ndarray) -> jax.Array:
    """Shard the leading axis over all devices, where they divide it."""
    devices = jax.devices()
    if len(devices) == 1 or len(rows) % len(devices):
        return jax.device_put(rows)
    mesh = jax.sharding.Mesh(np.array(devices), ("samples",))
    return jax.device_put(rows, jax.sharding.NamedSharding(mesh, jax.P("samples")))
