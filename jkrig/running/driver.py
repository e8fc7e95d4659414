"""A `Driver` keeps a study's stepper, its ledger and its directory consistent."""

import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from jkrig.common.entries import by_entry
from jkrig.common.errors import StorageError
from jkrig.common.facade import inner
from jkrig.measures.readings import PerhapsShort
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.problem.fidelity import Simulator, costs_of
from jkrig.problem.problem import simulators_of
from jkrig.problem.task import Task
from jkrig.problem.variables import Value
from jkrig.running.answers import build_result, findings_of, headline
from jkrig.running.as_run import with_fields_as_run
from jkrig.running.assessment import assessment
from jkrig.running.command import Command
from jkrig.running.results import Reported
from jkrig.running.retries import outage
from jkrig.running.reviewing import REVIEWED, Verdicts, require_usual_shapes, reviewed
from jkrig.running.seeding import changed_seeds
from jkrig.running.statement import statement
from jkrig.running.stepper import Position, Stepper
from jkrig.storage import inbox, locks, snapshot
from jkrig.storage.definition import CODE, describe, edited
from jkrig.storage.directory import holds, prepare
from jkrig.storage.fingerprints import Fingerprints, of_function
from jkrig.storage.history import Entry
from jkrig.storage.ledger import OK, Batch, Ledger, Outcome, require_pending, with_levels
from jkrig.storage.store import ANSWER, ASSESSMENT, STATEMENT, VOLATILE, Store


