"""This module reads tables of numbers. What is ambiguous gets a message, never a guess."""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from jkrig.common import limits
from jkrig.common.names import unknown
from jkrig.problem.fidelity import FIDELITY
from jkrig.storage import layout
from jkrig.storage.cells import Row, sample, separator_of, split, tidy
from jkrig.storage.export import unescaped
from jkrig.storage.footers import without_footer
from jkrig.storage.ledger import NOTES
from jkrig.storage.numbers import decimal_mark, looks_numeric, number
from jkrig.storage.text import decode
from jkrig.storage.workbook import workbook_rows


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[str]
    lines: list[int]
    path: Path
    separator: str
    exported: bool  # In a study's export, empty text is a label like any other.

    def take(self, rows: Sequence[int]) -> "Column":
        cells, lines = [self.cells[row] for row in rows], [self.lines[row] for row in rows]
        return replace(self, cells=cells, lines=lines)

    def numbers(self, decimal: str, gaps: bool) -> Iterator[float]:
        for line, cell in zip(self.lines, self.cells, strict=True):
            # R writes NA for a gap.
            value = number(cell, decimal) if cell and cell != "NA" else np.nan
            if value is None or not (gaps or np.isfinite(value)):
                raise ValueError(
                    f"{self.path}, line {line}, column {self.name!r}: {self._fault(cell)}"
                )
            yield value

    def _fault(self, cell: str) -> str:
        if not cell:
            return "the cell is empty; fill it in or remove the row"
        if not any(map(looks_numeric, self.cells)):
            return f"the column holds text ({cell!r:.60}), where numbers are needed"
        return f"{cell!r:.60} is not a finite number"


@dataclass(frozen=True)
class Table:
    """A `Table` holds the columns of one file, or of several side by side."""

    columns: list[Column]
    has_header: bool
    decimal: str | None

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def lines(self) -> list[int]:
        return self.columns[0].lines

    @property
    def source(self) -> str:
        return " with ".join(dict.fromkeys(str(column.path) for column in self.columns))

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        """Index the columns by their normalised names, since an array may have thousands."""
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            places.setdefault(_folded(name), []).append(place)
        return places

    def index(self, name: str) -> int:
        """Find a column by its name. Case and spaces may differ if that leaves no doubt."""
        alike = self._places.get(_folded(name), [])
        matches = [place for place in alike if self.columns[place].name == name] or alike
        if len(matches) > 1:
            raise ValueError(f"{self.source} has the column {name!r} more than once")
        if matches:
            return matches[0]
        raise ValueError(f"{self.source}: {unknown('column', name, self.names)}")

    def is_numeric(self, index: int) -> bool:
        return all(
            looks_numeric(cell) for cell in self.columns[index].cells if cell not in ("", "NA")
        )

    def is_text(self, name: str) -> bool:
        return not any(map(looks_numeric, self.columns[self.index(name)].cells))

    def texts(self, name: str) -> np.ndarray:
        """Give a column of labels."""
        column = self.columns[self.index(name)]
        if "" in column.cells and not column.exported:
            line = column.lines[column.cells.index("")]
            raise ValueError(f"{column.path}, line {line}, column {name!r}: the label is missing")
        return np.array(list(map(unescaped, column.cells)), dtype=object)

    def numbers(self, names: Sequence[str], *, gaps: Collection[str] = ()) -> np.ndarray:
        """Give an array (rows, names). Columns among `gaps` may have empty or non-finite cells."""
        chosen = [self.columns[self.index(name)] for name in names]
        marks = {path: self._decimal_mark(path, chosen) for path in {c.path for c in chosen}}
        values = [
            list(c.numbers(marks[c.path], n in gaps)) for n, c in zip(names, chosen, strict=True)
        ]
        return np.reshape(values, (len(names), len(self.lines))).T

    def _decimal_mark(self, path: Path, chosen: list[Column]) -> str:
        own = [column for column in chosen if column.path == path]
        cells = [pair for column in own for pair in zip(column.lines, column.cells, strict=True)]
        return self.decimal or decimal_mark(path, own[0].separator, cells)


def _folded(name: str) -> str:
    return " ".join(tidy(name).casefold().split())


def _notes(names: Sequence[str]) -> list[int]:
    """Find an export's columns of notes. They get underscores where a variable has their name."""
    places = {name.rstrip("_"): place for place, name in enumerate(names)}
    complete = len(names) > len(NOTES) and set(NOTES) <= places.keys()
    return [places[note] for note in NOTES] if complete else []


