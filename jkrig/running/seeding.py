"""This module turns the user's existing simulations into the first runs of a study."""

import hashlib
import os
import re
import warnings
from collections.abc import Collection, Sequence
from math import prod
from pathlib import Path
from typing import cast

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jkrig.common.entries import entries_of, flattened
from jkrig.common.names import unknown
from jkrig.kriging.columns import numeric
from jkrig.kriging.reading import require_finite
from jkrig.learning.noise_checks import differing_repeats
from jkrig.numerics.types import Columns, Floats
from jkrig.problem.axes import Labelled
from jkrig.problem.fidelity import FIDELITY, costs_of
from jkrig.problem.simulations import Simulations, as_run_name
from jkrig.problem.task import Task
from jkrig.running.as_run import with_fields_as_run
from jkrig.running.calling import Wanted, read_responses
from jkrig.storage.ledger import INCOMPLETE, NOTES, OK, PENDING, Batch, Ledger, Outcome, with_levels
from jkrig.storage.tables import fidelities_of, read_tables, simulations_of

_LEFT_OUT = "the cheap runs of `data` are left out, since the problem has no `cheaper`"
_ENTRY = re.compile(r"([^\[]+)((?:\[\d{1,6}\]){1,8})")
_CRASHED = re.compile(r"(?i)error$|failed|crash|diverge|abort|killed|lost|timed?.?out|not.conv")

Place = str | os.PathLike
Old = Columns | Place | Sequence[Place]


def _read(paths: Sequence[Place], task: Task) -> dict[str, np.ndarray]:
    whole = read_tables([Path(path) for path in paths])
    if len(fidelities_of(whole)) > 1 and not task.problem.cheaper:
        warnings.warn(_LEFT_OUT, stacklevel=4)
    table = simulations_of(whole, PENDING.__ne__, None if task.problem.cheaper else "0")
    arrays = array_columns(table.names)
    named = [*_needed(task, arrays), *_response_columns(task)]
    needed = [e for n in named for e in (entries_of(n, arrays[n]) if n in arrays else [n])]
    if not table.has_header and not set(needed) <= set(table.names):
        raise ValueError(f"{table.source} needs a first line that names its columns: {needed}")
    taken = {table.index(name) for name in needed}
    others = [n for i, n in enumerate(table.names) if i not in taken and table.is_numeric(i)]
    given = [name for name in task.space.names if name in needed or name in table.names]
    labels = [name for name in given if isinstance(task.space.axes.get(name), Labelled)]
    names = [name for name in [*needed, *others] if name not in labels]
    values = table.numbers(names, gaps=set(names) - set(task.space.inputs))
    columns = dict(zip(names, values.T, strict=True)) | {name: table.texts(name) for name in labels}
    for name, shape in arrays.items():
        if set(entries := entries_of(name, shape)) <= columns.keys() - set(named):
            columns[name] = np.column_stack(list(map(columns.pop, entries))).reshape(-1, *shape)
    if status := _note_column(task, whole.names, "status"):
        by_line = dict(zip(whole.lines, whole.columns[whole.index(status)].cells, strict=True))
        columns[status] = np.array([by_line[line] for line in table.lines], object)
    return columns


def _needed(task: Task, arrays: Collection[str]) -> list[str]:
    """List the inputs that a run must state. A field among its `arrays` stands for its modes."""
    modes = {mode for own in task.space.expansions if own.name in arrays for mode in own.modes}
    return [name for name in task.space.inputs if name not in modes]


def _response_columns(task: Task) -> dict[str, str]:
    """Give the responses by column. An export adds underscores if an input has taken the name."""
    columns = dict[str, str]()
    for response in task.responses:
        name = response
        while name in task.space.names or name in columns:
            name += "_"
        columns[name] = response
    return columns


def _stated(task: Task, names: Sequence[str]) -> list[str]:
    """Give the inputs as a user would, with a field in the place of its modes."""
    owners = {mode: own.name for own in task.space.expansions for mode in own.modes}
    return list(dict.fromkeys(owners.get(name, name) for name in names))


def _note_column(task: Task, names: Sequence[object], note: str) -> str | None:
    """Find a note's column. An export adds underscores to it if the user has taken its name."""
    found = [name for name in names if isinstance(name, str) and name.rstrip("_") == note]
    own = [name for name in found if name not in (*task.space.names, *task.responses)]
    return max(own, key=len, default=None)


def _level_column(task: Task, names: Sequence[object]) -> str | None:
    """Find the column of fidelity levels. With no cheap ones, only an export is sure to have it."""
    name = _note_column(task, names, FIDELITY)
    if name is None or task.problem.cheaper:
        return name
    return name if _note_column(task, names[: names.index(name)], NOTES[0]) else None


