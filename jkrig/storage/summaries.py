"""Rows of totals or means at the foot of a table. Their numbers tell them, in any language."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from jkrig.storage.cells import Row, looks_numeric
from jkrig.storage.numbers import number

_MOST = 8  # Rows of them
_STATISTICS: dict[str, Callable] = {
    "totals": np.sum,
    "means": np.mean,
    "medians": np.median,
    "deviations": partial(np.std, ddof=1),
    "population deviations": np.std,
    "variances": partial(np.var, ddof=1),
    "standard errors": lambda values: np.std(values, ddof=1) / np.sqrt(len(values)),
    "lower quartiles": partial(np.quantile, q=0.25),
    "upper quartiles": partial(np.quantile, q=0.75),
    "minima": np.min,
    "maxima": np.max,
    "counts": len,
}


def _rounding(cell: str) -> float:
    """Half of its last digit."""
    match = re.fullmatch(r".*?(?:[.,](\d*))?(?:[eEdD]([-+]?\d{1,3}))?", cell, re.DOTALL)
    digits, exponent = match.groups() if match else (None, None)
    return 0.5 * 10.0 ** min(int(exponent or 0) - len(digits or ""), 300)


def _statistic(rows: list[Row], values: np.ndarray, count: int, place: int) -> str | None:
    """What a row's numbers are of the first `count` rows; "summaries" if totals and means mix."""
    possible: list[str] = []
    for index in np.flatnonzero(np.isfinite(values[place])):
        own, above = values[place, index], values[:count, index]
        if len(above := above[np.isfinite(above)]) < 2 or not np.ptp(above):
            continue
        # A summary may be of more digits than the rows show.
        shown = np.median([_rounding(row.cells[index]) for row in rows[: min(count, 20)]])
        fits = {}
        for name, statistic in _STATISTICS.items():
            slack = _rounding(rows[place].cells[index]) + shown
            # Coarse numbers, such as a factor's levels, would all be means by their rounding.
            slack = min(slack, 0.1 * above.std()) * (np.sqrt(count) if name == "totals" else 1)
            fits[name] = abs(statistic(above) - own) <= slack + 1e-9 * abs(own)
        fits["summaries"] = fits["totals"] or fits["means"]
        if not (possible := [name for name in possible or fits if fits[name]]):
            break
    return possible[0] if possible else None


def _is_labelled(row: Row, above: list[Row]) -> bool:
    """Whether it begins with a word, where the rows above have numbers or nothing."""
    place, cell = next((place, cell) for place, cell in enumerate(row.cells) if cell)
    word = cell[0].isalpha() and not looks_numeric(cell) and cell.upper() not in ("NA", "N/A")
    return word and all(looks_numeric(own) for other in above if (own := other.cells[place]))


def _pattern(label: str) -> str:
    return re.sub(r"\d+", "0", label)


def odd_labels(rows: list[Row]) -> list[Row] | None:
    """Where most rows are numbered alike, as 1, 2, 3 or run1, run2, those that are not."""
    usual, count = Counter(_pattern(row.cells[0]) for row in rows).most_common(1)[0]
    if "0" not in usual or 2 * count <= len(rows):
        return None
    return [row for row in rows if _pattern(row.cells[0]) != usual]


def summaries(rows: list[Row], decimal: str) -> tuple[int, dict[int, str]]:
    """How many rows are data, and a note by line on each that is, or may be, a summary."""
    values = np.array([[number(cell, decimal) for cell in row.cells] for row in rows], float)
    for count in range(max(len(rows) - _MOST, 2), len(rows)):
        foot, notes = rows[count:], dict[int, str]()
        for place, row in enumerate(foot, start=count):
            with np.errstate(all="ignore"):
                kind = _statistic(rows, values, count, place)
            note = f"it holds the {kind} of the rows above"
            usual, bare = kind in ("totals", "means", "summaries"), np.isfinite(values[place]).all()
            bare = bare or np.isfinite(values[place, 1:]).all() and odd_labels(rows) == []
            if _is_labelled(row, rows[:count]) and (kind or notes or len(foot) == 1):
                note = note if kind else f"its label {row.cells[0]!r:.40} is unlike those above"
            elif not (kind and notes or usual and not bare):
                # Bare numbers can be so by design: the centre of a factorial plan is its mean.
                if usual and len(foot) == 1:
                    return len(rows), {row.line: f"read as data, although {note}"}
                break
            notes[row.line] = f"left out, since {note}; move it up if it is data"
        else:
            return count, notes
    return len(rows), {}
