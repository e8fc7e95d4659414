"""A point holds a field as its modes, while users and simulators see its values.

This module goes from one to the other, at the edges of a study.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.common.entries import entries_of, flattened, grouped
from jkrig.numerics.precision import call_in_float64
from jkrig.numerics.tiles import in_chunks
from jkrig.problem.simulations import derivative_name
from jkrig.sampling.joint.expansions import Expansion

_NUMBERS = 2**18  # A chunk of rows holds about so many of an array's entries.


class Expander(NamedTuple):
    names: tuple[str, ...]  # These are the entries of a point.
    expansions: tuple[Expansion, ...]

    def _each(
        self, function: PyTree, own: Expansion, points: np.ndarray, *more: np.ndarray
    ) -> PyTree:
        size = int(np.clip(_NUMBERS // np.prod(own.shape), 1, 8 if len(points) < 64 else 1024))
        call = partial(call_in_float64, _by_row, own, each=function, names=own.reads)
        taken = points[:, [self.names.index(name) for name in own.reads]]
        return in_chunks(call, taken, *more, size=size)

    def arrays(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Give each array at the points, with the shape (points, ...)."""
        return {
            own.name: self._each(_array, own, points) if len(points) else np.empty((0, *own.shape))
            for own in self.expansions
        }

    def whole(self, named: Mapping[str, PyTree], points: np.ndarray) -> dict[str, PyTree]:
        """Put each array in the place of its entries or modes, for many points or for one."""
        arrays = self.arrays(np.atleast_2d(points))
        owners = {own.group: own.name for own in self.expansions}
        whole = {}
        for name, value in grouped(named).items():
            if name in owners:
                value = arrays[name := owners[name]][slice(None) if points.ndim > 1 else 0]
            whole[name] = value
        return whole

    def split(self, table: PyTree) -> tuple[PyTree, dict[str, np.ndarray]]:
        """Take the arrays out of a table, where they may stand whole or by their entries."""
        if not self.expansions:
            return table, {}
        rest, arrays = {name: table[name] for name in table.keys()}, {}  # noqa: SIM118
        for own in self.expansions:
            if own.name in rest:
                value = rest.pop(own.name)
                arrays[own.name] = np.array(list(value) if np.iterable(value) else value, float)
            elif own.name + "[0]" * len(own.shape) in rest:
                entries = entries_of(own.name, own.shape)
                if missing := [name for name in entries if name not in rest]:
                    raise ValueError(f"{own.name!r} lacks the entry {missing[0]!r}")
                arrays |= grouped({name: np.asarray(rest.pop(name), float) for name in entries})
            if (
                own.name in arrays
                and (shape := arrays[own.name].shape)[-len(own.shape) :] != own.shape
            ):
                raise ValueError(f"{own.name!r} must have the shape {own.shape}, not {shape}")
        return rest, arrays

    def with_modes(
        self, points: np.ndarray, arrays: Mapping[str, np.ndarray], *, strict: bool = True
    ) -> np.ndarray:
        """Give the points with the modes of these arrays, where their own do not give them.

        If `strict`, it refuses an array that the modes would misrepresent.
        """
        points = points.copy()
        for own in (own for own in self.expansions if own.name in arrays):
            given, places = arrays[own.name], [*map(self.names.index, own.modes)]
            if given.shape != (len(points), *own.shape):
                raise ValueError(f"{own.name!r} must have the shape {own.shape} in each run")
            axes = tuple(range(1, given.ndim))
            agrees = np.isclose(self._each(_array, own, points), given, rtol=1e-9, atol=0).all(axes)
            rows = np.flatnonzero(~agrees & ~np.isnan(given).all(axes))
            if not len(rows):
                continue
            modes, is_fair = self._each(_projected, own, points[rows], given[rows])
            for row in rows[~is_fair][:strict]:
                raise ValueError(
                    f"{own.name!r}{f' in row {row}' * (len(points) > 1)} is no draw of its law, or "
                    f"is far from what its {len(places)} modes can give; leave that run out, "
                    "check its unit, or keep more modes"
                )
            # A resumed study compares its `data`, on a machine whose rounding may differ.
            points[rows[:, None], places] = modes.round(12)
        return points

    def with_slopes(self, slopes: PyTree, points: np.ndarray) -> dict[str, PyTree]:
        """Name derivatives by the entries of a point, with the chain rule for those of fields."""
        named: dict[str, PyTree] = {}
        for response, row in slopes.items():
            row, arrays = self.split(row)
            row = dict(flattened(row, self.names))
            for own in self.expansions:
                others = [name for name in own.reads if name not in own.modes]
                if own.name not in arrays:  # Those that move the array then lack a part.
                    row = {name: value for name, value in row.items() if name not in others}
                    continue
                slope = np.broadcast_to(arrays[own.name], (len(points), *own.shape))
                for name, part in self._each(_pulled_back, own, points, slope).items():
                    if name in own.modes or name in others and name in row:
                        row[name] = row.get(name, 0) + part
            named |= {derivative_name(response, name): value for name, value in row.items()}
        return named


def _by_row(own: Expansion, *columns: Array, each: PyTree, names: Sequence[str]) -> PyTree:
    def one(point: Array, *more: Array) -> PyTree:
        return each(own, dict(zip(names, point, strict=True)), *more)

    return jax.vmap(one)(*columns)


def _array(own: Expansion, named: dict[str, Array]) -> Array:
    return own.array(named)


def _projected(own: Expansion, named: dict[str, Array], array: Array) -> tuple[Array, Array]:
    return own.projected(array, named)


def _pulled_back(own: Expansion, named: dict[str, Array], slope: Array) -> dict[str, Array]:
    return jax.vjp(own.array, named)[1](slope)[0]
