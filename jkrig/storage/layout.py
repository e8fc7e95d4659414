"""This module finds a file's header, its rows of data, and columns that only label the rows."""

import re
import warnings
from pathlib import Path
from statistics import mode

from jkrig.common import limits
from jkrig.storage.cells import COMMENT, Row
from jkrig.storage.numbers import looks_numeric

# These are what pandas and R's readr call the labels' column when they write a table again.
UNNAMED = ("", "Unnamed: 0", "...1")
ROW_LABELS = "\0"  # No cell holds this name, which `named_columns` gives to the rows' labels.
_SI = r"[nµμumckMG]?(m|g|s|N|Nm|Pa|Hz|J|W|V|A|K|rad|bar)"
_UNIT = rf"(({_SI}|deg|rpm|min|h|in|ft|lbf?|[pk]si|°[CF]?|%|1)(\^?-?[1-4²³])?([/*· ]|$)){{1,4}}"
_DESCRIPTION = re.compile(rf"[-=]*|[(\[].*[)\]]|{_UNIT}|(?i:units?|type|data|float|int|string)")


def _extent(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


def of_table(path: Path, every: list[Row], separator: str) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows of data, which are all as wide."""
    rows = [row for row in every if not row.comment]
    counts = [sum(map(looks_numeric, row.cells)) for row in rows]
    if not any(counts):
        comments = ", except in comments" * any(row.comment for row in every)
        raise ValueError(f"{path} holds no rows of numbers{comments}")
    usual = mode(count for count in counts if count)
    width = mode(_extent(row) for row, count in zip(rows, counts, strict=True) if count == usual)
    first = counts.index(usual)
    # Rows just above with a gap or a stray word are data too, and must be named, not skipped.
    while first and 2 * counts[first - 1] >= usual and len(rows[first - 1].cells) >= width:
        first -= 1
    limits.require_within(width, limits.TABLE_COLUMNS, path, "columns")
    above, body = [row for row in every if row.line < rows[first].line], rows[first:]
    # R's write.table quotes the rows' labels, and gives their column no place in the header.
    if above and _extent(above[-1]) == width - 1 and all(row.quoted for row in body):
        above[-1] = above[-1]._replace(cells=["", *above[-1].cells])
    header = _header(path, above, width, separator)
    width = max(width, _extent(header)) if header else width
    return header, _of_width(path, body, width, separator)


def of_export(path: Path, every: list[Row], separator: str) -> tuple[Row, list[Row]]:
    """Return an export's header and runs. Its labels may begin as comments do, as "#8" does."""
    header, *rows = every
    usual = {looks_numeric(row.cells[0]) or row.cells[0] for row in rows if not row.comment}

    def is_run(row: Row) -> bool:
        bare = COMMENT.sub("", row.cells[0], count=1)
        return len(row.cells) == len(header.cells) and (looks_numeric(bare) or bare) not in usual

    runs = [row for row in rows if not row.comment or is_run(row)]
    return header, _of_width(path, runs, len(header.cells), separator)


def warn_of_comments(path: Path, every: list[Row], body: list[Row]) -> None:
    """Name the first comment that may be a row whose label begins with a comment's sign."""
    numeric, read = list(map(looks_numeric, body[0].cells[1:])), {row.line for row in body}
    skipped = (row for row in every if row.comment and row.line not in read)
    full = [row for row in skipped if list(map(looks_numeric, row.cells[1:])) == numeric]
    if full and any(numeric):
        note = "left out as a comment, although it is a full row; if it is data, quote its label"
        warnings.warn(f"{path}, line {full[0].line}: {note}", stacklevel=1)


def _of_width(path: Path, rows: list[Row], width: int, separator: str) -> list[Row]:
    for row in rows:
        if (long := _extent(row) > width) or len(row.cells) < width:
            hint = "; are there decimal commas or thousands marks?" * (long and separator == ",")
            raise ValueError(
                f"{path}, line {row.line}: {_extent(row)} cells where {width} are expected{hint}"
            )
    return [row._replace(cells=row.cells[:width]) for row in rows]


def _header(path: Path, above: list[Row], width: int, separator: str) -> Row | None:
    def fits(row: Row) -> bool:
        if row.comment:  # NumPy, gnuplot and Dakota put the header in a comment.
            return _extent(row) == width and not any(map(looks_numeric, row.cells))
        if separator == " ":  # A title has words enough to fill any width.
            return _extent(row) == width
        return _extent(row) >= width and sum(map(bool, row.cells)) >= min(width - 1, 2)

    plain = [row for row in above if not row.comment]
    if not (header := next(filter(fits, [*plain[::-1], *above[-1:]]), None)):
        # A title has one cell, unless spaces split it.
        if plain and (separator == " " or sum(map(bool, plain[-1].cells)) > 1):
            hint = "; are there decimal commas, or spaces in names?" * (separator in (",", " "))
            found = f"{_extent(plain[-1])} names for {width} columns"
            raise ValueError(f"{path}, line {plain[-1].line}: {found}{hint}")
        return None
    for row in filter(fits, above[::-1]):
        if _continues(row, header, may_be_title=row.comment or separator == " " or width < 3):
            header = row
    for row in (row for row in plain if row.line > header.line and not _are_units(row)):
        place = f"{path}, line {row.line}"
        if any(map(looks_numeric, row.cells)):
            raise ValueError(f"{place}: {row.cells!s:.200} is neither names nor a full row")
        warnings.warn(f"{place}: left out as a second header, since it has no number", stacklevel=1)
    return header


def _are_units(row: Row) -> bool:
    return all(map(_DESCRIPTION.fullmatch, row.cells))


def _continues(upper: Row, lower: Row, *, may_be_title: bool) -> bool:
    """Tell whether `upper` has the names, which differ, and `lower` only describes them."""
    if upper.line != lower.line - 1 or _extent(upper) > len(lower.cells):
        return False
    if _are_units(upper):
        return _are_units(lower)
    # The first cell counts even if it is empty, as it is above the rows' labels.
    above, below = (len({row.cells[0], *filter(None, row.cells)}) for row in (upper, lower))
    return above > below if may_be_title and not _are_units(lower) else above >= below


def named_columns(path: Path, header: Row | None, body: list[Row]) -> dict[int, str]:
    """Return the names of the columns in use by their places. Without a header they are empty."""
    cells = header.cells[: len(body[0].cells)] if header else [""] * len(body[0].cells)
    names = {i: name for i, name in enumerate(cells) if name or any(row.cells[i] for row in body)}
    if not header:
        return names
    labels = [row.cells[min(names)] for row in body]
    # Labels are whole numbers in any order, or words. Other numbers are data without a name.
    plausible = all(map(str.isdigit, labels)) or not all(map(looks_numeric, filter(None, labels)))
    dakota = header.comment and cells[0] in ("eval_id", "mcmc_id")
    if plausible and len(names) > 1 and (dakota or names[min(names)] in UNNAMED):
        names[min(names)] = ROW_LABELS
    if nameless := [place + 1 for place, name in names.items() if not name]:
        raise ValueError(f"{path}, line {header.line}: column {nameless[0]} has no name")
    return {i: name for i, name in names.items() if not (dakota and (i, name) == (1, "interface"))}
