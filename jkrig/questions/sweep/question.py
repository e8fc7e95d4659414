"""`sweep` asks for a measure along one or two design variables, and returns a `Swept`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self, Unpack, cast

import numpy as np

from jkrig.common.display import brief
from jkrig.common.entries import flattened
from jkrig.numerics.seeds import Seed
from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.problem.axes import Axis, in_users_terms
from jkrig.problem.problem import Problem
from jkrig.problem.task import Objective
from jkrig.problem.variables import Design
from jkrig.questions.sweep.grid import Grid, Over, grid_of
from jkrig.questions.sweep.result import SweepFindings, Swept
from jkrig.questions.sweep.sweeping import Sweeping
from jkrig.running.api import Options, answer_to, with_options
from jkrig.running.findings import Findings
from jkrig.running.question import Changed, Question, Series, one_of
from jkrig.running.record import Record
from jkrig.running.results import Iteration
from jkrig.running.verdict import rounded, sentence, so_far, unit_after, with_error
from jkrig.storage.history import Entry


@dataclass(frozen=True)
class Sweep(Question):
    grid: Grid = field(default=None, kw_only=True)  # type: ignore[assignment]

    kind = "sweep"
    result, findings = Swept, SweepFindings
    strategies = (Sweeping,)
    printed = "value", "error", "interval"
    title = "Sweep"
    sensitivity_note = Question.sensitivity_note + " They are judged in the middle of the sweep."
    section = """
{% if answered %}
{{ gallery(charts.sweep(record)) }}
{% for own in record.assessment.tables %}
{{ table(tables.Table.of(own.head, own.rows), own.id) }}
{% endfor %}
{% endif %}
"""

    @classmethod
    def along(
        cls, problem: Problem, measure: Objective, over: Over, x: Design | None, seed: Seed
    ) -> Self:
        task = cls.of(problem, [measure], (), None, seed)
        return replace(task, grid=grid_of(task.space, over, x))

    def asked_again(self, changed: Changed, seed: Seed) -> Self:
        for name in self.grid.ticks.keys() & (changed.x or {}).keys():
            raise ValueError(f"{name!r} is swept, so `x` cannot hold it at one value")
        held = flattened(self.space.named(self.start), self.space.design) | (changed.x or {})
        over = in_users_terms(self.grid.ticks, self.space.axes)
        return self.along(changed.problem, changed.objectives[0], over, held, seed)

    @property
    def conditions(self) -> np.ndarray:
        return self.grid.designs

    @property
    def start(self) -> np.ndarray:
        return self.grid.designs[self.grid.middle]

    def headline(self, answer: Answer, latest: Iteration) -> Json:
        ends = [float(answer.values.min()), float(answer.values.max())]
        return {"values": ends, "greatest error": float(answer.errors.max())}

    def evidence(self, findings: Findings) -> Json:
        own, space = cast(SweepFindings, findings), self.space
        held = {n: v for n, v in space.named(self.start).items() if n not in self.grid.ticks}
        facts = [[f"{name} is held at", brief(value)] for name, value in held.items()]
        with suppress(ValueError):  # Only a fragility curve has a fit.
            text = "median {:.4g} and dispersion {:.3g}, which is within {:.2g} of the curve"
            facts.append(["Lognormal fit", text.format(*own.fragile().lognormal())])
        table, (values, errors, *ends) = own.table(), own.band().reshape(4, -1)
        designs = ([*map(brief, table[name].tolist())] for name in self.grid.ticks)
        interval = map(" to ".join, zip(*(map(rounded, end, errors) for end in ends), strict=True))
        rows = list(zip(*designs, map(with_error, values, errors), interval, strict=True))
        along = (axis["name"] for axis in own.outline()["along"])
        head = [*along, str(self.objectives[0]), "95 % interval"]
        tables = [{"id": "held", "head": [], "rows": facts}] * bool(facts)
        tables.append({"id": "values", "head": head, "rows": rows})
        ranked = own.sensitivities(self.start) if space.uncertain else []
        return {"sweep": own.outline(), "tables": tables, "sensitivity": ranked}

    @classmethod
    def iteration(cls, objectives: int, design: Mapping[str, Axis], entry: Entry) -> Iteration:
        calls, answer = entry
        x = in_users_terms(dict(zip(design, answer.x.T, strict=True)), design)
        values, errors = answer.values[:, 0], answer.errors[:, 0]
        return Iteration(calls, x, values, errors, None, None, answer.values[:, 1:])

    @classmethod
    def opening(cls, record: Record) -> list[str]:
        last, words = record.history[-1], record.statement["objectives"][0]["words"]
        ends = (one_of(last, int(pick(last.fun))) for pick in (np.argmin, np.argmax))
        low, high = (rounded(float(own.fun), float(own.error)) for own in ends)
        high += unit_after(record.statement["objectives"][0])
        return [sentence(f"over the sweep, {words} ranges{so_far(record)} from {low} to {high}")]

    @classmethod
    def series(cls, record: Record) -> list[Series]:
        """Follow the first design, the middle one and the last."""
        last, own = record.history[-1], record.statement["objectives"][0]
        steps = [
            s for s in record.history if all(map(np.array_equal, s.x.values(), last.x.values()))
        ]
        count = np.size(last.fun)
        return [
            Series(
                f"at the {which} design", own["probability"], [one_of(step, row) for step in steps]
            )
            for which, row in (("first", 0), ("middle", count // 2), ("last", count - 1))
        ]


@with_options
def sweep(
    problem: Problem,
    measure: Objective,
    *,
    over: Over,
    x: Design | None = None,
    **options: Unpack[Options],
) -> Swept:
    """Estimate a measure along one or two design variables, with a band, from one surrogate.

    Args:
        problem: The simulator with its variables.
        measure: A probability or any other measure, or a response's name for its mean.
        over: A design variable's name, for 21 values across its bounds; two names, for 7 of each;
            or a dict with the values for each name.
        x: The values of the other design variables.
        options: All others are those of `minimize`.

    Returns:
        The values with their band, and all simulations.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(0.0, 1.0)},
        ... )
        >>> jkrig.sweep(problem, "loss", over={"a": [0, 1, 2]}).value.round(1)
        array([1., 2., 5.])

    Source:
        Baker (2015), "Efficient Analytical Fragility Function Fitting Using Dynamic Structural
        Analysis".
    """
    return answer_to(Sweep, problem, partial(Sweep.along, problem, measure, over, x), options)