class Driver:
    def __init__(
        self, stepper: Stepper, directory: Path | None, seeds: Batch | None, *, same_simulator: bool
    ) -> None:
        self.task = task = stepper.method.task
        self.stepper, self.directory = stepper, directory
        self._layout = task.space.names, costs_of(task.problem.cheaper)
        self.ledger = Ledger(*self._layout)
        self.inbox = inbox.Inbox(directory / inbox.FOLDER) if directory else None
        self._history: list[Entry] = []
        self._store: Store | None = None
        self._has_run = False
        # This is the stamp of the state file from which the stepper has its position.
        self._known: tuple | None = None
        commands = [_described(simulator, task) for simulator in simulators_of(task.problem)]
        if directory:
            self._definition = with_float64(describe)(task, commands, _fingerprints(task))
            self._claim(directory, same_simulator)
        if seeds:
            self._begin_with(seeds)

    def _claim(self, directory: Path, same_simulator: bool) -> None:
        # Trials that are run by hand may still be pending, so their study is never set aside.
        mendable = self.task.problem.simulator is not None
        with locks.visiting(directory):
            if not holds(directory, self._definition):
                with locks.deciding(directory):
                    options = {"mendable": mendable, "same_simulator": same_simulator}
                    prepare(directory, self._definition, **options)
            with closing(Store(directory)) as store:
                self.ledger = store.load(*self._layout)

    def _begin_with(self, seeds: Batch) -> None:
        if not self.ledger.batches:
            with self.opened():
                if not self.ledger.batches:  # Another process may have been quicker.
                    self._book(seeds)
        if change := changed_seeds(self.task, first := self.ledger.batches[0], seeds):
            raise StorageError(
                f"the study in {self.directory} began with other `data`: {change}. "
                "Use a new directory"
            )
        # The user may have corrected a status, and up to format 4 a gap was stored as a failure.
        given = ~np.isin(first.status, REVIEWED) & (seeds.status != first.status)
        if runs := np.flatnonzero(given).tolist():
            with self.opened():
                self._amend({run: (seeds.status[run], seeds.causes[run]) for run in runs})

    @contextmanager
    def _connected(self, directory: Path, *held: AbstractContextManager) -> Iterator[Store]:
        with ExitStack() as stack:
            for lock in held:
                stack.enter_context(lock)
            if not holds(directory, self._definition):
                raise StorageError(f"another study has taken the place of this one in {directory}")
            yield stack.enter_context(closing(Store(directory)))

    @contextmanager
    def opened(self, *, to_run: bool = False) -> Iterator[None]:
        """Hold the directory, and catch up with what other processes have done in it."""
        if not (directory := self.directory):
            yield
            return
        by_hand = locks.visiting(directory), locks.deciding(directory)
        with self._connected(
            directory, *([locks.running(directory)] if to_run else by_hand)
        ) as store:
            self.ledger, self._history = store.load(*self._layout), store.history()
            # A study may be resumed without the `data` that it began with.
            self.stepper.sources = self.stepper.sources or (store.note(STATEMENT) or {}).get(
                "sources", []
            )
            self._learn_readings()
            path = directory / snapshot.FILE
            if (stamp := _stamp(path)) != self._known:
                self.stepper.resume(snapshot.read_snapshot(path, self.stepper.method), self.ledger)
                self._known = stamp
            self._store = store
            try:
                for outcome in self.inbox.waiting(self.ledger.pending()) if self.inbox else ():
                    self.record(outcome)
                yield
            finally:
                self._store = None
                if to_run and self._has_run:
                    with suppress(StorageError):  # It must not hide why the study has ended.
                        self._note_volatile(store)

    def _book(self, batch: Batch) -> None:
        if self._store:
            self._store.add(batch)
        self.ledger.batches.append(batch)

    def _amend(self, verdicts: Verdicts) -> None:
        if self._store and verdicts:
            self._store.amend(verdicts)
        for run, verdict in verdicts.items():
            self.ledger.amend(run, *verdict)

    def _learn_readings(self) -> None:
        """Let the stepper learn the responses' shapes.

        If the very first run ended early, a measure that does not fit it may fit all others.
        """
        try:
            self.stepper.learn_readings(self.ledger)
        except PerhapsShort:
            if self.ledger.successes() > 1:
                raise

    def _note_volatile(self, store: Store) -> None:
        """Note what the simulator changes as it runs, such as a log, which is no part of its code.

        Files are judged by the first run alone, since later it may be the user who edits them.
        """
        known, now = store.note(VOLATILE) or [], _fingerprints(self.task, files=not self._has_run)
        if new := set(edited(self._definition[CODE], now)) - set(known):
            store.add_notes({VOLATILE: sorted([*known, *new])})
        self._has_run = True

    def points_of(self, ids: np.ndarray) -> np.ndarray:
        """Give runs' points, even if another process has asked for them."""
        ledger = self.ledger
        if ids.max() >= len(ledger) and self.directory:
            with self._connected(self.directory, locks.visiting(self.directory)) as store:
                ledger = store.load(*self._layout)
        if ids.max() >= len(ledger):
            require_pending(ids.max(), None)
        return ledger.column("points")[ids]

    def _with_fields(self, outcome: Outcome, points: np.ndarray | None = None) -> Outcome:
        if not self.task.space.expansions:
            return outcome
        points = self.points_of(outcome.ids) if points is None else points
        return with_fields_as_run(outcome, self.task.space.expander, points)

    def record(self, outcome: Outcome) -> None:
        outcome = self._with_fields(outcome)
        if self._store:
            self._store.record(outcome)
            if not self._has_run:
                self._note_volatile(self._store)
        self.ledger.record(outcome)
        if self.ledger.calls() <= 2:  # Later reviews wait for a step, since each reads all runs.
            self._amend(reviewed(self.task, self.ledger))
            self._learn_readings()

    def _step(self) -> None:
        stepper, last = self.stepper, self.stepper.position.answer
        self._known = ()  # Should storing fail, the stepper must go back to what is stored.
        stepper.position = position = stepper.stepped(self.ledger, stepper.budget)
        if position.answer and position.answer is not last:
            self._history = _with_latest(self._history, position)
            if self._store:
                self._store.add_notes(self._notes(position.answer), self._history[-1])
        elif self._store and not self._history:
            self._store.add_notes({STATEMENT: self._statement(None)})
        if self.directory:
            path = self.directory / snapshot.FILE
            try:
                snapshot.write_snapshot(path, position, stepper.method)
            except TypeError as error:
                note = f"the search's state is not kept ({error}): it would resume from its runs"
                warnings.warn(note, stacklevel=1)
                path.unlink(missing_ok=True)
            self._known = _stamp(path)

    def _notes(self, answer: Answer) -> dict[str, Json]:
        """Give the notes for `jkrig status` and `jkrig report`, which do not have the problem."""
        stepper, evidence = self.stepper, None
        try:
            evidence = assessment(findings_of(stepper, answer, self.ledger))
        except Exception as error:  # A fault in the report must not end the study.
            warnings.warn(f"a report on this study will lack its evidence: {error!r}", stacklevel=1)
        return {ANSWER: self.headline(), STATEMENT: self._statement(answer), ASSESSMENT: evidence}

    def _statement(self, answer: Answer | None) -> Json:
        own = self.stepper
        return statement(own.method, own.budget, answer, own.sources, own.retries)

    def advance(self) -> np.ndarray:
        """Step the method while a step is due, and give the ids of all runs that are pending."""
        self._amend(reviewed(self.task, self.ledger))
        while (batch := self.stepper.next_batch(self.ledger)) or self.stepper.is_due(self.ledger):
            if batch:
                self._book(batch)
            else:
                self._step()
        return self.ledger.running(self.stepper.budget)

    def headline(self) -> Json:
        return headline(self.stepper, self.ledger)

    def ask(self) -> list[tuple[int, dict[str, Value], int]]:
        """Give the id, the inputs and the fidelity level of each pending run."""
        with self.opened():
            ids = self.advance()
        points, levels = self.ledger.column("points"), self.ledger.column("levels").tolist()
        return [(run, self.task.space.whole(points[run]), levels[run]) for run in ids.tolist()]

    def tell(self, outcome: Outcome) -> None:
        """Record one run's result, without waiting for another process to finish its step."""
        outcome = self._with_fields(outcome)
        (run,), status = outcome.ids, self.ledger.column("status")
        if known := run < len(status):  # An unknown run may have been asked for by another process.
            require_usual_shapes(self.task, self.ledger, outcome)
        if self.directory:
            with self._connected(self.directory, locks.visiting(self.directory)) as store:
                store.record(outcome)
                if not self._has_run:
                    self._note_volatile(store)
        else:
            require_pending(run, status[run] if known else None)
        if known:
            self.ledger.record(outcome)

    def add(self, point: np.ndarray, level: int, outcome: Outcome) -> None:
        """Record a run that the study did not ask for, with its result, so it is never pending."""
        with self.opened():
            ledger, orders = self.ledger, with_levels(point[None], np.array([level]))
            batch = ledger.new_batch("seed", np.inf, orders, self._failure_at(point, level))
            trial, outcome = Ledger(*self._layout), outcome._replace(ids=batch.ids)
            trial.batches = [*ledger.batches, batch]
            require_usual_shapes(self.task, trial, outcome)
            trial.record(self._with_fields(outcome, point[None]))
            self._book(batch)
            if self._store and self.stepper.position.answer:  # The study may no longer have ended.
                self._store.add_notes({ANSWER: self.headline()})

    def _failure_at(self, point: np.ndarray, level: int) -> np.ndarray | None:
        """Give an exact simulator's failed run at this point, of which a new one is a retry."""
        ledger, firsts = self.ledger, self.ledger.finished()
        is_same = (ledger.column("points") == point)[:, self.task.space.columns].all(axis=1)
        is_same &= ledger.column("levels") == level
        failed = firsts[is_same[firsts] & (ledger.column("status")[ledger.latest(firsts)] != OK)]
        return failed[:1] if len(failed) and not self.task.problem.noise else None

    def result(self) -> Reported:
        """Build the study's result. The caller must be inside `opened`."""
        stepper, ledger = self.stepper, self.ledger
        if not len(ledger.running(stepper.budget)):
            self.advance()
        position = stepper.position
        whole = (b.kind == "proposal" and b.finished == len(b.points) for b in ledger.batches)
        if not position.answer and any(whole) and ledger.successes():
            # The state is lost while runs are pending. With no budget left, a step must answer.
            position = stepper.stepped(ledger, ledger.cost())
        if not position.answer:
            raise ValueError("there is no answer yet: tell the results of the first trials")
        answer = position.answer
        if not stepper.has_ended(ledger):
            answer = replace(
                answer, success=False, message=outage(ledger) or "the study is not finished"
            )
        return build_result(stepper, answer, _with_latest(self._history, position), ledger)


