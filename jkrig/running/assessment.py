"""The evidence behind an answer, in plain types: its checks, validation and sensitivities."""

import numpy as np

from jkrig.kriging.validation import loo_errors
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Json
from jkrig.problem.measures import Measure
from jkrig.running.findings import Findings
from jkrig.sampling.statistics import Z_95
from jkrig.surrogate.sources import Role
from jkrig.surrogate.surrogate import Surrogate

_MOST_POINTS, _MOST_ENTRIES, _MOST_MEASURES = 300, 1000, 6  # That are drawn
_PARTS = {Role.WHOLE: None, Role.SCATTER: None, Role.COMPONENT: "components"}
_SOBOL_SAMPLES = 4096


@with_float64
def assessment(findings: Findings) -> Json:
    task, answer = findings.task, findings.answer
    own: Json = {
        "checks": answer.checks._asdict(),
        "validation": [],
        "sensitivity": [],
        "bands": [],
    }
    if task.kind == "minimize":
        own["constraint errors"] = answer.errors[1:].tolist()
    if task.kind == "propagate":
        own["responses"] = task.responses
    if task.kind == "pareto":
        own["logarithmic"] = findings.logarithmic().tolist()
        own["knee"] = int(findings.knee()) if len(answer.x) else None
    if answer.surrogate:
        own["validation"] = _validation(answer.surrogate)
    for name, bands in answer.bands.items():
        own["validation"] += _validation(bands.curve.surrogate)[:1]
        own["bands"].append({"name": name, "outline": outline(findings, name).tolist()})
    if answer.bands or answer.surrogate and answer.values.size:
        own["sensitivity"] = _sensitivity(findings)
    return own


def outline(findings: Findings, name: str) -> np.ndarray:
    """As many of an array's entries as can be drawn, with means and 1 % and 99 % quantiles."""
    mean = findings.answer.bands[name].mean
    entries = np.unique(np.linspace(0, len(mean) - 1, _MOST_ENTRIES).astype(int))
    tails = (findings.band(name, level, entries)[0] for level in (0.01, 0.99))
    return np.array([entries, mean[entries], *tails])


def _validation(surrogate: Surrogate) -> list[Json]:
    model, outputs = surrogate.model, []
    errors, variances = loo_errors(model)
    roles = dict(surrogate.sources)
    rows = np.unique(np.linspace(0, len(errors) - 1, _MOST_POINTS).astype(int))
    names = model.labels.outputs or [output.response for output in surrogate.outputs]
    for place, name in enumerate(names):
        y, error, deviation = model.y[:, place], errors[:, place], np.sqrt(variances[:, place])
        outputs.append(
            {
                "name": str(name),
                "runs": len(y),
                "error": float(np.sqrt(np.mean(error**2))),
                "spread": float(y.std()),
                "held": float(np.mean(np.abs(error) <= Z_95 * deviation)),
                "parts": _PARTS.get(roles[place], "failure modes"),
                "points": np.array([y, y - error, deviation])[:, rows].tolist(),
            }
        )
    return outputs


def _sensitivity(findings: Findings) -> list[Json]:
    task = findings.task
    if task.kind == "propagate":
        indices = findings.sobol(_SOBOL_SAMPLES) if task.space.uncertain else {}
        return [
            {"of": response, "values": {name: float(index) for name, index in own.total.items()}}
            for response, own in list(indices.items())[:_MOST_MEASURES]
        ]
    measures = [(i, q) for i, q in enumerate(task.quantities) if isinstance(q, Measure)]
    x = findings.answer.x[findings.knee()] if task.kind == "pareto" else findings.answer.x
    at = x if task.space.uncertain or task.is_fixed else None
    ranked = ((str(q), findings.sensitivity(i, at)) for i, q in measures[:_MOST_MEASURES])
    return [{"of": name, "values": values} for name, values in ranked if values]
