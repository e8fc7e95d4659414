"""Tables of numbers. What is ambiguous gets a message, never a guess."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from jkrig.common import limits
from jkrig.common.names import unknown
from jkrig.problem.fidelity import FIDELITY
from jkrig.storage.cells import Row, looks_numeric, text_rows
from jkrig.storage.layout import Layout, layout
from jkrig.storage.ledger import NOTES
from jkrig.storage.numbers import decimal_mark, number
from jkrig.storage.summaries import odd_labels, summaries
from jkrig.storage.workbook import workbook_rows


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[str]
    lines: list[int]
    path: Path
    separator: str

    def take(self, rows: Sequence[int]) -> "Column":
        cells, lines = [self.cells[row] for row in rows], [self.lines[row] for row in rows]
        return replace(self, cells=cells, lines=lines)

    def numbers(self, decimal: str, gaps: bool) -> Iterator[float]:
        for line, cell in zip(self.lines, self.cells, strict=True):
            value = number(cell, decimal) if cell and cell != "NA" else np.nan  # R's gap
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
    """From one file, or from several side by side."""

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
        """By folded name, since an array may have thousands of columns."""
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            places.setdefault(_folded(name), []).append(place)
        return places

    def index(self, name: str) -> int:
        """A column by its name; case and spaces may differ if that leaves no doubt."""
        alike = self._places.get(_folded(_clean(name)), [])
        matches = [place for place in alike if self.columns[place].name == _clean(name)] or alike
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
        """A column of labels."""
        column = self.columns[self.index(name)]
        for line in (
            line for line, cell in zip(column.lines, column.cells, strict=True) if not cell
        ):
            raise ValueError(f"{column.path}, line {line}, column {name!r}: the label is missing")
        return np.array(list(map(_unquoted, column.cells)), dtype=object)

    def numbers(self, names: Sequence[str], *, gaps: Collection[str] = ()) -> np.ndarray:
        """(rows, names). In the columns with `gaps`, an empty or non-finite cell is no error."""
        chosen = [self.columns[self.index(name)] for name in names]
        marks = {path: self._decimal_mark(path, chosen) for path in {c.path for c in chosen}}
        values = [
            list(c.numbers(marks[c.path], n in gaps)) for n, c in zip(names, chosen, strict=True)
        ]
        return np.reshape(values, (len(names), len(self.lines))).T

    def _decimal_mark(self, path: Path, chosen: list[Column]) -> str:
        own = [column for column in self.columns if column.path == path]
        wanted, every = (
            (pair for c in columns if c.path == path for pair in zip(c.lines, c.cells, strict=True))
            for columns in (chosen, own)
        )
        return self.decimal or decimal_mark(path, own[0].separator, wanted, every)


def _unquoted(text: str) -> str:
    """The apostrophe is how an export keeps text from being read as a formula."""
    return re.sub(r"^'(?=[-=+@])", "", text)


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def _clean(name: str) -> str:
    name = _unquoted(name.strip())
    return unicodedata.normalize("NFC", name.replace("\xa0", " ").replace("\u200b", ""))


def _rows(path: Path, encoding: str | None, sheet: str | None) -> tuple[list[Row], str]:
    """The rows that hold anything, and the separator ("" for a workbook)."""
    raw = limits.read_within(path, limits.TABLE_BYTES)
    if raw.startswith(b"PK\x03\x04"):
        return workbook_rows(raw, path, sheet), ""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old .xls workbook; save it as .xlsx or CSV")
    return text_rows(raw, path, encoding)


def _without_summaries(path: Path, found: Layout, decimal: str | None) -> Layout:
    # The mark is not settled until columns are chosen. Under a wrong one, no sum comes out.
    cells = [cell for row in found.body[-100:] for cell in row.cells]
    marks = [mark for mark in ".," if any(mark in cell and looks_numeric(cell) for cell in cells)]
    count, notes = min(
        (summaries(found.body, mark) for mark in ([decimal] if decimal else marks or ".")),
        key=lambda verdict: (verdict[0], not verdict[1]),
    )
    for line, note in notes.items():
        warnings.warn(f"{path}, line {line}: {note}", stacklevel=1)
    return found._replace(body=found.body[:count])


def _warn_of_doubts(path: Path, every: list[Row], body: list[Row], has_labels: bool) -> None:
    """Of the first row that may be a subtotal, and the first comment that may be data."""
    has_labels = has_labels or not any(looks_numeric(row.cells[0]) for row in body)
    if has_labels and (odd := odd_labels(body)):
        note = f"read as data, although its label {odd[0].cells[0]!r:.40} is unlike the others"
        warnings.warn(f"{path}, line {odd[0].line}: {note}", stacklevel=1)
    for row in (row for row in every if has_labels and row.comment):
        if _numeric_cells(row) == _numeric_cells(body[0]):
            note = "left out as a comment, although it is a full row"
            return warnings.warn(f"{path}, line {row.line}: {note}", stacklevel=1)
    return None


def _numeric_cells(row: Row) -> list[bool]:
    return list(map(looks_numeric, row.cells[1:]))


def read_tables(
    paths: Sequence[Path],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Several files hold different columns of the same rows, as inputs and outputs may."""
    columns: list[Column] = []
    first_labels, has_header = None, False
    for path in paths:
        every, separator = _rows(path, encoding, sheet)
        found = _without_summaries(path, layout(path, every, separator), decimal)
        names, labels, body = found.split(path)
        _warn_of_doubts(path, every, found.body, labels is not None)
        lines, has_header = [row.line for row in body], has_header or found.header is not None
        if columns and len(lines) != len(columns[0].lines):
            raise ValueError(
                f"{paths[0]} has {len(columns[0].lines)} rows of data, and {path} has {len(lines)}"
            )
        if labels and labels != (first_labels := first_labels or labels):
            raise ValueError(f"{path} labels its rows otherwise than {paths[0]} does")
        earlier = {column.name: column.cells for column in columns if column.path != path}
        for place, name in enumerate(names):
            cells = [row.cells[place] for row in body]
            own = Column(_clean(name) or f"column{len(columns) + 1}", cells, lines, path, separator)
            # Both files may carry a run's number.
            if earlier.get(own.name) != cells:
                columns.append(own)
    repeated = Counter(name for _, name in {(column.path, column.name) for column in columns})
    for name in (name for name, count in repeated.items() if count > 1):
        raise ValueError(f"the column {name!r} differs between {' and '.join(map(str, paths))}")
    return Table(columns, has_header, decimal)


def _fidelity(table: Table) -> Column | None:
    """An export of several fidelities has this one after the notes."""
    after_notes = set(NOTES) < set(table.names) and table.names[-2] == NOTES[-1]
    return table.columns[-1] if after_notes and table.names[-1].rstrip("_") == FIDELITY else None


def fidelities_of(table: Table) -> list[str]:
    """As they are written, the full simulator's first."""
    cells = own.cells if (own := _fidelity(table)) else []
    return ["0", *sorted(set(cells) - {"0"})]


def simulations_of(table: Table, keep: Callable[[str], bool], level: str | None = None) -> Table:
    """Of a study's export, the rows whose status is to `keep`, without the notes on each run.

    With a `level` from `fidelities_of` they are of that alone, and its column goes too.
    """
    if not set(NOTES) < set(table.names):
        return table
    rows = [i for i, cell in enumerate(table.columns[table.index("status")].cells) if keep(cell)]
    columns = table.columns
    if level is not None and (own := _fidelity(table)):
        rows, columns = [row for row in rows if own.cells[row] == level], columns[:-1]
    return replace(table, columns=[c.take(rows) for c in columns if c.name not in NOTES])
