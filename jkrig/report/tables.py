"""This module gives a report's tables as text."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jkrig.common.display import as_typed, brief
from jkrig.measures.constraints import number
from jkrig.numerics.types import Json
from jkrig.problem.problem import unit_of
from jkrig.questions.spread.statistics import STATISTICS
from jkrig.running.record import Record
from jkrig.running.verdict import with_error
from jkrig.storage.ledger import PENDING, has_failed

MOST_RUNS = 5000  # A browser sorts so many in a second or two.
UNBROKEN_ROWS = 15  # A table with no more rows is printed on one page.
_NARROW = 42  # A phone's line holds about so many characters of a table.
_MOST_CAUSES, _MOST_IDS = 50, 12
_HEADINGS = "Mean", "Standard deviation", "1 % quantile", "99 % quantile"
_NOISE = {
    "random": "random: its scatter is real, and counts in every measure",
    "numerical": "numerical: its scatter is the solver's error, and measures leave it out",
    None: "none: the same inputs give the same responses",
}


class Table(NamedTuple):
    head: Sequence[str]  # It is empty if each row begins with its name.
    rows: list[list[str]]

    @classmethod
    def of(cls, head: Sequence[str], rows: Iterable[Iterable[object]]) -> "Table":
        return cls(head, [list(map(_cell, row)) for row in rows])

    @property
    def numeric(self) -> list[bool]:
        """Tell for each column whether it is aligned and sorted as numbers."""
        return [all(map(_is_number, column)) for column in zip(*self.rows, strict=True)]

    @property
    def is_broad(self) -> bool:
        """Tell whether the columns would not fit a phone, even with their words wrapped."""
        if not self.head:
            return False
        columns = zip(self.head, self.numeric, zip(*self.rows, strict=True), strict=True)
        pieces = (
            [*head.split(), *(cells if is_number else " ".join(cells).split())]
            for head, is_number, cells in columns
        )
        return sum(max(map(len, own), default=0) + 1.5 for own in pieces) > _NARROW


def _cell(value: object) -> str:
    if isinstance(value, Real) and not isinstance(value, Integral):
        return "" if np.isnan(float(value)) else f"{value:.6g}"
    return "" if value is None else str(value)


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text.partition(" ± ")[0] or 0)))
    except ValueError:
        return False


def design(record: Record) -> Table:
    shown = record.history[-1].x if record.history else {}
    return _with_units(record, ["Design variable", "Value"], shown.items())


def _limit(constraint: dict) -> str:
    relation = {1: "at most", -1: "at least", 0: "equal to"}[constraint["sign"]]
    limit = constraint["limit"]
    # A limit that was stated as a reliability index has endless digits.
    is_small = constraint["probability"] and limit < 0.5
    return f"{relation} {f'{limit:.6g}' if is_small else number(limit)}"


def _estimate(constraint: dict, value: float, error: float) -> str:
    on_limit = abs(value - constraint["limit"]) < constraint.get("slack", 0.0)
    return f"{number(constraint['limit'])}, to rounding" if on_limit else with_error(value, error)


def constraints(record: Record) -> Table:
    last = record.limited[-1]
    rows = zip(
        record.statement["constraints"], last.constraints, last.constraint_errors, strict=True
    )
    return Table.of(
        ["Constraint", "Estimate", "Must be"],
        ([own["words"], _estimate(own, value, error), _limit(own)] for own, value, error in rows),
    )


def statistics(record: Record) -> Table:
    last = record.history[-1]
    cells = np.reshape(
        list(map(with_error, np.ravel(last.fun), np.ravel(last.error))), (-1, len(STATISTICS))
    )
    rows = zip(record.assessment["responses"], cells.tolist(), strict=True)
    return _with_units(record, ["Response", *_HEADINGS], ([name, *own] for name, own in rows))


def front(record: Record) -> Table:
    last, stated = record.limited[-1], record.statement
    names = list(map(headed, (*stated["objectives"], *stated["constraints"])))
    estimates = np.hstack([last.fun, last.constraints]).T
    errors = np.hstack([last.error, last.constraint_errors]).T
    values = [map(with_error, *pair) for pair in zip(estimates, errors, strict=True)]
    numbers = range(1, len(np.asarray(last.fun)) + 1)
    columns = numbers, *last.x.values(), *values
    return Table.of(
        ["Design", *(with_unit(record, name) for name in last.x), *names],
        zip(*columns, strict=True),
    )


def question(record: Record) -> Table:
    stated = record.statement
    rows = record.question.aims(record)
    for own in stated["constraints"]:
        limit = _limit(own)
        if own["probability"] and own["sign"] == 1:
            limit += f", which is a reliability index of at least {-ndtri(own['limit']):z.4g}"
        rows.append(["Subject to", f"{own.get('written', own['words'])}: {limit}"])
    rows += [["Where", text] for text in stated.get("formulas", ())]
    others = {
        n: u
        for n, u in stated.get("units", {}).items()
        if not any(own.partition("[")[0] == n for own in stated["inputs"])
    }
    rows += [["Units", ", ".join(f"{name} in {unit}" for name, unit in others.items())]] * bool(
        others
    )
    rows += [["Simulator", stated["simulator"]], ["Its noise", _NOISE[stated["noise"]]]]
    rows += [["Cheaper", f"{name}, at a cost of {cost:g}"] for name, cost in stated["cheaper"]]
    # A study that an earlier release has stored does not name the kind.
    for first, second, value, *kind in stated["correlation"]:
        rows.append([", ".join(["Correlation", *kind]), f"{first} and {second}: {as_typed(value)}"])
    if not stated["correlation"] and len(stated["inputs"]) > len(record.design) + 1:
        rows.append(["Correlation", "none stated"])
    return Table.of([], [*rows, *stated.get("options", ())])


def program(own: Json) -> Table:
    """Tabulate how an external program is run, and how its responses are read."""
    rows = [["Command", own["command"]]]
    if own["parser"]:
        rows.append(["Its responses", f"from the Python function {own['parser']}"])
    else:
        is_json = not (own["patterns"] or own["arrays"])
        rows.append(["Output, in JSON" if is_json else "Output", own["output"]])
        rows += [[f"{name} is the last match of", text] for name, text in own["patterns"].items()]
        rows += [[f"{name} is all matches of", text] for name, text in own["arrays"].items()]
    rows += [["Time limit", f"{own['timeout']:g} s"]] if own["timeout"] else []
    return Table.of([], rows)


def inputs(record: Record) -> Table:
    rows = (
        [name, "design" if name in record.design else "uncertain", text]
        for name, text in record.statement["inputs"].items()
    )
    return _with_units(record, ["Input", "Role", "Range or distribution"], rows)


def with_unit(record: Record, name: str) -> str:
    """Give an input's or a response's name as it heads a column or an axis."""
    unit = unit_of((record.statement or {}).get("units", {}), name)
    return f"{name} ({unit})" if unit else name


def headed(quantity: Json) -> str:
    """Do the same for an objective or a constraint of the statement."""
    return quantity["symbol"] + (f" ({unit})" if (unit := quantity.get("unit")) else "")


def _with_units(record: Record, head: list[str], rows: Iterable[Sequence]) -> Table:
    """Add a column with the unit of each row's first cell, if the problem has any for them."""
    units, listed = (record.statement or {}).get("units", {}), list(rows)
    if not any(labels := [unit_of(units, row[0]) for row in listed]):
        return Table.of(head, listed)
    return Table.of([*head, "Unit"], ([*row, own] for row, own in zip(listed, labels, strict=True)))


