"""Numbers in a table's cells, whose decimal mark may be a point or a comma."""

import re
from collections.abc import Iterable
from pathlib import Path

from jkrig.common.limits import CELL_LENGTH
from jkrig.storage.cells import Number, looks_numeric
from jkrig.storage.text import parse_number

# 1,234 or 1.234: a decimal in one convention and a thousand in the other.
_EITHER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"-?\d+(\.\d+)?(e[-+]?\d+)?", re.ASCII)
_OTHER = {".": ",", ",": "."}
Cells = Iterable[tuple[int, str]]  # With their lines


def number(cell: str, decimal: str) -> float | None:
    if len(cell) > CELL_LENGTH:
        return None
    if isinstance(cell, Number) or (decimal == "." and _PLAIN.fullmatch(cell)):
        return float(cell)
    group = re.escape(_OTHER[decimal])
    if grouped := re.match(
        rf"[-+\u2212]?[1-9]\d{{0,2}}([{group}'\u2019\xa0\u202f ]\d{{3}})+(?!\d)", cell
    ):
        cell = re.sub(r"[^-+\u2212\d]", "", grouped[0]) + cell[grouped.end() :]
    if decimal == "," and "." in cell:
        return None
    return parse_number(cell.replace(decimal, "."))


def _marked(cells: Cells) -> list[tuple[int, str]]:
    written = ((line, cell) for line, cell in cells if not isinstance(cell, Number))
    return [
        (n, cell) for n, cell in written if ("." in cell or "," in cell) and looks_numeric(cell)
    ]


def _evidence(cells: Cells) -> dict[str, tuple[int, str]]:
    """For each mark, a cell in which it must be the decimal one."""
    sure: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if not _EITHER.fullmatch(cell):
            last = max(".,", key=cell.rfind)
            sure.setdefault(_OTHER[last] if cell.count(last) > 1 else last, (line, cell))
    return sure


def decimal_mark(path: Path, separator: str, wanted: Cells, others: Cells) -> str:
    """From the `wanted` cells. The `others` may be labels, so they never make a mark thousands."""
    own = _marked(wanted)
    sure = _evidence(own)
    if len(sure) > 1:
        (first, point), (second, comma) = sure["."], sure[","]
        raise ValueError(
            f"{path} mixes decimal points ({point!r}, line {first}) and decimal commas "
            f"({comma!r}, line {second})"
        )
    if sure or not own:
        return next(iter(sure), ".")
    marks = {max(".,", key=cell.rfind) for _, cell in own}
    if len(marks) == 1 and marks == _evidence(_marked(others)).keys():
        return marks.pop()
    for line, cell in own:
        if "," in cell or separator == ";":
            raise ValueError(
                f"{path}, line {line}: {cell!r} may be a decimal or thousands; "
                "say which mark is the decimal one with --decimal"
            )
    return "."
