"""Where among a file's rows the header and the data are, and which column only labels the rows."""

import re
from pathlib import Path
from statistics import mode
from typing import NamedTuple

from jkrig.common import limits
from jkrig.storage.cells import Row, looks_numeric

# What pandas and R's readr call the labels' column when they read a table and write it again
_UNNAMED = ("", "Unnamed: 0", "...1")


class Layout(NamedTuple):
    header: Row | None
    body: list[Row]  # All as wide as the header

    def split(self, path: Path) -> tuple[list[str], list[str] | None, list[Row]]:
        """The columns' names, the rows' labels if any, and the rows without those."""
        header, body, labels = self.header, self.body, None
        names = header.cells if header else [""] * len(body[0].cells)
        used = [i for i, name in enumerate(names) if name or any(row.cells[i] for row in body)]
        first = [row.cells[used[0]] for row in body]
        if header and names[used[0]] in _UNNAMED and len(used) > 1 and _are_labels(first):
            used, labels = used[1:], first
        if header and (nameless := [i + 1 for i in used if not names[i]]):
            raise ValueError(f"{path}, line {header.line}: column {nameless[0]} has no name")
        rows = [Row(row.line, [row.cells[i] for i in used]) for row in body]
        return [names[i] for i in used], labels, rows


def _are_labels(cells: list[str]) -> bool:
    """Whole numbers in any order, or words. Other numbers are data that have lost their name."""
    return all(cell.isdigit() for cell in cells) or not all(map(looks_numeric, filter(None, cells)))


def _extent(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


def layout(path: Path, every: list[Row], separator: str) -> Layout:
    rows = [row for row in every if not row.comment]
    counts = [sum(map(looks_numeric, row.cells)) for row in rows]
    if not any(counts):
        comments = ", except in comments" * any(row.comment for row in every)
        raise ValueError(f"{path} holds no rows of numbers{comments}")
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
    limits.require_within(width, limits.TABLE_COLUMNS, path, "columns")
    above, body = [row for row in every if row.line < rows[first].line], rows[first:]
    # R's write.table quotes the rows' labels, and gives their column no place in the header.
    if above and _extent(above[-1]) == width - 1 and all(row.quoted for row in body):
        above[-1] = above[-1]._replace(cells=["", *above[-1].cells])
    header = _header(path, above, width, separator)
    width = max(width, _extent(header)) if header else width
    for row in body:
        if _extent(row) > width or len(row.cells) < width:
            split = separator == "," and _extent(row) > width
            hint = "; are there decimal commas or thousands marks?" if split else ""
            raise ValueError(
                f"{path}, line {row.line}: {_extent(row)} cells where {width} are expected{hint}"
            )
    header = header and header._replace(cells=header.cells[:width])
    return Layout(header, [row._replace(cells=row.cells[:width]) for row in body])


def _header(path: Path, above: list[Row], width: int, separator: str) -> Row | None:
    plain = [row for row in above if not row.comment]
    fitting = [
        row
        for row in plain
        if _extent(row) >= width and sum(map(bool, row.cells)) >= min(width - 1, 2)
    ]
    if separator == " ":  # A title has words enough to fill any width.
        fitting = [row for row in fitting if _extent(row) == width]
    if fitting:
        units = all(re.fullmatch(r"[(\[].*[)\]]|-?", cell) for cell in fitting[-1].cells)
        if units and len(fitting) > 1:
            fitting.pop()
        elif fitting[-1] is not plain[-1]:
            raise ValueError(
                f"{path}, line {plain[-1].line}: {plain[-1].cells!s:.200} is neither names nor a "
                "full row"
            )
        elif (
            len(fitting) > 1
            and fitting[-2].line == fitting[-1].line - 1
            and width > 2
            and separator != " "
            and _extent(fitting[-2]) == _extent(fitting[-1])
        ):
            raise ValueError(
                f"{path}: lines {fitting[-2].line} and {fitting[-1].line} are both headers; "
                "remove one, or put units in brackets"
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
