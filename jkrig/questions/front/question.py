"""`pareto` asks for the designs that no other beats in all objectives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack, cast

import numpy as np

from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.problem.axes import Axis, in_users_terms
from jkrig.problem.problem import Problem
from jkrig.problem.task import Limit, Objective
from jkrig.problem.variables import Design
from jkrig.questions.front.modu_aim import ModuAim
from jkrig.questions.front.result import Front, FrontFindings
from jkrig.running.api import Options, answered, with_options
from jkrig.running.codes import reliabilities
from jkrig.running.findings import Findings
from jkrig.running.question import Question, Series, one_of
from jkrig.running.record import Record
from jkrig.running.results import Iteration
from jkrig.running.verdict import counted, so_far
from jkrig.storage.history import Entry


class TradeOff(Question):
    kind, takes_constraints = "pareto", True
    result, findings = Front, FrontFindings
    strategies = (ModuAim,)
    printed = "fun", "error", "constraints", "constraint_errors"
    title, verb = "Trade-off study", "Minimise"
    sensitivity_note = Question.sensitivity_note + " Uncertain inputs are judged at the knee."
    section = """
{% if answered and record.assessment.knee is not none %}
<div id="explorer" class="charts" data-knee="{{ record.assessment.knee }}">
{% for chart in charts.fronts(record) %}
<div class="front" tabindex="0" data-points="{{ chart.points | tojson | forceescape }}">
<img src="{{ chart.source }}" alt="{{ chart.description }}"><span class="mark" hidden></span>
</div>
{% endfor %}
<dl id="chosen" aria-live="polite"></dl>
</div>
<p class="note">Design {{ record.assessment.knee + 1 }} is the knee, which balances the objectives
best.
<span class="screen">Point at another, or use the arrow keys.</span>
After ± stands one standard error.</p>
{{ table(tables.front(record), "designs", sortable=true) }}
{% endif %}
"""

    @classmethod
    def is_asked(cls, problem: object, objective: object, x: object) -> bool:
        return isinstance(objective, list | tuple) and x is None

    @classmethod
    def checked_design(
        cls, problem: Problem, objectives: Sequence[Objective], x: Design | None
    ) -> np.ndarray | None:
        if len(objectives) < 2:
            raise ValueError("a Pareto front needs two or more objectives; for one, use minimize")
        return super().checked_design(problem, objectives, x)

    def unanswered(self) -> Answer:
        one = super().unanswered()
        return replace(
            one, x=one.x[None][:0], values=one.values[None][:0], errors=one.errors[None][:0]
        )

    def headline(self, answer: Answer, latest: Iteration) -> Json:
        return {"designs": len(answer.x)}

    def evidence(self, findings: Findings) -> Json:
        own, designs = cast(FrontFindings, findings), findings.answer.x
        knee = int(own.knee()) if len(designs) else None
        ranked = [] if knee is None else own.sensitivities(designs[knee])
        codes = [] if knee is None else reliabilities(own, (knee,))
        codes = [each | {"of": f"{each['of']}, at the knee"} for each in codes]
        found = {"knee": knee, "sensitivity": ranked, "reliability": codes}
        return {"logarithmic": own.logarithmic().tolist()} | found

    @classmethod
    def iteration(cls, objectives: int, design: Mapping[str, Axis], entry: Entry) -> Iteration:
        calls, answer = entry
        x = in_users_terms(dict(zip(design, answer.x.T, strict=True)), design)
        fun, error = answer.values[:, :objectives], answer.errors[:, :objectives]
        limited = answer.values[:, objectives:], answer.errors[:, objectives:]
        return Iteration(calls, x, fun, error, None, None, *limited)

    @classmethod
    def opening(cls, record: Record) -> list[str]:
        if not (designs := len(np.asarray(record.history[-1].fun))):
            return [f"No design{so_far(record)} keeps the constraints."]
        goals = " against ".join(own["words"] for own in record.statement["objectives"])
        return [f"The front{so_far(record)} has {counted(designs, 'design')}, which trade {goals}."]

    @classmethod
    def series(cls, record: Record) -> list[Series]:
        """Follow the least value of each objective."""
        steps = [step for step in record.history if np.size(step.fun)]

        def least(place: int) -> list[Iteration]:
            return [one_of(s, (np.argmin(np.asarray(s.fun)[:, place]), place)) for s in steps]

        objectives = enumerate(record.statement["objectives"] if steps else ())
        return [
            Series(f"least {own['symbol']}", own["probability"], least(i)) for i, own in objectives
        ]


@with_options
def pareto(
    problem: Problem,
    objectives: Sequence[Objective],
    *,
    constraints: Sequence[Limit] = (),
    start: Design | None = None,
    **options: Unpack[Options],
) -> Front:
    """Find the designs that no other beats in all `objectives`.

    Args:
        problem: The simulator with its variables.
        objectives: Two or more, each as in `minimize`.
        constraints: As in `minimize`.
        start: A design to simulate first.
        options: All others are those of `minimize`.

    Returns:
        The front, ordered by the first objective.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> front = jkrig.pareto(problem, ["loss", lambda x: x["a"]])
        >>> round(front.knee()["a"], 1)
        0.5

    Source:
        Zhang and Taflanidis, "Multi-Objective Design under Uncertainty Using a Kriging-Based
        Evolutionary Optimizer".
    """
    if not isinstance(objectives, list | tuple):
        raise TypeError("pareto takes a list of two or more objectives")
    return answered(TradeOff, problem, objectives, constraints, start, options=options)
