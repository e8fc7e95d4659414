"""This module finds nearest neighbours under `jit`, searching only nearby cells of a k-d tree."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

_CELL = 64  # A cell holds at most this many points.
_SEARCHED = 64  # A search looks into this many cells.
# On a grid, in a cluster or along a track, the nearest points may all lie to one side. So some
# neighbours come from thinned subsamples. Each triple gives a subsample's share of the neighbours,
# its stride through the points, and its least size.
_THINNED = (1 / 6, 48, 64), (1 / 8, 768, 32)


class Cells(Pytree):
    """`Cells` are the leaves of a k-d tree. They are equally full, so that a search has one shape.

    The points are kept in float32, which is enough to rank distances.
    """

    rows: Floats  # (cells, size): −1 for padding
    points: Floats  # (cells, features, size)
    boxes: Floats  # (3, features, cells): each cell's least, mean and greatest coordinates

    @classmethod
    def of(cls, points: np.ndarray, capacity: int) -> "Cells":
        """Split the points into cells, whose array shapes depend on the `capacity` alone."""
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

    def around(
        self, point: Array, count: int, before: Array | None = None, skip: Array | int = -1
    ) -> tuple[Array, Array]:
        """Give the row numbers of neighbours, and a mask that is 0 for padding, else 1.

        Most are the nearest points, and some come from farther and farther out. Only rows below
        `before` are chosen, and never the row `skip`.
        """

        def allowed(rows: Array) -> Array:
            return (rows >= 0) & (rows != skip) & (True if before is None else rows < before)

        size = self.rows.size
        thinned = _THINNED if size > 2 * count else ()
        parts = [self._nearest(point, count - sum(int(count * t[0]) for t in thinned), allowed)]
        for share, stride, least in thinned:
            places = np.linspace(0, size - 1, max(size // stride, least)).astype(int)
            cells, slots = np.divmod(places, self.rows.shape[1])
            rows, points = jnp.asarray(self.rows)[cells, slots], jnp.asarray(self.points)
            squares = _squares(points[cells, :, slots].T, point)
            # The margin keeps rounding from selecting a row twice.
            beyond = squares > 1.001 * jnp.max(jnp.array([part[2] for part in parts]))
            parts.append(_least(rows, squares, allowed(rows) & beyond, int(count * share)))
        return jnp.concatenate([p[0] for p in parts]), jnp.concatenate([p[1] for p in parts])

    def _nearest(
        self, point: Array, count: int, allowed: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        least, mean, greatest = jnp.asarray(self.boxes, jnp.float32)
        inside = jnp.clip(point.astype(jnp.float32)[:, None], least, greatest)
        # A cell's centre tells best what it holds, but a wide cell beside the point must be seen.
        far = jnp.sqrt(_squares(inside, point)) * jnp.sqrt(_squares(mean, point))
        cells = jax.lax.top_k(-jax.lax.stop_gradient(far), min(_SEARCHED, len(far)))[1]
        rows = jnp.asarray(self.rows)[cells].ravel()
        squares = _squares(jnp.asarray(self.points, jnp.float32)[cells], point).ravel()
        return _least(rows, squares, allowed(rows), count)


def _squares(points: Array, point: Array) -> Array:
    """Give the squared distances from `point` to `points` of the shape (..., features, count)."""
    offsets = points.astype(jnp.float32) - point.astype(jnp.float32)[:, None]
    return jnp.minimum(jnp.sum(jax.lax.stop_gradient(offsets) ** 2, axis=-2), 1e38)


def _least(rows: Array, squares: Array, allowed: Array, count: int) -> tuple[Array, Array, Array]:
    """Give the nearest allowed rows, their mask (0 for padding) and largest squared distance."""
    best = jax.lax.top_k(jnp.where(allowed, -squares, -jnp.inf), min(count, len(rows)))[1]
    return jnp.maximum(rows[best], 0), 1.0 * allowed[best], jnp.max(squares[best] * allowed[best])
