"""This module reads the numbers in a table's cells, whose decimal mark is a point or a comma."""

import re
from itertools import product
from pathlib import Path

from jkrig.common.limits import CELL_LENGTH
from jkrig.storage.text import parse_number

_EITHER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
# Most cells match this, and skip the slower checks.
_PLAIN = re.compile(r"-?\d+([.,]\d+)?(e[-+]?\d+)?", re.ASCII)
_OTHER = {".": ",", ",": "."}


class Number(str):
    """A `Number` is a cell that a workbook holds as a number, so its decimal mark is certain."""


def number(cell: str, decimal: str) -> float | None:
    if len(cell) > CELL_LENGTH:
        return None
    if isinstance(cell, Number) or (_OTHER[decimal] not in cell and _PLAIN.fullmatch(cell)):
        return float(cell.replace(",", "."))
    group = re.escape(_OTHER[decimal])
    if grouped := re.match(
        rf"[-+\u2212]?[1-9]\d{{0,2}}([{group}'\u2019\xa0\u202f ]\d{{3}})+(?!\d)", cell
    ):
        cell = re.sub(r"[^-+\u2212\d]", "", grouped[0]) + cell[grouped.end() :]
    if decimal == "," and "." in cell:
        return None
    return parse_number(cell.replace(decimal, "."))


def looks_numeric(cell: str) -> bool:
    likelier, other = (",", ".") if "," in cell else (".", ",")
    return number(cell, likelier) is not None or number(cell, other) is not None


def decimal_mark(path: Path, separator: str, cells: list[tuple[int, str]]) -> str:
    """Tell the mark from cells, given with their lines, that are numbers under one mark only."""
    cells = [(line, cell) for line, cell in cells if not isinstance(cell, Number)]
    sure: dict[str, str] = {}
    for (mark, other), (line, cell) in product(_OTHER.items(), cells):
        if mark not in sure and number(cell, other) is None and number(cell, mark) is not None:
            sure[mark] = f"{cell!r}, line {line}"
    if len(sure) > 1:
        raise ValueError(f"{path} mixes decimal points ({sure['.']}) and commas ({sure[',']})")
    if sure:
        return next(iter(sure))
    for line, cell in cells:
        # 1,234 may be either, and so may 1.234 where semicolons hint at decimal commas.
        if ("," in cell or separator == ";") and _EITHER.fullmatch(cell):
            raise ValueError(
                f"{path}, line {line}: {cell!r} may be a decimal or thousands; "
                "say which mark is the decimal one with --decimal"
            )
    return "."
