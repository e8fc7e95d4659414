"""A question says how its answers are shown. Each subclass is one kind that users can ask."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from jkrig.common.entries import flattened
from jkrig.learning.settings import Strategy
from jkrig.numerics.seeds import Seed
from jkrig.numerics.types import Json
from jkrig.optimize.answer import INFEASIBLE, Answer
from jkrig.problem.axes import Axis, values_by_name
from jkrig.problem.problem import Problem
from jkrig.problem.task import Limit, Objective, Task
from jkrig.problem.variables import Design
from jkrig.running.codes import reliabilities
from jkrig.running.findings import Findings
from jkrig.running.results import Iteration, Reported
from jkrig.running.verdict import stated_number
from jkrig.storage.history import Entry

if TYPE_CHECKING:
    from jkrig.running.record import Record

QUESTIONS: dict[str, type["Question"]] = {}  # A stored study names its question by its kind.


class Series(NamedTuple):
    """A `Series` is one number that a report follows through a study."""

    name: str
    is_probability: bool
    steps: list[Iteration]


class Changed(NamedTuple):
    """`Changed` is a question's statement as a what-if has left it."""

    problem: Problem
    objectives: Sequence[Objective]
    constraints: Sequence[Limit]
    x: Design | None  # It names each entry of an array on its own.


class Question(Task):
    """A `Question` is a task that users can ask. Its defaults suit one design and one number.

    Class methods serve a report, which may have a stored study but not its problem.
    """

    result: ClassVar[type[Reported]]
    findings: ClassVar[type[Findings]] = Findings
    strategies: ClassVar[tuple[type[Strategy], ...]]  # These are the question's default strategies.
    printed: ClassVar[tuple[str, ...]] = ("fun", "error")  # `jkrig run --json` gives these fields.
    takes_constraints: ClassVar[bool] = False  # It searches, and so takes a `start` too.
    title: ClassVar[str]
    verb: ClassVar[str] = "Estimate"
    # This Jinja template is the question's part of the first section of `report/page.html`.
    section: ClassVar[str] = ""
    # These say what the report's sensitivities are.
    sensitivity_unit: ClassVar[str] = "relative entropy"
    sensitivity_note: ClassVar[str] = (
        "A longer bar is an input that matters more. It measures how far the input's distribution "
        "shifts among the cases that decide the measure, such as failures."
    )

    def __init_subclass__(cls) -> None:
        QUESTIONS.setdefault(cls.kind, cls)

    @classmethod
    def is_asked(cls, problem: object, objective: object, x: object) -> bool:
        """Tell whether these arguments of `Study` ask this question."""
        return False

    @property
    def default_strategy(self) -> Strategy:
        return self.strategies[0]()

    def asked_again(self, changed: Changed, seed: Seed) -> "Question":
        """Ask this question with a what-if's changes. Its design replaces only what it names."""
        x = (
            None
            if self.x is None
            else flattened(self.space.named(self.x), self.space.design) | (changed.x or {})
        )
        return self.of(changed.problem, changed.objectives, changed.constraints, x, seed)

    def unanswered(self) -> Answer:
        """Give the answer for a problem in which no design keeps the known constraints."""
        unknown = np.full(len(self.quantities), np.nan)
        return Answer(self.start, unknown, unknown, fault=INFEASIBLE)

    def completed(self, answer: Answer) -> Self:
        """Give the question, completed by what the runs have shown: which side is the safe one."""
        return replace(self, is_yield=answer.is_yield)

    def headline(self, answer: Answer, latest: Iteration) -> Json:
        """Give the latest answer in plain types, for progress lines and `jkrig status`."""
        return {"fun": latest.fun, "error": latest.error}

    def evidence(self, findings: Findings) -> Json:
        """Give in plain types what the report needs, besides the checks and the validation."""
        ranked = findings.sensitivities(findings.answer.x)
        return {"sensitivity": ranked, "reliability": reliabilities(findings)}

    @classmethod
    def iteration(cls, objectives: int, design: Mapping[str, Axis], entry: Entry) -> Iteration:
        """Give an answer as users see it, but without its region."""
        calls, answer = entry
        x = values_by_name(list(design), design, answer.x)
        fun, error = float(answer.values[0]), float(answer.errors[0])
        limited = answer.values[objectives:], answer.errors[objectives:]
        return Iteration(calls, x, fun, error, None, answer.interval, *limited)

    @classmethod
    def opening(cls, record: "Record") -> list[str]:
        """Give the sentences with which a report begins."""
        return stated_number(record)

    @classmethod
    def aims(cls, record: "Record") -> list[list[str]]:
        """Give the rows with which a report states the question."""
        return [
            [cls.verb, own.get("written", own["words"])] for own in record.statement["objectives"]
        ]

    @classmethod
    def series(cls, record: "Record") -> list[Series]:
        objectives = record.statement["objectives"]
        return [Series(own["symbol"], own["probability"], record.history) for own in objectives]


def one_of(step: Iteration, index: int | tuple) -> Iteration:
    """Give an iteration with only one of its numbers."""
    return step._replace(fun=np.asarray(step.fun)[index], error=np.asarray(step.error)[index])
