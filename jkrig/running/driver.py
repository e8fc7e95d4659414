"""A study at work: its loop, its ledger, its store and its simulator."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import jax
import numpy as np

from jkrig.common.errors import SimulatorError, StorageError
from jkrig.common.facade import inner
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Columns
from jkrig.problem.problem import Simulator
from jkrig.running.answers import build_result, headline, progress_text
from jkrig.running.calling import Call
from jkrig.running.command import Command
from jkrig.running.executors import Job, runner
from jkrig.running.loop import Loop
from jkrig.running.progress import progress_line
from jkrig.running.results import Front, Result, Risk
from jkrig.running.seeding import seed_batch
from jkrig.storage.definition import describe
from jkrig.storage.directory import RUNS, opened
from jkrig.storage.ledger import MALFORMED, PENDING, Batch, Ledger, Outcome
from jkrig.storage.store import Store

# Rows for one call of a vectorised simulator: what an exception or a kill can cost at most.
_LARGEST_CALL = 4096
# Parts of a vectorised batch for an executor, which does not tell how many workers it has.
_EXECUTOR_JOBS = 8


class Driver:
    def __init__(
        self, loop: Loop, directory: Path | None, data: Columns | None, *, named: bool
    ) -> None:
        """`named` says whether the user chose the strategy, which then defines the study."""
        self.task = task = loop.method.task
        self._loop, self._directory = loop, directory
        self._ledger = Ledger(task.space.names)
        self._store: Store | None = None
        command = None
        if isinstance(task.problem.simulator, Command):
            inner(task.problem.simulator).check(task.space.names)
            command = inner(task.problem.simulator).fingerprint()
        strategy = loop.method.settings if named else None
        self._definition = with_float64(describe)(task, strategy, command) if directory else {}
        seeds = None if data is None else seed_batch(task, data)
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
        mendable = self.task.problem.simulator is not None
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
                self._store.set_note("answer", headline(self._loop))
        return self._ledger.affordable(self._ledger.pending(), self._loop.budget)

    def _points(self, ids: np.ndarray) -> np.ndarray:
        batch = self._ledger.batches[-1]
        return batch.points[ids - batch.first]

    def ask(self) -> dict[int, dict[str, float]]:
        with self._opened():
            ids = self._pending()
            rows = self._points(ids).tolist() if len(ids) else []
        inputs = (dict(zip(self._ledger.names, row, strict=True)) for row in rows)
        return dict(zip(ids.tolist(), inputs, strict=True))

    def tell(self, outcome: Outcome) -> None:
        (run,) = outcome.ids
        with self._opened():
            if run >= len(self._ledger):
                raise ValueError(f"no trial {run} has been asked for")
            if self._ledger.column("status")[run] != PENDING:
                raise ValueError(f"trial {run} already has its result")
            self._record(outcome)

    def result(self) -> Result | Front | Risk:
        with self._opened():
            return self._result()

    def _result(self) -> Result | Front | Risk:
        if not len(self._ledger.pending()):
            self._pending()
        self._loop.catch_up(self._ledger)
        return build_result(self._loop, self._ledger)

    def run(
        self,
        executor: Executor | None,
        workers: int | None,
        timeout: float | None,
        progress: bool | None,
    ) -> Result | Front | Risk:
        problem = self.task.problem
        folder = self._directory / RUNS if self._directory else None
        if folder is None and isinstance(problem.simulator, Command):
            folder = Path(tempfile.mkdtemp(prefix="jkrig-"))
        call = Call(
            cast(Simulator, problem.simulator),
            self.task.space.names,
            self.task.responses,
            problem.vectorized and not isinstance(problem.simulator, Command),
            problem.gradients,
            bool(jax.enable_x64.value),
            folder,
            timeout,
        )
        with (
            self._opened(),
            runner(call, executor, workers) as run,
            progress_line(progress, self._loop.budget) as show,
        ):

            def record(outcome: Outcome) -> None:
                self._record(outcome)
                show(self._ledger.calls(), answer)
                if outcome.status[0] == MALFORMED and not self._ledger.has_success():
                    raise SimulatorError(outcome.causes[0])

            while True:
                ids = self._pending()
                answer = progress_text(headline(self._loop))
                show(self._ledger.calls(), answer)
                if not len(ids):
                    return self._result()
                run(
                    self._jobs(
                        ids, call.vectorized, workers or (_EXECUTOR_JOBS if executor else 1)
                    ),
                    record,
                )

    def _jobs(self, ids: np.ndarray, vectorized: bool, parallel: int) -> list[Job]:
        # Retries go one by one, since one bad point fails a whole vectorised call.
        together = vectorized and self._ledger.batches[-1].kind != "retry"
        size = min(-(-len(ids) // parallel), _LARGEST_CALL) if together else 1
        return [(part, self._points(part)) for part in np.split(ids, range(size, len(ids), size))]
