"""A `Record` holds all that a report shows, from a result or from a study's directory."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jkrig.common.facade import inner
from jkrig.numerics.types import Json
from jkrig.problem.axes import in_users_terms
from jkrig.running.assessment import assessment
from jkrig.running.question import QUESTIONS, Question
from jkrig.running.results import Iteration, Reported
from jkrig.running.statement import statement
from jkrig.storage.definition import axes_of, spelt_out_arguments
from jkrig.storage.directory import read_study
from jkrig.storage.privacy import redacted, with_programs_only, without_arguments
from jkrig.storage.store import ANSWER, ASSESSMENT, STATEMENT, Store


@dataclass(frozen=True)
class Record:
    kind: str
    design: list[str]
    statement: Json  # Both are None in a study that an earlier release has stored.
    assessment: Json
    history: list[Iteration]
    best: Json  # This is the latest answer in short, for a study that has no history.
    ended: bool
    success: bool
    message: str
    simulations: dict[str, np.ndarray]
    status: np.ndarray
    causes: np.ndarray
    calls: int
    cost: float

    @property
    def question(self) -> type[Question]:
        return QUESTIONS[self.kind]

    @property
    def limited(self) -> list[Iteration]:
        """Give the history with each constrained quantity as it was stated, and not its excess."""
        stated = self.statement["constraints"]
        pairs = [(own["limit"], own["sign"]) if own.get("is_excess") else (0, 1) for own in stated]
        limits, signs = np.reshape(pairs, (-1, 2)).T
        return [s._replace(constraints=limits + signs * s.constraints) for s in self.history]

    def shareable(self, arguments: Sequence[str] = ()) -> "Record":
        """Remove home folders, credentials and the command `arguments` that older studies hold."""

        def clean(text: str) -> str:
            return redacted(without_arguments(text, arguments))

        causes = np.array(list(map(clean, self.causes)), object)
        columns = {
            name: causes if own.dtype == object and np.array_equal(own, self.causes) else own
            for name, own in self.simulations.items()
        }
        statement = self.statement and with_programs_only(self.statement)
        message = clean(self.message)
        return replace(
            self, statement=statement, message=message, simulations=columns, causes=causes
        )

    @classmethod
    def of_result(cls, result: Reported) -> "Record":
        findings = inner(result)
        run = findings.run
        return cls(
            findings.task.kind,
            list(findings.task.space.design),
            statement(run.method, run.budget, findings.answer, run.sources, run.options["retries"]),
            assessment(findings),
            result.history,
            {},
            run.ended,
            result.success,
            result.message,
            result.simulations,
            run.status,
            run.causes,
            result.nfev,
            result.cost,
        ).shareable()

    @classmethod
    def of_directory(cls, directory: Path) -> "Record":
        """Read a stored study. No lock is taken, so the study may be running."""
        definition, ledger, _ = read_study(directory)
        with closing(Store(directory)) as store:
            entries, notes = store.progress()
        kind, axes, answer = definition["kind"], axes_of(definition), notes.get(ANSWER, {})
        design = {name: axes[name] for name in definition["names"][: len(definition["design"])]}
        count = len(definition["objectives"])
        # Runs after the last answer mean that the study has been taken up again.
        ended = answer.get("ended", False) and all(e.calls >= ledger.calls() for e in entries[-1:])
        return cls(
            kind,
            list(design),
            notes.get(STATEMENT),
            notes.get(ASSESSMENT),
            [QUESTIONS[kind].iteration(count, design, entry) for entry in entries],
            answer.get("best", {}),
            ended,
            ended and answer["success"],
            answer["message"] if ended else "",
            in_users_terms(ledger.table(), axes),
            ledger.column("status"),
            ledger.column("causes"),
            ledger.calls(),
            ledger.cost(),
        ).shareable(spelt_out_arguments(definition))
