"""An assessment holds an answer's checks, validation and sensitivities, in plain types."""

from typing import cast

import numpy as np

from jkrig.kriging.validation import loo_errors
from jkrig.measures.prediction import Role
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Json
from jkrig.running.findings import Findings
from jkrig.running.question import Question
from jkrig.sampling.statistics import Z_95
from jkrig.surrogate.surrogate import Surrogate

_MOST_POINTS = 300  # A validation chart draws at most this many points.
_PARTS = {Role.WHOLE: None, Role.SCATTER: None, Role.COMPONENT: "components"}


@with_float64
def assessment(findings: Findings) -> Json:
    task, answer = findings.task, findings.answer
    own: Json = {"checks": answer.checks._asdict(), "sensitivity": []}
    own["validation"] = validation(answer.surrogate) if answer.surrogate else []
    return own | cast(Question, task).evidence(findings)


def validation(surrogate: Surrogate) -> list[Json]:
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