def checks(record: Record) -> Table:
    own = record.assessment["checks"]
    names = {
        "simulations": "Simulations chosen to contradict the surrogate",
        "agreed": "Agreed with it",
        "contradicted": "Contradicted it, so that it was fitted and tested again",
        "failed": "Gave no result",
    }
    return Table.of([], ([text, own[key]] for key, text in names.items()))


def validation(record: Record) -> Table:
    def row(own: dict) -> list[object]:
        share = f"{100 * own['error'] / own['spread']:.3g}" if own["spread"] else ""
        return [own["name"], own["runs"], f"{own['error']:.3g}", share, f"{100 * own['held']:.0f}"]

    head = ["Output", "Runs", "RMS error", "% of its deviation", "% within the 95 % interval"]
    return Table.of(head, map(row, record.assessment["validation"]))


def failures(record: Record) -> Table:
    """Tabulate the failed runs by cause, with the commonest first."""
    runs = defaultdict(list)
    for run in np.flatnonzero(has_failed(record.status)).tolist():
        runs[record.status[run], record.causes[run]].append(run)
    ranked = sorted(runs.items(), key=lambda item: -len(item[1]))
    rows = [
        [len(ids), ", ".join(map(str, ids[:_MOST_IDS])) + ", …" * (len(ids) > _MOST_IDS), *cause]
        for cause, ids in ranked[:_MOST_CAUSES]
    ]
    if rest := sum(len(ids) for _, ids in ranked[_MOST_CAUSES:]):
        rows.append([rest, "", "", "other causes, as in the table of simulations"])
    return Table.of(["Count", "Runs", "Kind", "Cause"], rows)


def simulations(record: Record) -> Table:
    columns: list[tuple[str, np.ndarray]] = []
    for name, own in ((name, column[:MOST_RUNS]) for name, column in record.simulations.items()):
        entries = tuple(range(1, own.ndim))
        extremes = [
            (f"{pick.__name__}({name})", pick(own, entries)) for pick in (np.min, np.max) if entries
        ]
        columns += extremes or [(with_unit(record, name), own)]
    return Table.of(
        [name for name, _ in columns], zip(*(own.tolist() for _, own in columns), strict=True)
    )


def provenance(record: Record) -> Table:
    stated = record.statement
    settings = ", ".join(f"{name}={value}" for name, value in stated["settings"].items())
    rows = [
        ["Strategy", f"{stated['strategy']}({settings})"],
        ["Seed", stated["seed"]],
        ["Budget", "none" if stated["budget"] is None else stated["budget"]],
        *([["Retries", stated["retries"]]] if "retries" in stated else []),
        ["Simulator calls", record.calls],
    ]
    rows = [["Date", stated["date"]], *rows] if "date" in stated else rows
    if imported := np.sum(record.status != PENDING) - record.calls:
        sources = ", ".join(stated.get("sources", ())) or "the calling program"
        rows.append(["Imported runs", f"{imported}, from {sources}"])
    rows += [["The calls' cost in full runs", brief(record.cost)]] * bool(stated["cheaper"])
    return Table.of([], [*rows, *stated["versions"].items()])