def _described(simulator: Simulator | None, task: Task) -> Json:
    if not isinstance(simulator, Command):
        return None
    space, program = task.space, inner(simulator)
    low, high = with_float64(space.quantiles)([-2.0, 2.0], task.start)
    if not task.is_fixed:
        low[: len(space.design)], high[: len(space.design)] = space.lower, space.upper
    ends = space.whole(low), space.whole(high)
    # Modes that are all low, or all high, may cancel at some points.
    ranges = with_float64(space.ranges)([-2.0, 2.0]) if space.expansions else {}
    fields = [{own.name: ranges[own.name][side] for own in space.expansions} for side in (0, 1)]
    program.check(*(by_entry(own | more) for own, more in zip(ends, fields, strict=True)))
    program.require(task.responses)
    return program.description()


def _fingerprints(task: Task, *, files: bool = True) -> list[Fingerprints | None]:
    """Give the fingerprints of each level's simulator. Without `files`, a command has none."""

    def of(simulator: Simulator | None) -> Fingerprints | None:
        if isinstance(simulator, Command):
            return inner(simulator).fingerprints() if files else None
        return None if simulator is None else of_function(simulator, "the simulator")

    return list(map(of, simulators_of(task.problem)))


def _with_latest(history: list[Entry], position: Position) -> list[Entry]:
    earlier = [entry for entry in history if entry.calls < position.answered_at]
    return (
        [*earlier, Entry.of(position.answered_at, position.answer)] if position.answer else earlier
    )


def _stamp(path: Path) -> tuple | None:
    """Give a stamp that changes at each write, since each write makes a new file."""
    if not path.exists():
        return None
    status = os.stat(path)
    return status.st_ino, status.st_mtime_ns, status.st_size
