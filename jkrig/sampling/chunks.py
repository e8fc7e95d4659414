"""Calling a jitted function on any number of rows without compiling for each number."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def pad_rows(rows: np.ndarray, size: int) -> np.ndarray:
    """Repeat the last row up to a multiple of `size`."""
    return rows[np.minimum(np.arange(len(rows) + -len(rows) % size), len(rows) - 1)]


def in_chunks(function: Callable[..., Any], *columns: np.ndarray, size: int = 1024) -> Any:
    """`function` on chunks of exactly `size` rows; its results joined as NumPy arrays."""
    count = len(columns[0])
    padded = [pad_rows(column, size) for column in columns]
    parts = [function(*(c[i : i + size] for c in padded)) for i in range(0, count, size)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def spread_over_devices(rows: np.ndarray) -> jax.Array:
    """Shard the leading axis over all devices, where they divide it."""
    devices = jax.devices()
    if len(devices) == 1 or len(rows) % len(devices):
        return jax.device_put(rows)
    mesh = jax.sharding.Mesh(np.array(devices), ("samples",))
    return jax.device_put(rows, jax.sharding.NamedSharding(mesh, jax.P("samples")))
