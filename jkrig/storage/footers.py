"""A footer's rows summarise a table, and must neither pass for data nor take data with them.

Last rows are left out if their labels set them apart and one holds the totals, means or extremes of
the rows above. Neither sign is enough alone: a run may have a name of its own, and the centre of a
factorial plan is its mean. Every row that shows either sign gets a warning.
"""

import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from jkrig.storage.cells import Row
from jkrig.storage.numbers import looks_numeric, number

_MOST = 8  # The longest usual footer is that of pandas' `describe`.
_CHANCE = 1e-3  # A row of data may agree with a summary this often, at most.
_SUMMARY = re.compile(r"sum|total|mean|average", re.IGNORECASE)
# This matches a word, unless it stands for a gap.
_WORD = re.compile(r"(?!(na|n/a|none|null)$)[^\W\d]", re.IGNORECASE)


def _pattern(cell: str) -> str:
    return "0" if looks_numeric(cell) else re.sub(r"\d+", "0", cell)


def _rounding(cell: str) -> float:
    """Return half of a number's last digit."""
    match = re.fullmatch(r".*?(?:[.,](\d*))?(?:[eEdD]([-+]?\d{1,3}))?", cell, re.DOTALL)
    digits, exponent = match.groups() if match else (None, None)
    return 0.5 * 10.0 ** min(int(exponent or 0) - len(digits or ""), 300)


@np.errstate(all="ignore")
def _matches(rows: list[Row], values: np.ndarray, place: int, count: int) -> list[bool]:
    """Compare one row with the totals and means of the first `count`, up to their rounding.

    The list is empty if a number is neither. Otherwise it says of each whether it is close, since
    coarse numbers, such as a factor's levels, may all round to their mean.
    """
    close = []
    for column in np.flatnonzero(np.isfinite(values[place])):
        own, above = values[place, column], values[:count, column]
        if len(above := above[np.isfinite(above)]) < 2 or not np.ptp(above):
            continue
        shown = np.median([_rounding(row.cells[column]) for row in rows[: min(count, 20)]])
        miss = min(abs(own - above.mean()), abs(own - above.sum()) / np.sqrt(count))
        if miss > shown + _rounding(rows[place].cells[column]) + 1e-9 * abs(own):
            return []
        close.append(miss <= 0.1 * above.std())
    return close


@np.errstate(all="ignore")
def _is_surely_summary(rows: list[Row], values: np.ndarray, place: int, count: int) -> bool:
    """Tell whether a row agrees with one summary to more digits than a row of data would."""
    above, own = values[:count], values[place]
    known = np.isfinite(above).sum(axis=0) > 1
    columns = [c for c in np.flatnonzero(known & np.isfinite(own)) if np.nanstd(above[:, c])]
    above, own = above[:, columns], own[columns]
    digits = [
        [_rounding(row.cells[c]) for c in columns] for row in (rows[place], *rows[:count][:20])
    ]
    slack = digits[0] + np.median(digits[1:], axis=0) + 1e-9 * np.abs(own)
    misses = [
        np.abs(own - summary(above, axis=0)) for summary in (np.nanmean, np.nanmin, np.nanmax)
    ]
    misses.append(np.abs(own - np.nansum(above, axis=0)) / np.sqrt(count))
    agrees = any(np.all(miss <= slack) for miss in misses)
    return agrees and bool(np.prod(np.minimum(slack / np.nanstd(above, axis=0), 1)) < _CHANCE)


def without_footer(path: Path, rows: list[Row], decimal: str | None) -> list[Row]:
    def warn(row: Row, note: str) -> None:
        warnings.warn(f"{path}, line {row.line}: {note}", stacklevel=1)

    # The mark is not settled until columns are chosen, so the one that reads most cells serves.
    last = [cell for row in rows[-100:] for cell in row.cells]
    mark = decimal or min(".,", key=lambda own: [number(cell, own) for cell in last].count(None))
    values = np.array([[number(cell, mark) for cell in row.cells] for row in rows], float)
    patterns = [tuple(map(_pattern, row.cells)) for row in rows]
    counts = range(max(len(rows) - _MOST, 2), len(rows))
    # Where every row has a name of its own, labels do not bound the footer: the shortest is safest.
    all_named = len(set(patterns)) == len(rows)
    for count in counts[::-1] if all_named else counts:
        labels = [row.cells[0] for row in rows[count:] if row.cells[0]]
        if len(set(labels)) < len(labels) or set(patterns[count:]) & set(patterns[:count]):
            continue
        # A word cannot be data where all rows above have a number, whatever it summarises.
        stray = _WORD.match(rows[count].cells[0]) and np.isfinite(values[:count, 0]).all()
        foot = [(rows, values, place, count) for place in range(count, len(rows))]
        labelled = not all_named or _SUMMARY.fullmatch(rows[count].cells[0])
        likely = labelled and any(any(_matches(*own)) for own in foot)
        if stray or likely or any(_is_surely_summary(*own) for own in foot):
            for row in rows[count:]:
                warn(row, "left out as totals, means or the like; move it up if it is data")
            return without_footer(path, rows[:count], decimal)
    for count in counts:
        # One number alone agrees by chance too often to tell anything, except in the last row.
        if all(close := _matches(rows, values, count, count)) and len(close) > (count < counts[-1]):
            warn(rows[count], "read as data, although it holds the totals or means of those above")
    usual, share = Counter(pattern[0] for pattern in patterns).most_common(1)[0]
    odd = [row for row, pattern in zip(rows, patterns, strict=True) if pattern[0] != usual]
    if odd and "0" in usual and 2 * share > len(rows):
        warn(odd[0], f"read as data, although {odd[0].cells[0]!r:.40} is unlike the other labels")
    return rows
