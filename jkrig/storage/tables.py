"""Tables of numbers. What is ambiguous gets a message, never a guess."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import mode

import numpy as np

from jkrig.common.names import unknown
from jkrig.storage.cells import Row, looks_numeric, read_rows
from jkrig.storage.ledger import NOTES
from jkrig.storage.text import parse_number

# 1,234 or 1.234: a decimal in one convention and a thousand in the other.
_EITHER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    has_header: bool
    rows: list[Row]
    separator: str
    decimal: str | None

    def index(self, name: str) -> int:
        """A column by its name; case and spaces may differ if that leaves no doubt."""
        for same in (lambda text: text, lambda text: " ".join(text.casefold().split())):
            matches = [i for i, own in enumerate(self.names) if same(own) == same(_clean(name))]
            if len(matches) > 1:
                raise ValueError(f"{self.path} has the column {name!r} more than once")
            if matches:
                return matches[0]
        raise ValueError(f"{self.path}: {unknown('column', name, self.names)}")

    def numbers(self, names: Sequence[str], *, gaps: bool = False) -> np.ndarray:
        """(rows, names). With `gaps`, an empty or non-finite cell is NaN and not an error."""
        indices = [self.index(name) for name in names]
        decimal = self.decimal or self._decimal_mark()
        values = np.empty((len(self.rows), len(indices)))
        for i, row in enumerate(self.rows):
            for j, index in enumerate(indices):
                cell = row.cells[index]
                value = _number(cell, decimal) if cell else np.nan
                if value is None or not (gaps or np.isfinite(value)):
                    raise ValueError(self._complaint(row, index))
                values[i, j] = value
        return values

    def _complaint(self, row: Row, index: int) -> str:
        cell, name = row.cells[index], self.names[index]
        where = f"{self.path}, line {row.line}, column {name!r}"
        if not cell:
            return f"{where}: the cell is empty; fill it in or remove the row"
        if not any(looks_numeric(other.cells[index]) for other in self.rows):
            return f"{where}: the column holds text ({cell!r}); leave it out with --inputs"
        return f"{where}: {cell!r} is not a finite number"

    def _decimal_mark(self) -> str:
        cells = [(row.line, cell) for row in self.rows for cell in row.cells if looks_numeric(cell)]
        sure: dict[str, tuple[int, str]] = {}
        for line, cell in cells:
            marks = re.findall("[.,]", cell)
            if marks and not _EITHER.fullmatch(cell):
                grouped = marks.count(marks[-1]) > 1
                decimal = {".": ",", ",": "."}[marks[-1]] if grouped else marks[-1]
                sure.setdefault(decimal, (line, cell))
        if len(sure) > 1:
            (first, point), (second, comma) = sure["."], sure[","]
            raise ValueError(
                f"{self.path} mixes decimal points ({point!r}, line {first}) and decimal commas "
                f"({comma!r}, line {second})"
            )
        if sure:
            return next(iter(sure))
        for line, cell in cells:
            if "," in cell or ("." in cell and self.separator == ";"):
                raise ValueError(
                    f"{self.path}, line {line}: {cell!r} may be a decimal or thousands; "
                    "say which mark is the decimal one with --decimal"
                )
        return "."


def _number(cell: str, decimal: str) -> float | None:
    group = "," if decimal == "." else r"\."
    if grouped := re.match(
        rf"[-+\u2212]?[1-9]\d{{0,2}}([{group}'\u2019\xa0\u202f ]\d{{3}})+(?!\d)", cell
    ):
        cell = re.sub(r"[^-+\u2212\d]", "", grouped[0]) + cell[grouped.end() :]
    if decimal == "," and "." in cell:
        return None
    return parse_number(cell.replace(decimal, "."))


def _clean(name: str) -> str:
    # The apostrophe is how an export keeps a name from being read as a formula.
    name = re.sub(r"^'(?=[-=+@])", "", name.strip())
    return unicodedata.normalize("NFC", name.replace("\xa0", " ").replace("\u200b", ""))


def _extent(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


def read_table(
    path: Path, *, encoding: str | None = None, decimal: str | None = None, sheet: str | None = None
) -> Table:
    every, separator = read_rows(path, encoding, sheet)
    rows = [row for row in every if not row.comment]
    counts = [sum(map(looks_numeric, row.cells)) for row in rows]
    if not any(counts):
        raise ValueError(f"{path} holds no rows of numbers")
    usual = mode(count for count in counts if count)
    width = mode(_extent(row) for row, count in zip(rows, counts, strict=True) if count == usual)
    first = counts.index(usual)
    # Rows just above with a gap or a stray word are data too, and must be named, not skipped.
    while (
        first
        and counts[first - 1]
        and 2 * counts[first - 1] >= usual
        and len(rows[first - 1].cells) >= width
    ):
        first -= 1
    header = _header(path, [row for row in every if row.line < rows[first].line], width, separator)
    body = rows[first:]
    width = max(width, _extent(header)) if header else width
    for row in body:
        if _extent(row) > width or len(row.cells) < width:
            split = separator == "," and _extent(row) > width
            hint = "; are there decimal commas or thousands marks?" if split else ""
            raise ValueError(
                f"{path}, line {row.line}: {_extent(row)} cells where {width} are expected{hint}"
            )
    labels = header.cells if header else [""] * width
    used = [i for i in range(width) if labels[i] or any(row.cells[i] for row in body)]
    if header and not labels[used[0]] and _counts_rows([row.cells[used[0]] for row in body]):
        used = used[1:]  # A data frame's index
    if header and (nameless := [i + 1 for i in used if not labels[i]]):
        raise ValueError(f"{path}, line {header.line}: column {nameless[0]} has no name")
    names = [_clean(labels[i]) if header else f"column{n}" for n, i in enumerate(used, start=1)]
    body = [Row(row.line, [row.cells[i] for i in used]) for row in body]
    return Table(path, names, header is not None, body, separator, decimal)


def simulations_of(table: Table, keep: Callable[[str], bool]) -> Table:
    """Of a study's export, the rows whose status is to `keep`, without the notes on each run."""
    if not set(NOTES) <= set(table.names):
        return table
    status = table.index("status")
    kept = [index for index, name in enumerate(table.names) if name not in NOTES]
    rows = [row for row in table.rows if keep(row.cells[status])]
    rows = [Row(row.line, [row.cells[index] for index in kept]) for row in rows]
    return replace(table, names=[table.names[index] for index in kept], rows=rows)