def _is_export(text: str) -> bool:
    """Tell whether the text begins as jkrig writes a study's runs, so that nothing is in doubt."""
    rows = [row.cells for row in sample(text, ",")[:2]]
    notes = _notes(rows[0]) if rows and rows[0][0] not in layout.UNNAMED else []
    return bool(notes) and len(rows[-1]) > notes[0] and rows[-1][notes[0]].isdigit()


def _rows(path: Path, encoding: str | None, sheet: str | None) -> tuple[list[Row], str, bool]:
    """Return the rows that hold anything, the separator, and whether this is a study's export."""
    raw = limits.read_within(path, limits.TABLE_BYTES)
    if raw.startswith(b"PK\x03\x04"):
        return workbook_rows(raw, path, sheet), "", False
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old .xls workbook; save it as .xlsx or CSV")
    text = decode(raw, encoding).rstrip("\x1a")
    if re.match(r".*[\x01-\x06]", text):
        raise ValueError(f"{path} is not a text table or an .xlsx workbook, or needs --encoding")
    cells = max(map(text.count, "\r\n")) + max(map(text.count, "\t;|,"))
    limits.require_within(cells, limits.TABLE_CELLS, path, "cells")
    longest = csv.field_size_limit(limits.TABLE_BYTES)  # A run's cause may hold a solver's log.
    try:
        if _is_export(text):
            return list(split(text, ",", exact=True)), ",", True
        text = re.sub(r"\r\r?\n?", "\n", text)
        return list(split(text, separator := separator_of(text))), separator, False
    except csv.Error as error:
        raise ValueError(f"{path}, {error}") from None
    finally:
        csv.field_size_limit(longest)


def _read(path: Path, encoding: str | None, decimal: str | None, sheet: str | None) -> list[Column]:
    rows, separator, exported = _rows(path, encoding, sheet)
    header, body = (layout.of_export if exported else layout.of_table)(path, rows, separator)
    # A run has a status, which a row of totals that was added to an export lacks.
    if not exported or not body[-1].cells[_notes(rows[0].cells)[1]]:
        body = without_footer(path, body, decimal)
    names = layout.named_columns(path, header, body)
    if layout.ROW_LABELS in names.values() or not all(looks_numeric(row.cells[0]) for row in body):
        layout.warn_of_comments(path, rows, body)
    lines = [row.line for row in body]
    return [
        Column(unescaped(name), [row.cells[i] for row in body], lines, path, separator, exported)
        for i, name in names.items()
    ]


def read_tables(
    paths: Sequence[Path],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read one table from files that hold different columns, such as inputs and outputs."""
    columns: list[Column] = []
    for path in paths:
        own = _read(path, encoding, decimal, sheet)
        if columns and (count := len(own[0].lines)) != len(columns[0].lines):
            raise ValueError(
                f"{paths[0]} has {len(columns[0].lines)} rows of data, and {path} has {count}"
            )
        # Both files may carry a run's number.
        earlier = {column.name: column.cells for column in columns if column.name}
        for name in (c.name for c in own if earlier.get(c.name, c.cells) != c.cells):
            subject = "of row labels" if name == layout.ROW_LABELS else repr(name)
            raise ValueError(f"the column {subject} differs between {paths[0]} and {path}")
        columns += [column for column in own if column.name not in earlier]
    columns = [column for column in columns if column.name != layout.ROW_LABELS]
    named = [replace(c, name=c.name or f"column{i}") for i, c in enumerate(columns, start=1)]
    return Table(named, any(column.name for column in columns), decimal)


def _fidelity(table: Table) -> Column | None:
    """Give the column of fidelity levels, which an export of several has after the notes."""
    after_notes = len(table.names) - 2 in _notes(table.names)[-1:]
    return table.columns[-1] if after_notes and table.names[-1].rstrip("_") == FIDELITY else None


def fidelities_of(table: Table) -> list[str]:
    """Give the fidelity levels as they are written, with the full simulator's first."""
    cells = own.cells if (own := _fidelity(table)) else []
    return ["0", *sorted(set(cells) - {"0"})]


def simulations_of(table: Table, keep: Callable[[str], bool], level: str | None = None) -> Table:
    """Give an export's rows whose status `keep` accepts, without the notes on each run.

    With a `level` from `fidelities_of` they are of that alone, and its column goes too.
    """
    if not (notes := _notes(table.names)):
        return table
    rows = [row for row, status in enumerate(table.columns[notes[1]].cells) if keep(status)]
    columns = table.columns
    if level is not None and (own := _fidelity(table)):
        rows, columns = [row for row in rows if own.cells[row] == level], columns[:-1]
    return replace(table, columns=[c.take(rows) for i, c in enumerate(columns) if i not in notes])
