"""From text as people save it to rows of text cells."""

import csv
import io
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from jkrig.common import limits
from jkrig.storage.text import decode, parse_number

_COMMENT = ("#", "//", "%", "!")
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 10**6  # Characters from which the separator is chosen
_IN_ANY_CONVENTION = re.compile(
    r"[-+\u2212]?((\d+|\d{1,3}([.,'\u2019\xa0\u202f ]\d{3})+)?[.,])?\d+([eEdD][-+]?\d+)?"
    r"|[-+\u2212]?\d{1,3}(['\u2019\xa0\u202f ]\d{3})+"
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    quoted: bool = False  # Its first cell


class Number(str):
    """A cell that a workbook holds as a number, so that no convention applies to its text."""


def text_rows(raw: bytes, path: Path, encoding: str | None) -> tuple[list[Row], str]:
    """The rows that hold anything, and the separator."""
    text = decode(raw, encoding).rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text table or an .xlsx workbook")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    cells = text.count("\n") + max(map(text.count, _SEPARATORS[:-1]))
    limits.require_within(cells, limits.TABLE_CELLS, path, "cells")
    if declared := re.match(r'"?sep=([^"\n])"?\n', text):
        return _split("\n" + text[declared.end() :], declared[1], path), declared[1]
    sample = "\n".join(text[:_SAMPLE].split("\n")[:300])
    separator = max(_SEPARATORS, key=lambda s: _plausibility(_split(sample, s), s))
    return _split(text, separator, path), separator


def _split(text: str, separator: str, path: Path | None = None) -> list[Row]:
    lines, comments = text.split("\n"), set()
    for number, line in enumerate(lines, start=1):
        # "#N/A" is a spreadsheet's error value, and its row is data.
        if line.lstrip().startswith(_COMMENT) and not re.match(r"\s*#[A-Z/0]+[!?A]", line):
            comments.add(number)
            lines[number - 1] = line.lstrip().lstrip("#/%!").replace('"', "")
    if separator == " ":
        lines = [re.sub(r"[ \t\xa0]+", " ", line).strip() for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    try:
        for cells in reader:
            number = reader.line_num
            quoted = lines[number - 1].startswith('"')
            rows.append(Row(number, [cell.strip() for cell in cells], number in comments, quoted))
    except csv.Error as error:
        if path:  # In a sample, this is only the wrong separator.
            hint = "is a quotation mark left open?"
            raise ValueError(f"{path}, line {reader.line_num}: {error}; {hint}") from None
    return [row for row in rows if any(row.cells)]


def looks_numeric(cell: str) -> bool:
    """In any convention for decimals and thousands."""
    if len(cell) > limits.CELL_LENGTH:
        return False
    return bool(_IN_ANY_CONVENTION.fullmatch(cell)) or parse_number(cell) is not None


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
