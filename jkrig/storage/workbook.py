"""This module reads the cells of an .xlsx workbook."""

import io
import re
import warnings
import zipfile
from pathlib import Path

from jaxtyping import PyTree

from jkrig.common import limits
from jkrig.storage.cells import Row, tidy
from jkrig.storage.numbers import Number, looks_numeric

_SHEET_ROWS = 2**20  # This is Excel's own limit.
# This matches a formula with no computed value. One whose value is empty text has t="str".
_NO_VALUE = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>(?:[^<]*</f>)?(?:<v ?/>|<v></v>)?</c>'
)


def workbook_rows(raw: bytes, path: Path, sheet: str | None) -> list[Row]:
    sheets = _sheets(raw, path, sheet)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}, only {list(sheets)}")
    tables = [
        name
        for name, rows in sheets.items()
        if any(looks_numeric(cell) for row in rows for cell in row.cells)
    ]
    if sheet is None and len(tables) > 1:
        raise ValueError(f"{path} has numbers on the sheets {tables}; choose one with --sheet")
    return sheets[sheet or tables[0]] if sheet or tables else []


def _sheets(raw: bytes, path: Path, only: str | None) -> dict[str, list[Row]]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        unpacked = sum(entry.file_size for entry in archive.infolist())
        limits.require_within(unpacked, limits.TABLE_BYTES, "unpacked, it", "bytes")
        pages = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        if formula := next(filter(None, map(_NO_VALUE.search, pages)), None):
            warnings.warn(
                f"{path}: formulas such as that in {formula[1].decode()} have no stored value, and "
                "read as empty; open the workbook in a spreadsheet and save it",
                stacklevel=1,
            )
        with warnings.catch_warnings():  # openpyxl's warnings are about styles and extensions.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True, read_only=True)
            return {p.title: _rows(p) if only in (None, p.title) else [] for p in book.worksheets}
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise ValueError(f"{path} is not a readable .xlsx workbook: {cause}") from None


def _rows(page: PyTree) -> list[Row]:
    page.reset_dimensions()  # The stated extent counts cells that are only formatted.
    rows, seen = [], 0
    for number, values in enumerate(page.iter_rows(values_only=True), start=1):
        limits.require_within(number, _SHEET_ROWS, "a sheet", "rows")
        if not values:
            continue
        limits.require_within(seen := seen + len(values), limits.TABLE_CELLS, "a sheet", "cells")
        cells = list(map(_cell, values))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells, cells[0].startswith("# ")))
    width = max((len(row.cells) for row in rows), default=0)
    limits.require_within(width * len(rows), limits.TABLE_CELLS, "a sheet", "cells")
    return [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Number(repr(value))
    return "" if value is None else tidy(str(value))
