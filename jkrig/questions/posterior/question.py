"""`calibrate` learns the uncertain inputs from measurements of the responses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, Unpack, cast

import numpy as np
from jaxtyping import PyTree

from jkrig.common.facade import inner
from jkrig.measures.readings import Shapes
from jkrig.numerics.seeds import Seed
from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.problem.axes import Axis
from jkrig.problem.problem import Problem
from jkrig.problem.task import Objective
from jkrig.problem.variables import Design
from jkrig.questions.posterior.calibration import Calibration
from jkrig.questions.posterior.evidence import evidence_of
from jkrig.questions.posterior.findings import PosteriorFindings
from jkrig.questions.posterior.measurements import Measurements, measurements_of
from jkrig.questions.posterior.posterior import Posterior
from jkrig.questions.posterior.result import Calibrated
from jkrig.running.api import Options, answer_to, with_options
from jkrig.running.findings import Findings
from jkrig.running.question import Question, Series, one_of
from jkrig.running.record import Record
from jkrig.running.results import Iteration
from jkrig.running.verdict import counted, so_far
from jkrig.storage.history import Entry

_MOST_IN_HEADLINE = 6


@dataclass(frozen=True)
class Inference(Question):
    measurements: Measurements = field(default=None, kw_only=True)  # type: ignore[assignment]
    # The runs of `data` are all that there will be, so no check can be run.
    is_of_table: bool = field(default=False, kw_only=True)

    kind, takes_arrays = "calibrate", True
    result, findings = Calibrated, PosteriorFindings
    strategies = (Calibration,)
    printed = (
        "mean",
        "mean_error",
        "std",
        "std_error",
        "log_evidence",
        "p_value",
        "uninformed",
        "diagnostics",
    )
    title, verb = "Calibration", "Learn"
    sensitivity_unit = "information gained"
    sensitivity_note = (
        "A longer bar is an input of which the measurements say more. It is the relative entropy "
        "of its posterior to its prior, which is 0.3 where the posterior is half as wide. Its "
        "error is the sampler's alone."
    )
    section = """
{% if answered %}
{% for own in record.assessment.tables %}
{{ table(tables.Table.of(own.head, own.rows), own.id) }}
{% endfor %}
{{ gallery(charts.posterior(record)) }}
{% endif %}
"""

    @classmethod
    def of_measurements(
        cls,
        problem: Problem,
        measured: PyTree,
        errors: PyTree,
        x: PyTree,
        discrepancy: PyTree,
        seed: Seed,
    ) -> Self:
        if not isinstance(problem, Problem):
            raise TypeError(f"the first argument must be a jkrig.Problem, not {problem!r:.80}")
        if not problem.uncertain:
            raise ValueError(
                "there is nothing to learn: state the prior as the problem's `uncertain`"
            )
        own = measurements_of(inner(problem), measured, errors, x, discrepancy)
        task = cls.of(problem, [each.name for each in own.responses], (), None, seed)
        u = np.ones((len(own.conditions), len(task.space.uncertain)))
        values = task.space.points(own.conditions, u)[:, len(task.space.design) :]
        for place in np.flatnonzero(np.ptp(values, axis=0))[:1]:
            raise ValueError(
                f"the prior of {task.space.uncertain[place]!r} differs between the tests' "
                "conditions; let the simulator scale an input that is the same in all of them"
            )
        return replace(task, measurements=own)

    @classmethod
    def checked_design(
        cls, problem: Problem, objectives: Sequence[Objective], x: Design | None
    ) -> None:
        return None

    @property
    def conditions(self) -> np.ndarray:
        return self.measurements.conditions

    @property
    def start(self) -> np.ndarray:
        return self.conditions[0]

    def require_shapes(self, shapes: Shapes) -> None:
        for own in self.measurements.responses:
            self.measurements.places(own, shapes.get(own.name, ()))

    def headline(self, answer: Answer, latest: Iteration) -> Json:
        names = [*self.space.uncertain, *cast(Posterior, answer.posterior).likelihood.names][
            :_MOST_IN_HEADLINE
        ]
        rows = zip(("mean", "std"), answer.values.tolist(), strict=True)
        return {moment: dict(zip(names, row, strict=False)) for moment, row in rows}

    def evidence(self, findings: Findings) -> Json:
        return evidence_of(cast(PosteriorFindings, findings))

    @classmethod
    def aims(cls, record: Record) -> list[list[str]]:
        return [
            [cls.verb, "the uncertain inputs, whose stated laws are the prior, from measurements"]
        ]

    @classmethod
    def iteration(cls, objectives: int, design: Mapping[str, Axis], entry: Entry) -> Iteration:
        calls, answer = entry
        return Iteration(calls, {}, answer.values, answer.errors, None, None, np.empty(0))

    @classmethod
    def opening(cls, record: Record) -> list[str]:
        measured = counted(record.assessment["measurements"], "measurement")
        runs = counted(len(record.status), "simulation") + so_far(record)
        return [f"The inputs below are learnt from {measured} and {runs}."]

    @classmethod
    def series(cls, record: Record) -> list[Series]:
        steps = [s for s in record.history if np.shape(s.fun) == np.shape(record.history[-1].fun)]
        return [
            Series(f"mean of {name}", False, [one_of(step, (0, place)) for step in steps])
            for place, name in enumerate(record.assessment["parameters"])
        ]


@with_options
def calibrate(
    problem: Problem,
    measured: PyTree,
    *,
    errors: PyTree = None,
    x: PyTree = None,
    discrepancy: bool | Sequence[str] = False,
    **options: Unpack[Options],
) -> Calibrated:
    """Learn the uncertain inputs from measurements. The laws that the problem states are the prior.

    Args:
        problem: The simulator with its variables. With no simulator, the runs of `data` must do.
        measured: For each response a number or a curve, or a row of those for each test, with NaN
            for gaps. It may be a data frame or a table's path, and have columns of design
            variables.
        errors: For each response, or for all, the measurements' standard deviation; a distribution
            for it; or an `Error`. Where none is given, it is learnt too.
        x: The conditions of the tests: for each design variable one value, or one for each test.
        discrepancy: Learn how the simulator differs from the truth, in all responses or the listed.
        options: All others are those of `minimize`.

    Returns:
        The posterior, with its evidence and its predictions, and all simulations.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"sag": p["load"] / p["k"]},
        ...     design={"load": (0, 100)},
        ...     uncertain={"k": dist.LogNormal(2.0, 1.0)},
        ... )
        >>> found = jkrig.calibrate(problem, {"sag": [2.0, 4.0]}, errors=0.01, x={"load": [20, 40]})
        >>> round(found.mean["k"], 1)
        10.0

    Source:
        Kennedy and O'Hagan (2001), "Bayesian Calibration of Computer Models".
    """
    is_of_table = getattr(problem, "simulator", True) is None and options.get("data") is not None

    def stated(seed: Seed) -> Inference:
        task = Inference.of_measurements(problem, measured, errors, x, discrepancy, seed)
        return replace(task, is_of_table=is_of_table)

    return answer_to(Inference, problem, stated, options, is_of_table)
