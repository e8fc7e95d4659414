"""This module reads measurements, and the conditions under which they were taken."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jkrig.common.entries import arrays_among, entries_of, flattened, grouped
from jkrig.common.names import unknown
from jkrig.kriging.columns import numeric
from jkrig.problem.space import InputSpace
from jkrig.questions.posterior.errors import UNKNOWN, Scatter, scatter_of
from jkrig.running.seeding import array_columns
from jkrig.storage.tables import read_tables


class Measured(NamedTuple):
    """`Measured` holds one response's measurements."""

    name: str
    values: np.ndarray  # They are as the user gave them, with NaN for a gap.
    scatter: Scatter
    has_discrepancy: bool

    @property
    def seen(self) -> np.ndarray:
        return self.values[~np.isnan(self.values)]


@dataclass(frozen=True, eq=False)
class Measurements:
    responses: tuple[Measured, ...]
    conditions: np.ndarray  # (conditions, design variables): each occurs once.
    rows: np.ndarray | None  # Each row of the measurements has this condition, if `x` has rows.

    def places(self, own: Measured, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Give each measurement's condition, and its entry in a response of this shape."""
        given = own.values.shape
        fits = given[1:] == shape or given == shape and (self.rows is None or len(self.rows) == 1)
        if not (fits or not shape and (len(given) == 2 or not given)):
            what = f"an array of the shape {shape}" if shape else "one number"
            tests = "" if self.rows is None else f" for {len(self.rows)} tests"
            raise ValueError(
                f"the simulator's {own.name!r} is {what}, but its measurements have the shape "
                f"{given}{tests}; give such a value for each test or repeat, with NaN for gaps"
            )
        places = np.flatnonzero(~np.isnan(own.values))
        conditions = (
            0 * places
            if self.rows is None
            else self.rows[places * len(self.rows) // own.values.size]
        )
        return conditions, places % int(np.prod(shape))

    @property
    def count(self) -> int:
        return sum(len(own.seen) for own in self.responses)

    @property
    def digest(self) -> str:
        parts: list = [self.conditions, self.rows]
        for own in self.responses:
            deviation, share, correlation = own.scatter
            parts += [own.values, deviation.known, share.known, correlation]
            parts.append(np.frombuffer(f"{own.scatter.words}{own.has_discrepancy}".encode(), "u1"))
        arrays = (np.asarray(own, float) for own in parts)
        return hashlib.sha256(b"".join(own.tobytes() for own in arrays)).hexdigest()


def measurements_of(
    space: InputSpace,
    measured: PyTree,
    errors: PyTree,
    x: PyTree,
    discrepancy: bool | str | Sequence[str],
) -> Measurements:
    table = _table(measured, space)
    stated = {name: table.pop(name) for name in space.design if name in table}
    if not isinstance(x, Mapping | None) and not hasattr(x, "keys"):
        raise TypeError(f"x must be a dict with the keys {list(space.design)}, not {x!r:.80}")
    given = dict(flattened({} if x is None else dict(x.items()), space.design))
    for name in stated.keys() & given.keys():
        raise ValueError(f"{name!r} stands both among the measurements and in `x`")
    conditions, rows = _conditions(space, stated | given)
    if not table:
        raise ValueError("the measurements need a column that is named as a response is")
    by_name = (
        errors
        if isinstance(errors, Mapping)
        else dict.fromkeys(table, UNKNOWN if errors is None else errors)
    )
    listed = [discrepancy] if isinstance(discrepancy, str) else discrepancy
    lacking = [*table] * bool(listed) if isinstance(listed, bool) else list(listed)
    for role, names in (("errors", by_name), ("discrepancy", lacking)):
        for name in (name for name in names if name not in table):
            raise ValueError(f"{role} has an {unknown('measured response', name, table)}")
    responses = []
    for name, column in table.items():
        values = _values(space, name, column, rows)
        scatter = scatter_of(name, by_name.get(name, UNKNOWN), values)
        responses.append(Measured(name, values, scatter, name in lacking))
    return Measurements(tuple(responses), conditions, rows)


def _table(measured: PyTree, space: InputSpace) -> dict[str, PyTree]:
    """Give the columns by name, with the design by its entries and each curve whole."""
    if isinstance(measured, str | os.PathLike):
        read = read_tables([Path(measured)])
        numbers = [name for name in read.names if not read.is_text(name)]
        measured = dict(zip(numbers, read.numbers(numbers, gaps=numbers).T, strict=True))
        measured |= {n: read.texts(n) for n in read.names if n not in numbers and n in space.design}
    if not hasattr(measured, "items"):
        raise TypeError(
            "the measurements must be a dict by response, such as {'sag': [4.1, 4.3]}, a data "
            f"frame or a table's path; not {measured!r:.80}"
        )
    table = dict(flattened({str(name): own for name, own in measured.items()}, space.design))
    for name, shape in array_columns(list(table)).items():
        if (
            name not in arrays_among(space.design)
            and set(entries := entries_of(name, shape)) <= table.keys()
        ):
            table |= grouped({own: np.asarray(table.pop(own), float) for own in entries})
    return table


def _conditions(space: InputSpace, x: dict[str, PyTree]) -> tuple[np.ndarray, np.ndarray | None]:
    columns = {name: np.asarray(own, dtype=object) for name, own in x.items()}
    shapes = {own.shape for own in columns.values() if own.ndim}
    if len(shapes) > 1 or any(len(shape) > 1 or not shape[0] for shape in shapes):
        found = {name: own.shape for name, own in columns.items()}
        raise ValueError(f"each condition needs one value, or one for each test; they have {found}")
    (shape,) = shapes or {(1,)}
    columns = {name: np.broadcast_to(own, shape) for name, own in columns.items()}
    each = ({name: own[row] for name, own in columns.items()} for row in range(shape[0]))
    vectors = np.array([space.vector(own, "x") for own in each])
    conditions, rows = np.unique(vectors, axis=0, return_inverse=True)
    return conditions if space.design else vectors, rows.ravel() if shapes else None


def conditions_of(space: InputSpace, x: PyTree) -> tuple[np.ndarray, np.ndarray | None]:
    """Give the different designs in `x`, and if it has rows each one's place among those."""
    return _conditions(space, dict(flattened(dict(x.items()), space.design)))


def _values(space: InputSpace, name: str, column: PyTree, rows: np.ndarray | None) -> np.ndarray:
    if name in (*space.groups, *space.uncertain):
        raise ValueError(
            f"{name!r} is an uncertain input. To measure it, let the simulator return it under "
            "another name; if it was set for each test, make it a design variable"
        )
    role = f"the measurements of {name!r}"
    if getattr(column, "dtype", None) == np.dtype(object):  # A data frame holds arrays as objects.
        column = [np.nan if own is None else own for own in column]
    if isinstance(column, list | tuple) and len({np.shape(own) for own in column}) > 1:
        raise ValueError(f"{role} have rows of different lengths; fill the short ones with NaN")
    values = np.array(numeric(role, column), float)
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError(f"{role} must be finite numbers, with NaN for gaps")
    if rows is not None and len(rows) > 1 and values.shape[:1] != rows.shape:
        raise ValueError(
            f"{role} have the shape {values.shape}, but there are {len(rows)} tests in `x`"
        )
    return values