def _counts_rows(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _header(path: Path, above: list[Row], width: int, separator: str) -> Row | None:
    plain = [row for row in above if not row.comment]
    fitting = [
        row
        for row in plain
        if _extent(row) >= width and (sum(map(bool, row.cells)) > 1 or width == 1)
    ]
    if separator == " ":  # A title has words enough to fill any width.
        fitting = [row for row in fitting if _extent(row) == width]
    if fitting:
        units = all(re.fullmatch(r"[(\[].*[)\]]|-?", cell) for cell in fitting[-1].cells)
        if units and len(fitting) > 1:
            fitting.pop()
        elif fitting[-1] is not plain[-1]:
            raise ValueError(
                f"{path}, line {plain[-1].line}: {plain[-1].cells} is neither names nor a full row"
            )
        elif (
            len(fitting) > 1
            and fitting[-2].line == fitting[-1].line - 1
            and width > 2
            and separator != " "
            and _extent(fitting[-2]) == _extent(fitting[-1])
        ):
            raise ValueError(
                f"{path}: lines {fitting[-2].line} and {fitting[-1].line} are both headers"
            )
        return fitting[-1]
    if plain and (separator == " " or sum(map(bool, plain[-1].cells)) > 1):
        hint = "; are there decimal commas, or spaces in names?" if separator in ", " else ""
        raise ValueError(
            f"{path}, line {plain[-1].line}: {_extent(plain[-1])} names for {width} columns{hint}"
        )
    # NumPy and gnuplot put the header in a comment.
    commented = above and above[-1].comment and _extent(above[-1]) == width
    return above[-1] if commented and not any(map(looks_numeric, above[-1].cells)) else None
