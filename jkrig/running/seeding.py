"""Existing simulations as the start of a study."""

import os
import re
import warnings
from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from jkrig.common.names import unknown
from jkrig.kriging.columns import numeric
from jkrig.kriging.data import require_finite
from jkrig.numerics.types import Columns, Floats
from jkrig.optimize.noise_checks import differing_repeats
from jkrig.problem.axes import Axis, Labelled
from jkrig.problem.fidelity import FIDELITY, costs_of
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.running.calling import Wanted, read_responses
from jkrig.storage.export import entry_names
from jkrig.storage.ledger import NOTES, OK, PENDING, Batch, Ledger, with_levels
from jkrig.storage.tables import fidelities_of, read_tables, simulations_of

_LEFT_OUT = "the cheap runs of `data` are left out, since the problem has no `cheaper`"
_ENTRY = re.compile(r"([^\[]+)((?:\[\d{1,6}\]){1,8})")

Place = str | os.PathLike
Old = Columns | Place | Sequence[Place]


def _read(paths: Sequence[Place], task: Task) -> dict[str, np.ndarray]:
    table = read_tables([Path(path) for path in paths])
    if len(fidelities_of(table)) > 1 and not task.problem.cheaper:
        warnings.warn(_LEFT_OUT, stacklevel=4)
    table = simulations_of(table, PENDING.__ne__, None if task.problem.cheaper else "0")
    arrays = _array_columns(table.names)
    named = [*task.space.inputs, *task.responses]
    needed = [e for n in named for e in (entry_names(n, arrays[n]) if n in arrays else [n])]
    if not table.has_header and not set(needed) <= set(table.names):
        raise ValueError(f"{table.source} needs a first line that names its columns: {needed}")
    taken = {table.index(name) for name in needed}
    others = [n for i, n in enumerate(table.names) if i not in taken and table.is_numeric(i)]
    labels = [name for name in needed if isinstance(task.space.axes.get(name), Labelled)]
    names = [name for name in [*needed, *others] if name not in labels]
    values = table.numbers(names, gaps=set(names) - set(task.space.inputs))
    columns = dict(zip(names, values.T, strict=True)) | {name: table.texts(name) for name in labels}
    for name, shape in arrays.items():
        if set(entries := entry_names(name, shape)) <= columns.keys() - set(named):
            columns[name] = np.column_stack(list(map(columns.pop, entries))).reshape(-1, *shape)
    return columns


def _array_columns(names: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """The shapes of arrays whose entries have a column each, as in an export."""
    last: dict[str, list[int]] = {}
    for match in filter(None, map(_ENTRY.fullmatch, names)):
        index = list(map(int, re.findall(r"\d+", match[2])))
        last[match[1]] = max(index, last.get(match[1], index))
    shapes = {name: tuple(place + 1 for place in index) for name, index in last.items()}
    return {n: shape for n, shape in shapes.items() if n not in names and prod(shape) <= len(names)}


def _numbers(name: str, column: ArrayLike, axis: Axis | None) -> Floats:
    """A number need not be one that the design allows: the run is true all the same."""
    if not isinstance(axis, Labelled):
        return numeric(f"data[{name!r}]", column)
    numbers = []
    for row, label in enumerate(np.ravel(np.asarray(column, dtype=object))):
        try:
            numbers.append(axis.number(label))
        except ValueError as error:
            raise ValueError(f"data[{name!r}] in row {row} {error}") from None
    return np.array(numbers)


def _rows(column: ArrayLike) -> np.ndarray:
    """A data frame holds arrays as objects."""
    rows = np.atleast_1d(column)
    if rows.dtype == object and len({np.shape(own) for own in rows}) == 1 and np.ndim(rows[0]):
        return np.stack(list(rows))
    return rows


def _levels(task: Task, table: Columns, count: int) -> np.ndarray:
    """From the last column that is named as in an export, which gives way to the user's names."""
    columns, cheaper = list(table.keys()), len(task.problem.cheaper)
    name = FIDELITY
    while name in (*task.space.names, *task.responses) or f"{name}_" in columns:
        name += "_"
    # Without cheap levels, only an export's column is known not to be a response.
    if name not in columns or not (cheaper or NOTES[0] in columns[: columns.index(name)]):
        return np.zeros(count, int)
    levels = np.ravel(numeric(f"data[{name!r}]", table[name]))
    if cheaper and not (len(levels) == count and np.isin(levels, range(cheaper + 1)).all()):
        raise ValueError(
            f"data[{name!r}] must be 0 for each full run, or 1 to {cheaper} for `cheaper`"
        )
    return np.asarray(levels != 0 if not cheaper else levels, int)


def seed_batch(task: Task, given: Old) -> Batch | None:
    """From a dict of columns, a data frame, an earlier `result.simulations`, or files."""
    space = task.space
    listed = given if isinstance(given, list | tuple) else [given]
    table = cast(Columns, given)
    if listed and all(isinstance(entry, Place) for entry in listed):
        table = _read(cast(list, listed), task)
    if not hasattr(table, "keys"):
        raise TypeError("data must be a dict of columns by name, a data frame, or a table's path")
    columns = list(table.keys())
    for name in (*space.inputs, *task.responses):
        if name not in columns:
            raise ValueError(f"data lacks a column: {unknown('column', name, map(str, columns))}")
    rows = {name: _rows(table[name]) for name in columns}
    lengths = {name: len(rows[name]) for name in (*space.inputs, *task.responses)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the columns of data differ in length: {lengths}")
    count = lengths[space.inputs[0]]
    keep = np.ones(count, bool)
    if "status" in columns:
        keep = np.asarray(table["status"], dtype=object) != PENDING
    if not keep.any():
        return None
    # A name that the simulator does not depend on may be absent.
    points = np.full((count, len(space.names)), np.nan)
    for index, name in enumerate(space.names):
        if name in columns:
            points[:, index] = _numbers(name, table[name], axis := space.axes.get(name))
            if axis and axis.logarithmic and np.any(points[:, index] <= 0):
                raise ValueError(f"data[{name!r}] must be positive, since its range spans decades")
        if name in space.inputs:
            require_finite(f"data[{name!r}]", points[:, index])
    levels = _levels(task, table, count)
    if not task.problem.cheaper and levels.any():
        warnings.warn(_LEFT_OUT, stacklevel=3)
        keep &= levels == 0
    skipped = {*space.names, *NOTES, *[FIDELITY] * bool(task.problem.cheaper)} - set(task.responses)
    responses = {n: own[keep] for n, own in rows.items() if n not in skipped and len(own) == count}
    points, levels = points[keep], levels[keep]
    ledger = Ledger(space.names, costs_of(task.problem.cheaper))
    # Rows at one point count as attempts of one run, so a retry that passed replaces its failure.
    # With noise each is a run of its own.
    _, firsts, places = np.unique(
        with_levels(points[:, space.columns], levels),
        axis=0,
        return_index=True,
        return_inverse=True,
    )
    originals = None if task.problem.noise else firsts[places.ravel()]
    ledger.batches.append(ledger.new_batch("seed", np.inf, with_levels(points, levels), originals))
    ledger.record(read_responses(np.arange(len(points)), responses, Wanted.of(task), stacked=True))
    every = Simulations(points, ledger.responses(), ledger.column("status") != OK)
    if note := differing_repeats(task, every[levels == 0]):
        warnings.warn(f"in `data`, {note}", stacklevel=3)
    return ledger.batches[0]
