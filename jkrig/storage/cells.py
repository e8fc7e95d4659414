"""From a file as people save it to rows of text cells."""

import csv
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from jkrig.storage.text import decode, parse_number

_COMMENT = ("#", "//", "%", "!")
_SEPARATORS = ("\t", ";", "|", ",", " ")


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


def read_rows(path: Path, encoding: str | None, sheet: str | None) -> tuple[list[Row], str]:
    """The rows that hold anything, and the separator ("" for a workbook)."""
    raw = path.read_bytes()
    if raw.startswith(b"PK\x03\x04"):
        return _workbook_rows(raw, path, sheet), ""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old .xls workbook; save it as .xlsx or CSV")
    text = decode(raw, encoding).rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text table or an .xlsx workbook")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return _split("\n" + text[declared.end() :], declared[1]), declared[1]
    sample = "\n".join(text.split("\n")[:300])
    separator = max(_SEPARATORS, key=lambda s: _plausibility(_split(sample, s), s))
    return _split(text, separator), separator


def _split(text: str, separator: str) -> list[Row]:
    lines, comments = text.split("\n"), set()
    for number, line in enumerate(lines, start=1):
        # "#N/A" is a spreadsheet's error value, and its row is data.
        if line.lstrip().startswith(_COMMENT) and not re.match(r"\s*#[A-Z/0]+[!?A]", line):
            comments.add(number)
            lines[number - 1] = line.lstrip().lstrip("#/%!").replace('"', "")
    if separator == " ":
        lines = [re.sub(r"[ \t\xa0]+", " ", line).strip() for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True)
    try:
        rows = [
            Row(reader.line_num, [c.strip() for c in cells], reader.line_num in comments)
            for cells in reader
        ]
    except csv.Error as error:
        raise ValueError(
            f"line {reader.line_num}: {error}; is a quotation mark left open?"
        ) from None
    return [row for row in rows if any(row.cells)]


def looks_numeric(cell: str) -> bool:
    """In any convention for decimals and thousands."""
    return parse_number(cell) is not None or bool(
        re.fullmatch(
            r"[-+\u2212]?(\d+|\d{1,3}([.,'\u2019\xa0\u202f ]\d{3})+)?[.,]?\d+([eEdD][-+]?\d+)?",
            cell,
        )
    )


def _plausibility(rows: list[Row], separator: str) -> float:
    """How much of the text this separator turns into numbers in rows of one width."""
    rows = [row for row in rows if not row.comment]
    widths = Counter(len(row.cells) for row in rows if any(map(looks_numeric, row.cells)))
    if not widths:
        return 0.0
    width, agreeing = widths.most_common(1)[0]
    cells = [cell for row in rows for cell in row.cells if cell]
    numeric = sum(map(looks_numeric, cells)) / len(cells)
    # Tabs, semicolons and bars are never inside a number, so where they split, they are meant.
    meant = width > 1 and separator in "\t;|"
    return numeric + 0.5 * agreeing / len(rows) + meant + 0.2 * (width > 1)


def _workbook_rows(raw: bytes, path: Path, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, ValueError) as error:
        raise ValueError(f"{path} is not a readable .xlsx workbook: {error}") from None
    sheets = {}
    for page in book.worksheets:
        rows = [
            Row(number, ["" if cell is None else str(cell).strip() for cell in cells])
            for number, cells in enumerate(page.iter_rows(values_only=True), start=1)
        ]
        sheets[page.title] = [
            r._replace(comment=r.cells[0].startswith("# ")) for r in rows if any(r.cells)
        ]
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}, only {list(sheets)}")
    tables = [
        name
        for name, rows in sheets.items()
        if any(looks_numeric(c) for r in rows for c in r.cells)
    ]
    if sheet is None and len(tables) > 1:
        raise ValueError(f"{path} has numbers on the sheets {tables}; choose one with --sheet")
    return sheets[sheet or tables[0]] if sheet or tables else []
