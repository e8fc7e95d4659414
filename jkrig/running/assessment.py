"""The evidence behind an answer, in plain types: its checks, validation and sensitivities."""

import numpy as np

from jkrig.estimation.sobol import sobol_indices
from jkrig.kriging.model import Model
from jkrig.kriging.validation import loo_errors
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Json
from jkrig.problem.measures import Measure
from jkrig.running.findings import Findings
from jkrig.sampling.statistics import Z_95
from jkrig.surrogate.surrogate import Surrogate

_MOST_POINTS, _MOST_MEASURES = 300, 6  # That are drawn
_SOBOL_SAMPLES = 4096


@with_float64
def assessment(findings: Findings) -> Json:
    task, answer = findings.task, findings.answer
    own: Json = {"checks": answer.checks._asdict(), "validation": [], "sensitivity": []}
    if task.kind == "minimize":
        own["constraint errors"] = answer.errors[1:].tolist()
    if task.kind == "propagate":
        own["responses"] = task.responses
    if task.kind == "pareto":
        own["logarithmic"] = findings.logarithmic().tolist()
        own["knee"] = int(findings.knee()) if len(answer.x) else None
    if answer.surrogate:
        own["validation"] = _validation(answer.surrogate)
        own["sensitivity"] = _sensitivity(findings, answer.surrogate) if answer.values.size else []
    return own


def _validation(surrogate: Surrogate) -> list[Json]:
    model, outputs = surrogate.model, []
    errors, variances = loo_errors(model)
    split = {source.output for source in surrogate.without_scatter().sources if source.role}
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
                "modes": place in split,
                "points": np.array([y, y - error, deviation])[:, rows].tolist(),
            }
        )
    return outputs


def _sensitivity(findings: Findings, surrogate: Surrogate) -> list[Json]:
    task = findings.task
    if task.kind == "propagate":
        x, model = task.space.named(findings.answer.x), Model(surrogate.model)
        if not task.space.uncertain:
            return []
        total = sobol_indices(
            model, task.problem, x=x, samples=_SOBOL_SAMPLES, seed=task.seed
        ).total
        return [
            {"of": response, "values": {name: float(own[place]) for name, own in total.items()}}
            for place, response in enumerate(task.responses[:_MOST_MEASURES])
        ]
    measures = [(i, q) for i, q in enumerate(task.quantities) if isinstance(q, Measure)]
    x = findings.answer.x[findings.knee()] if task.kind == "pareto" else findings.answer.x
    at = x if task.space.uncertain or task.is_fixed else None
    ranked = ((str(q), findings.sensitivity(i, at)) for i, q in measures[:_MOST_MEASURES])
    return [{"of": name, "values": values} for name, values in ranked if values]
