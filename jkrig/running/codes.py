"""This module tabulates for a report what the design codes ask of a study's probabilities."""

from collections.abc import Iterator
from math import prod

import numpy as np
from scipy.special import ndtri

from jkrig.common.entries import by_entry
from jkrig.measures.measure import in_words, is_probability
from jkrig.numerics.types import Json
from jkrig.running.design_points import DesignPoint
from jkrig.running.findings import MOST_RANKED, Findings
from jkrig.running.over_time import RiskOverTime, event_over_time
from jkrig.running.reliability import Reliability

_MOST_POINTS, _MOST_ROWS = 6, 60
# The risk up to each time takes seconds for every thousand entries, so larger arrays go without.
_MOST_ENTRIES, _MOST_TIMES = 5000, 300


def reliabilities(findings: Findings, row: tuple[int, ...] = ()) -> list[Json]:
    """Give the tables of the first few probabilities. Only a study that has ended gets them all."""
    task, answer = findings.task, findings.answer
    places = [
        i for i, own in enumerate(task.quantities) if is_probability(own) and answer.values.size
    ]
    found = list[Json]()
    for index in places[:MOST_RANKED]:
        own, limit = Reliability(findings, index, row), task.roles[index][1]
        rows = [
            [
                "Reliability index β",
                "{:.3f}, and with 95 % from {:.3f} to {:.3f}".format(own.beta, *own.beta_interval),
            ]
        ]
        rows += [["Its limit", f"{-ndtri(limit.limit):.3f}"]] if limit else []
        tables = [{"title": "", "head": [], "rows": rows}]
        found.append({"of": in_words(task.quantities[index]), "tables": tables})
        if findings.run.ended and answer.surrogate:
            tables += _details(own, task.problem.units)
            is_small = sum(map(prod, task.shapes.values())) <= _MOST_ENTRIES
            if is_small and event_over_time(task, index) is not None:
                found[-1]["over_time"] = _outline(own.over_time())
    return found


def _outline(risk: RiskOverTime) -> list[list[float]]:
    drawn = np.unique(np.linspace(0, len(risk.times) - 1, _MOST_TIMES).astype(int))
    return np.array([risk.times, risk.probability, *risk.interval])[:, drawn].tolist()


def _details(own: Reliability, units: dict[str, str]) -> Iterator[Json]:
    for number, point in enumerate(own.design_points[:_MOST_POINTS], start=1):
        sizes = f"a probability of {point.probability:.3g} and β = {point.beta:.3f}"
        title = f"Design point {number}: {point.mode}, with {sizes}"
        head = ["Input", "Unit", "Value", "α", "Characteristic value", "Partial factor"]
        yield {"title": title, "head": head, "rows": list(_inputs(point, units))[:_MOST_ROWS]}
    rows, elasticities = list[Json](), own.elasticities
    for name, parts in own.derivatives.items():
        for key, slopes in parts.items():
            pairs = zip(
                by_entry({name: slopes}).items(), np.ravel(elasticities[name][key]), strict=True
            )
            rows += [[f"{key} of {entry}", slope, float(share)] for (entry, slope), share in pairs]
    rows = sorted(rows, key=lambda row: -abs(row[2]))[:_MOST_ROWS]
    rows = [[name, f"{slope:.3g}", f"{share:z.3g}"] for name, slope, share in rows]
    title = "How the probability moves. An elasticity is its change in per cent, for one per cent"
    yield {"title": title, "head": ["With the", "Derivative", "Elasticity"], "rows": rows}


def _inputs(point: DesignPoint, units: dict[str, str]) -> Iterator[list[str]]:
    factors = point.partial_factors()
    for name, value in point.inputs.items():
        unit, alpha = units.get(name, ""), point.alpha[name]
        if name not in factors:
            yield [
                name,
                unit,
                f"{np.min(value):.4g} to {np.max(value):.4g}",
                f"{alpha:.3f}",
                "",
                "",
            ]
            continue
        columns = map(np.ravel, (alpha, point.characteristic[name], factors[name]))
        for (entry, own), weight, usual, factor in zip(
            by_entry({name: value}).items(), *columns, strict=True
        ):
            parts = [f"{usual:.4g}", f"{factor:.3f}"] if np.isfinite(factor) else ["", ""]
            yield [entry, unit, f"{own:.4g}", f"{weight:z.3f}", *parts]
