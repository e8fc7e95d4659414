"""`propagate` asks for the distribution of each response at one design."""

from collections.abc import Mapping, Sequence
from typing import Self, Unpack, cast

import numpy as np

from jkrig.common.facade import inner
from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.problem.axes import Axis, values_by_name
from jkrig.problem.problem import Problem
from jkrig.problem.task import Objective
from jkrig.problem.variables import Design
from jkrig.questions.spread.findings import SpreadFindings
from jkrig.questions.spread.propagation import Propagation
from jkrig.questions.spread.result import Spread
from jkrig.questions.spread.statistics import STATISTICS, for_responses
from jkrig.running.api import Options, answered, with_options
from jkrig.running.assessment import validation
from jkrig.running.findings import MOST_RANKED, Findings
from jkrig.running.question import Question, Series, one_of
from jkrig.running.record import Record
from jkrig.running.results import Iteration
from jkrig.running.study import response_names
from jkrig.running.verdict import counted, so_far
from jkrig.storage.history import Entry

_SOBOL_SAMPLES = 4096  # This many samples are enough for a report's bars.


class Distributions(Question):
    kind, is_fixed, takes_arrays = "propagate", True, True
    result, findings = Spread, SpreadFindings
    strategies = (Propagation,)
    printed = "mean", "mean_error", "std", "std_error"
    title = "Propagation of uncertainty"
    sensitivity_unit = "total Sobol' index"
    sensitivity_note = (
        "Each bar is the share of a response's variance that an input causes, alone or with others."
    )
    section = """
{{ table(tables.design(record), "design") }}
{% if answered %}
{{ table(tables.statistics(record), "statistics") }}
{% if record.assessment.responses %}
<p class="note">After ± stands one standard error, of the surrogate and the sampling together.</p>
{% endif %}
{{ gallery(charts.bands(record)) }}
{% endif %}
"""

    @classmethod
    def is_asked(cls, problem: object, objective: object, x: object) -> bool:
        return objective is None

    @classmethod
    def checked_design(
        cls, problem: Problem, objectives: Sequence[Objective], x: Design | None
    ) -> np.ndarray:
        if not problem.uncertain and problem.noise != "random":
            raise ValueError("there is nothing to propagate: the problem has no uncertain inputs")
        return inner(problem).vector(x or {}, "x")

    @property
    def has_tails(self) -> bool:
        return True

    def completed(self, answer: Answer) -> Self:
        outputs = answer.surrogate.outputs if answer.surrogate else ()
        return cast(Self, for_responses(self, [own.response for own in outputs]))

    def headline(self, answer: Answer, latest: Iteration) -> Json:
        names, rows = self.completed(answer).responses, answer.values.reshape(-1, len(STATISTICS)).T
        moments = zip(("mean", "std"), rows.tolist(), strict=False)
        return {moment: dict(zip(names, row, strict=True)) for moment, row in moments}

    def evidence(self, findings: Findings) -> Json:
        own, answer = cast(SpreadFindings, findings), findings.answer
        validated = validation(answer.surrogate) if answer.surrogate else []
        validated += [validation(bands.curve.surrogate)[0] for bands in answer.bands.values()]
        indices = own.sobol(_SOBOL_SAMPLES) if self.space.uncertain else {}
        return {
            "responses": self.responses,
            "validation": validated,
            "bands": [
                {"name": name, "outline": own.outline(name).tolist()} for name in answer.bands
            ],
            "sensitivity": [
                {
                    "of": response,
                    "values": {name: float(share) for name, share in found.total.items()},
                    "errors": {name: float(own) for name, own in found.total_error.items()},
                }
                for response, found in list(indices.items())[:MOST_RANKED]
            ],
        }

    @classmethod
    def iteration(cls, objectives: int, design: Mapping[str, Axis], entry: Entry) -> Iteration:
        calls, answer = entry
        x = values_by_name(list(design), design, answer.x)
        return Iteration(calls, x, answer.values, answer.errors, None, None, np.empty(0))

    @classmethod
    def opening(cls, record: Record) -> list[str]:
        runs = counted(record.calls, "simulation") + so_far(record)
        return [f"The responses' distributions below come from {runs}."]

    @classmethod
    def aims(cls, record: Record) -> list[list[str]]:
        return [[cls.verb, "the distribution of each response"]]

    @classmethod
    def series(cls, record: Record) -> list[Series]:
        steps = [s for s in record.history if np.shape(s.fun) == np.shape(record.history[-1].fun)]
        return [
            Series(f"{statistic} of {name}", False, [one_of(step, own) for step in steps])
            for place, name in enumerate(record.assessment["responses"])
            for own, statistic in enumerate(("mean", "deviation"), start=len(STATISTICS) * place)
        ]


@with_options
def propagate(
    problem: Problem,
    x: Design | None = None,
    *,
    responses: Sequence[str] | None = None,
    **options: Unpack[Options],
) -> Spread:
    """Find the distribution of each response at one design.

    Args:
        problem: The simulator with its variables.
        x: The design, if the problem has one.
        responses: Their names; by default all numbers that the simulator returns.
        options: All others are those of `minimize`.

    Returns:
        Means, deviations, quantiles and Sobol' indices, with errors, and all simulations.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"y": 2 * p["a"]}, uncertain={"a": dist.Normal(1, 3)})
        >>> round(jkrig.propagate(problem, budget=30).quantile("y", 0.975), 1)
        13.8

    Source:
        Oakley and O'Hagan (2002), "Bayesian Inference for the Uncertainty Distribution of Computer
        Model Outputs".
    """
    if isinstance(x, str | list | tuple):
        raise TypeError(
            f"the second argument is the design, by name; did you mean responses={x!r}?"
        )
    return answered(Distributions, problem, response_names(responses), (), x, options=options)