def array_columns(names: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """Give the shapes of the arrays whose entries have a column each, as in an export."""
    last: dict[str, list[int]] = {}
    for match in filter(None, map(_ENTRY.fullmatch, names)):
        index = list(map(int, re.findall(r"\d+", match[2])))
        last[match[1]] = max(index, last.get(match[1], index))
    shapes = {name: tuple(place + 1 for place in index) for name, index in last.items()}
    return {n: shape for n, shape in shapes.items() if n not in names and prod(shape) <= len(names)}


def input_numbers(task: Task, name: str, column: ArrayLike, role: str) -> Floats:
    """Give an input's column as numbers. They may lie outside the design's range or steps.

    Such a run is a true result all the same.
    """
    axis, needed = task.space.axes.get(name), name in task.space.inputs
    if not isinstance(axis, Labelled):
        numbers = numeric(role, column)
        if axis and axis.logarithmic and np.any(numbers <= 0):
            raise ValueError(f"{role} must be positive, since its range spans decades")
        if needed:
            require_finite(role, numbers)
        return numbers
    places = []
    for row, label in enumerate(np.ravel(np.asarray(column, dtype=object))):
        try:
            places.append(axis.number(label))
        except ValueError as error:
            if needed:
                raise ValueError(f"{role} in row {row} {error}") from None
            places.append(np.nan)  # The simulator does not depend on this input.
    return np.array(places)


def point_of(task: Task, inputs: PyTree) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give one run's point and its fields. Inputs that the simulator ignores may be absent."""
    space = task.space
    if not hasattr(inputs, "keys"):
        raise TypeError(
            f"inputs must be a dict with the keys {_stated(task, space.inputs)}, not {inputs!r:.80}"
        )
    inputs, fields = space.expander.split(flattened(inputs, space.names))
    for name in (name for name in inputs.keys() if name not in space.names):  # noqa: SIM118
        raise ValueError(f"inputs has an {unknown('name', name, space.names)}")
    if missing := [name for name in _needed(task, fields) if name not in inputs]:
        raise ValueError(f"inputs lacks {_stated(task, missing)}")
    point = np.full(len(space.names), np.nan)
    for place, name in ((place, name) for place, name in enumerate(space.names) if name in inputs):
        if np.ndim(inputs[name]):
            raise ValueError(f"inputs[{name!r}] must be one value; add runs one at a time")
        point[place] = input_numbers(task, name, [inputs[name]], f"inputs[{name!r}]").item()
    for name, own in fields.items():
        require_finite(f"inputs[{name!r}]", own)
    return space.expander.with_modes(point[None], {n: own[None] for n, own in fields.items()})[
        0
    ], fields


def _rows(column: ArrayLike) -> np.ndarray:
    """Give a column as an array, stacking the arrays that a data frame holds as objects."""
    rows = np.atleast_1d(column)
    if rows.dtype == object and len({np.shape(own) for own in rows}) == 1 and np.ndim(rows[0]):
        return np.stack(list(rows))
    return rows


def _levels(task: Task, table: Columns, count: int) -> np.ndarray:
    """Read each run's fidelity level from the column that is named as in an export."""
    name, cheaper = _level_column(task, list(table.keys())), len(task.problem.cheaper)
    if name is None:
        return np.zeros(count, int)
    levels = np.ravel(numeric(f"data[{name!r}]", table[name]))
    if cheaper and not (len(levels) == count and np.isin(levels, range(cheaper + 1)).all()):
        raise ValueError(
            f"data[{name!r}] must be 0 for each full run, or 1 to {cheaper} for `cheaper`"
        )
    return np.asarray(levels != 0 if not cheaper else levels, int)


def sources_of(given: Old) -> list[str]:
    """Say for a report where old runs came from. A file's folder is private, but not its digest."""
    listed = given if isinstance(given, list | tuple) else [given]
    paths = [Path(own) for own in listed if isinstance(own, Place)]
    files = [
        f"{own.name} (SHA-256 {hashlib.sha256(own.read_bytes()).hexdigest()[:12]})"
        if own.is_file()
        else own.name
        for own in paths
    ]
    return files or ["a table in the calling program"]


def seed_batch(task: Task, given: Old) -> Batch | None:
    """Make the first batch from a dict of columns, a data frame, `result.simulations` or files."""
    space = task.space
    listed = given if isinstance(given, list | tuple) else [given]
    table = cast(Columns, given)
    if listed and all(isinstance(entry, Place) for entry in listed):
        table = _read(cast(list, listed), task)
    if not hasattr(table, "keys"):
        raise TypeError("data must be a dict of columns by name, a data frame, or a table's path")
    table, fields = space.expander.split(flattened(table, space.names))
    response_in = _response_columns(task)
    columns, needed = list(table.keys()), [*_needed(task, fields), *response_in]
    for name in _stated(task, [name for name in needed if name not in columns]):
        raise ValueError(f"data lacks a column: {unknown('column', name, map(str, columns))}")
    rows = {name: _rows(table[name]) for name in columns}
    lengths = {name: len((rows | fields)[name]) for name in (*needed, *fields)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the columns of data differ in length: {lengths}")
    (count,) = set(lengths.values())
    status = _note_column(task, columns, "status")
    stated = np.asarray(table[status] if status else [OK] * count, dtype=object).astype(str)
    if not (keep := stated != PENDING).any():
        return None
    # A name that the simulator does not depend on may be absent.
    points = np.full((count, len(space.names)), np.nan)
    for index, name in enumerate(space.names):
        if name in columns:
            points[:, index] = input_numbers(task, name, table[name], f"data[{name!r}]")
    points = space.expander.with_modes(points, fields)
    for name in fields.keys() & _stated(task, space.inputs):
        require_finite(
            f"data[{name!r}]", points[keep][:, len(space.design) :][:, space.groups[name]]
        )
    levels = _levels(task, table, count)
    if not task.problem.cheaper and levels.any():
        warnings.warn(_LEFT_OUT, stacklevel=3)
        keep &= levels == 0
    notes = (_note_column(task, columns, note) for note in NOTES)
    skipped = {*space.names, *notes, _level_column(task, columns)}
    responses = {
        response_in.get(name, name): own[keep]
        for name, own in rows.items()
        if name not in skipped and len(own) == count
    }
    points, levels = points[keep], levels[keep]
    outcome = read_responses(np.arange(len(points)), responses, Wanted.of(task), stacked=True)
    gaps = _gaps(outcome, stated[keep])
    outcome = outcome._replace(status=np.where(gaps, INCOMPLETE, outcome.status).tolist())
    for row, own in enumerate(stated[keep].tolist()):
        # A solver that gives up may still leave a number, such as its last iterate.
        if _CRASHED.match(own) and outcome.status[row] in (OK, INCOMPLETE):
            outcome.status[row], outcome.causes[row] = "error", f"its status in `data` is {own!r}"
    gaps &= np.array(outcome.status) == INCOMPLETE
    # Rows at one point count as attempts of one run, so a retry that passed replaces its failure.
    # With noise each is a run of its own.
    keys = np.column_stack([points[:, space.columns], levels, gaps])
    _, firsts, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    originals = None if task.problem.noise else firsts[places.ravel()]
    ledger = Ledger(space.names, costs_of(task.problem.cheaper))
    ledger.batches.append(ledger.new_batch("seed", np.inf, with_levels(points, levels), originals))
    given = {as_run_name(name): own[keep] for name, own in fields.items()}
    ledger.record(
        with_fields_as_run(
            outcome._replace(responses=outcome.responses | given), space.expander, points
        )
    )
    every = Simulations(points, ledger.responses(), ledger.column("status") != OK)
    if note := differing_repeats(task, every[levels == 0]):
        warnings.warn(f"in `data`, {note}", stacklevel=3)
    if gaps.any():
        note = f"{gaps.sum()} rows of `data` are left out, since a response has a gap in them"
        advice = "if the simulator failed there, say so in a column `status`"
        warnings.warn(f"{note}; {advice}", stacklevel=3)
    return ledger.batches[0]


def _gaps(outcome: Outcome, stated: np.ndarray) -> np.ndarray:
    """Mark the rows that lack a value, although their status does not call them failures."""
    complete = np.array(outcome.status) == OK
    lacking = [
        np.isnan(own).reshape(len(own), -1).any(axis=1) for own in outcome.responses.values()
    ]
    usual = np.isin(stated, [OK, INCOMPLETE, *stated[complete]])
    return ~complete & np.any(lacking, axis=0) & usual


def changed_seeds(task: Task, stored: Batch, given: Batch) -> str:
    """Say how the runs that a study began with differ from those given now, or give ""."""
    if stored.kind != "seed" or not np.array_equal(stored.points, given.points, equal_nan=True):
        return "its points differ"
    for row in range(len(given.points)):
        old, new = stored.responses_of(row), given.responses_of(row)
        for name in task.responses or old.keys() & new.keys():
            if not np.array_equal(old.get(name, np.nan), new.get(name, np.nan), equal_nan=True):
                return f"{name!r} differs in row {row}"
    return ""
