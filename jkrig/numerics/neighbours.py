"""Nearest neighbours under `jit`, by searching only the cells of a k-d tree that lie near."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

_CELL = 64  # The most points in one
_SEARCHED = 64  # Cells


class Cells(Pytree):
    """Equally full, so that a search has one shape. Ranking needs no more than float32."""

    rows: Floats  # (cells, size): −1 for padding
    points: Floats  # (cells, features, size)
    boxes: Floats  # (3, features, cells): the least, the mean and the greatest

    @classmethod
    def of(cls, points: np.ndarray, capacity: int) -> "Cells":
        """Shapes depend on the `capacity` alone."""
        depth = max(0, (-(-capacity // _CELL) - 1).bit_length())
        size = -(-capacity // 2**depth)
        # Padding is spread among the points, so that no cell is empty.
        spare = np.linspace(0, len(points) - 1, size * 2**depth - len(points)).astype(int)
        places = np.append(np.arange(len(points)), spare)
        table, order = points[places].astype(np.float32), np.arange(len(places))[None]
        for _ in range(depth):
            sample = table[order[:, :: max(1, order.shape[1] // _CELL)]]
            values = table[order, np.argmax(sample.var(axis=1), axis=1)[:, None]]
            halves = np.argpartition(values, half := order.shape[1] // 2, axis=1)
            order = np.take_along_axis(order, halves, axis=1).reshape(-1, half)
        grouped = table[order]
        boxes = np.stack([grouped.min(axis=1), grouped.mean(axis=1), grouped.max(axis=1)])
        rows = np.where(order < len(points), order, -1).astype(np.int32)
        return cls(rows, grouped.mT.copy(), boxes.mT.copy())

    def nearest(
        self, point: Array, count: int, before: Array | None = None, skip: Array | int = -1
    ) -> tuple[Array, Array]:
        """Rows, and 1 for each that is real. They are below `before`, and none is `skip`."""
        point = jax.lax.stop_gradient(point).astype(jnp.float32)[:, None]
        least, mean, greatest = (jnp.asarray(part, jnp.float32) for part in self.boxes)
        outside = jnp.sum((point - jnp.clip(point, least, greatest)) ** 2, axis=0)
        # A cell's centre tells best what it holds, but a wide cell beside the point must be seen.
        far = jnp.sqrt(outside) * jnp.linalg.norm(point - mean, axis=0)
        cells = jax.lax.top_k(-far, min(_SEARCHED, len(far)))[1]
        rows = jnp.asarray(self.rows)[cells].ravel()
        squares = jnp.sum((jnp.asarray(self.points, jnp.float32)[cells] - point) ** 2, axis=1)
        allowed = (rows >= 0) & (rows != skip) & (True if before is None else rows < before)
        closeness = jnp.where(allowed, -jnp.minimum(squares.ravel(), 1e38), -jnp.inf)
        best = jax.lax.top_k(closeness, min(count, len(rows)))[1]
        return jnp.maximum(rows[best], 0), 1.0 * allowed[best]
