"""A study: ask for simulations and tell their results, or let it run them."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jkrig.problem.problem import Problem
from jkrig.problem.task import Kind, Task
from jkrig.running.answers import build_result, headline, progress_text
from jkrig.running.calling import Call, failure, read_responses
from jkrig.running.command import Command
from jkrig.running.definition import describe
from jkrig.running.directory import RUNS, opened
from jkrig.running.errors import SimulatorError, StorageError
from jkrig.running.executors import Job, runner
from jkrig.running.ledger import MALFORMED, PENDING, Batch, Ledger, Outcome
from jkrig.running.loop import Loop
from jkrig.running.progress import progress_line
from jkrig.running.seeding import seed_batch
from jkrig.running.store import Store
from jkrig.strategies.base import Strategy
from jkrig.strategies.choice import choose

# Rows for one call of a vectorised simulator: what an exception or a kill can cost at most.
_LARGEST_CALL = 4096


class Trial(NamedTuple):
    """A simulation that a study asks for."""

    id: int
    inputs: dict[str, float]


class Study:
    """The loop behind `minimize`, `pareto` and `failure_probability`, for simulations run by hand.

    A list of objectives asks for a Pareto front. `x`, or a problem with no design variables, asks
    for a failure probability. The options are those of `minimize`. With a `directory`, the same
    call in any later process goes on with the study.

    >>> problem = jkrig.Problem(None, design={"a": (0.0, 1.0)})
    >>> study = jkrig.Study(problem, "loss", budget=12)
    >>> while trials := study.ask():
    ...     for trial in trials:
    ...         study.tell(trial.id, {"loss": (trial.inputs["a"] - 0.3) ** 2})
    >>> round(study.result().x["a"], 2)
    0.3
    """

    def __init__(
        self,
        problem: Problem,
        objective: Any,
        *,
        constraints: Sequence[Any] = (),
        start: Mapping[str, float] | None = None,
        x: Mapping[str, float] | None = None,
        strategy: Strategy | str | None = None,
        budget: int | None = None,
        seed: int = 0,
        data: Any = None,
        directory: str | os.PathLike | None = None,
        retries: int = 1,
    ) -> None:
        kind = _kind(problem, objective, constraints, start, x)
        objectives = objective if kind == "pareto" else [objective]
        self._budget = np.inf if budget is None else whole_number("budget", budget, 0)
        design = start if x is None else x
        with jax.enable_x64(True):
            self._task = Task.of(kind, problem, objectives, constraints, design, seed)
            chosen = choose(self._task, strategy)
            named = chosen if strategy else None
            self._definition = describe(self._task, named) if directory else {}
        if isinstance(problem.simulator, Command):
            problem.simulator._check(problem._names)
        self._loop = Loop(self._task, chosen, self._budget, whole_number("retries", retries, 0))
        self._directory = Path(directory).absolute() if directory else None
        self._ledger = Ledger(problem._names)
        self._store: Store | None = None
        seeds = None if data is None else seed_batch(self._task, data)
        with self._opened():
            first = self._ledger.batches[:1]
            if seeds and not first:
                self._book(seeds)
            elif seeds and not np.array_equal(first[0].points, seeds.points, equal_nan=True):
                raise StorageError(f"the study in {directory} began with other `data`")

    @contextmanager
    def _opened(self) -> Iterator[None]:
        """Lock the directory for one operation, and catch up with what others have told it."""
        if self._directory is None:
            yield
            return
        # Trials that are run by hand may still be out, so their study never gives way.
        mendable = self._task.problem.simulator is not None
        with opened(self._directory, self._definition, mendable=mendable) as store:
            known = len(self._ledger)
            self._ledger = store.load(self._ledger.names)
            if len(self._ledger) != known:
                self._loop.restart()
            self._store = store
            try:
                yield
            finally:
                self._store = None

    def _book(self, batch: Batch) -> None:
        try:
            if self._store:
                self._store.add(batch)
        except BaseException:
            self._loop.restart()
            raise
        self._ledger.batches.append(batch)

    def _record(self, outcome: Outcome) -> None:
        if self._store:
            self._store.record(self._ledger.batch_of(outcome.ids[0]), outcome)
        self._ledger.record(outcome)

    def _pending(self) -> np.ndarray:
        """Ids of the runs to do now, proposing more if none waits."""
        if not len(self._ledger.pending()):
            if batch := self._loop.next_batch(self._ledger):
                self._book(batch)
            if self._store and self._loop.history:
                self._store.set_note("answer", headline(self._task, self._loop))
        pending = self._ledger.pending()
        return pending[: int(max(0, min(len(pending), self._budget - self._ledger.calls())))]

    def _points(self, ids: np.ndarray) -> np.ndarray:
        batch = self._ledger.batches[-1]
        return batch.points[ids - batch.first]

    def ask(self) -> list[Trial]:
        """The simulations that are waited for; an empty list when the study has ended."""
        with self._opened():
            ids = self._pending()
            rows = self._points(ids).tolist() if len(ids) else []
        return [
            Trial(int(run), dict(zip(self._ledger.names, row, strict=True)))
            for run, row in zip(ids, rows, strict=True)
        ]

    def tell(self, id: int, responses: Any = None, *, error: str | None = None) -> None:
        """Give one trial's responses, or the `error` that it failed with, in any order."""
        if (responses is None) == (error is None):
            raise ValueError("give either the responses or error='why it failed'")
        ids = np.array([whole_number("a trial's id", id.id if isinstance(id, Trial) else id, 0)])
        if error is not None:
            outcome = failure(ids, "error", str(error))
        else:
            task = self._task
            outcome = read_responses(ids, responses, task.responses, task.problem.gradients)
            if outcome.status[0] in ("missing", MALFORMED):
                raise ValueError(outcome.causes[0])
        with self._opened():
            if ids[0] >= len(self._ledger):
                raise ValueError(f"no trial {ids[0]} has been asked for")
            if self._ledger.column("status")[ids[0]] != PENDING:
                raise ValueError(f"trial {ids[0]} already has its result")
            self._record(outcome)

    def result(self) -> Any:
        """The answer: final once `ask` returns nothing, and until then the best so far."""
        with self._opened():
            return self._result()

    def _result(self) -> Any:
        if not len(self._ledger.pending()):
            self._pending()
        self._loop.catch_up(self._ledger)
        return build_result(self._task, self._loop, self._ledger)

    def _run(
        self, executor: Any, workers: int | None, timeout: float | None, progress: bool | None
    ) -> Any:
        problem = self._task.problem
        folder = self._directory / RUNS if self._directory else None
        if folder is None and isinstance(problem.simulator, Command):
            folder = Path(tempfile.mkdtemp(prefix="jkrig-"))
        call = Call(
            problem.simulator,
            problem._names,
            self._task.responses,
            problem.vectorized and not isinstance(problem.simulator, Command),
            problem.gradients,
            bool(jax.enable_x64.value),
            folder,
            timeout,
        )
        with (
            self._opened(),
            runner(call, executor, workers) as run,
            progress_line(progress, self._budget) as show,
        ):

            def record(outcome: Outcome) -> None:
                self._record(outcome)
                show(self._ledger.calls(), answer)
                if outcome.status[0] == MALFORMED and not self._ledger.has_success():
                    raise SimulatorError(outcome.causes[0])

            while True:
                ids = self._pending()
                answer = progress_text(headline(self._task, self._loop))
                show(self._ledger.calls(), answer)
                if not len(ids):
                    return self._result()
                run(self._jobs(ids, call.vectorized, workers or (8 if executor else 1)), record)

    def _jobs(self, ids: np.ndarray, vectorized: bool, parallel: int) -> list[Job]:
        # Retries go one by one, since one bad point fails a whole vectorised call.
        together = vectorized and self._ledger.batches[-1].kind != "retry"
        size = min(-(-len(ids) // parallel), _LARGEST_CALL) if together else 1
        return [(part, self._points(part)) for part in np.split(ids, range(size, len(ids), size))]


def _kind(problem: Any, objective: Any, constraints: Any, start: Any, x: Any) -> Kind:
    several = isinstance(objective, list | tuple)
    if x is None and (several or getattr(problem, "design", True)):
        return "pareto" if several else "minimize"
    if several or start is not None or constraints not in ((), []):
        raise ValueError(
            "`x`, or a problem with no design variables, asks for one failure probability, which "
            "takes no constraints and no `start`"
        )
    return "failure_probability"


def whole_number(name: str, value: Any, least: int) -> int:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and least <= value < np.inf and value % 1 == 0):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
