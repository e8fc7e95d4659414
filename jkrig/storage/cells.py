"""This module splits text, as people save it, into rows of text cells."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

from jkrig.storage.numbers import looks_numeric

# "#N/A" is a spreadsheet's error value, and its row is data.
COMMENT = re.compile(r"\s*(?!#[A-Z/0]+[!?A])(#|//|%|!)[#/%!]* *")
_SAMPLE_CHARACTERS, _SAMPLE_ROWS = 10**6, 300


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    quoted: bool = False  # This says whether the first cell is quoted.


def tidy(cell: str) -> str:
    """Remove what a reader cannot see: blanks at the ends, and how an accent is stored."""
    return unicodedata.normalize("NFC", cell.replace("\u200b", "").strip())


def _left_open() -> str:
    raise csv.Error("the file ends within a cell")  # `csv` would make that cell of all later rows.


def split(text: str, separator: str, *, exact: bool = False) -> Iterator[Row]:
    """Yield the rows that hold anything. If `exact`, cells keep their blanks and comment signs."""
    if separator == " ":
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    lines = enumerate(io.StringIO(text, newline=""), start=1)
    for number, line in lines:
        # A quoted cell may go on over further lines, but a quote in a comment opens none.
        if (sign := COMMENT.match(line)) and not exact:
            line = line[sign.end() :].replace('"', "")
        source = chain([line], (further for _, further in lines), iter(_left_open, None))
        reader = csv.reader(source, delimiter=separator, skipinitialspace=not exact)
        try:
            cells = next(reader) if exact else list(map(tidy, next(reader)))
        except csv.Error as error:
            raise csv.Error(f"line {number}: {error}; is a quotation mark left open?") from None
        if any(map(str.strip, cells)):
            yield Row(number + reader.line_num - 1, cells, bool(sign), line.startswith('"'))


def sample(text: str, separator: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(csv.Error):  # The added quote closes a cell that is cut off, or ends the sample.
        rows.extend(islice(split(text[:_SAMPLE_CHARACTERS] + '\n"', separator), _SAMPLE_ROWS))
    return rows


def separator_of(text: str) -> str:
    """Choose the separator. `csv.Sniffer` is misled by titles, decimal commas and alignment."""
    return max("\t;|, ", key=lambda separator: _plausibility(text, separator))


def _plausibility(text: str, separator: str) -> float:
    """Measure how much of the text this separator turns into numbers in rows of one width."""
    rows = [row for row in sample(text, separator) if not row.comment]
    widths = Counter(len(row.cells) for row in rows if any(map(looks_numeric, row.cells)))
    if not widths:
        return 0.0
    width, agreeing = widths.most_common(1)[0]
    cells = [cell for row in rows for cell in row.cells if cell]
    numeric = sum(map(looks_numeric, cells)) / len(cells)
    # Tabs, semicolons and bars are never inside a number, so where they split, they are meant.
    meant = width > 1 and separator in "\t;|"
    return numeric + 0.5 * agreeing / len(rows) + meant + 0.2 * (width > 1)
