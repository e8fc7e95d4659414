"""A pool holds the pending jobs, wherever they run, and records each result as it comes in."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import Executor
from contextlib import closing, contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue

import numpy as np

from jkrig.common.errors import SimulatorError
from jkrig.running.calling import Call, failure
from jkrig.running.executors import Submit, in_place_of_forks, submitter, warn_if_empty
from jkrig.running.sending import is_from_pickling, unsendable
from jkrig.running.workers import Workers
from jkrig.storage.ledger import Outcome

Job = tuple[np.ndarray, np.ndarray]  # A job has run ids, and their points with any levels.
Record = Callable[[Outcome], None]
_PATIENCE = 60.0  # After so many seconds without a result, a pool checks that workers are left.


class InTurn:
    """`InTurn` runs jobs in this process, one after the other."""

    def __init__(self, call: Call, record: Record) -> None:
        self._call, self._record, self._queue = call, record, deque[Job]()

    def start(self, jobs: Sequence[Job]) -> None:
        self._queue.extend(jobs)

    def finished(self) -> int:
        return 0

    def collect(self, every: bool) -> None:
        for _ in range(len(self._queue) if every else 1):
            self._record(self._call(*self._queue.popleft()))


class AtOnce:
    def __init__(
        self, call: Call, submit: Submit, record: Record, stalled: Callable = lambda: None
    ) -> None:
        self._call, self._submit, self._record, self._stalled = call, submit, record, stalled
        self._out: dict[futures.Future, np.ndarray] = {}
        self._done: SimpleQueue[futures.Future] = SimpleQueue()

    def start(self, jobs: Sequence[Job]) -> None:
        for ids, points in jobs:
            self._out[future := self._submit(ids, points)] = ids
            future.add_done_callback(self._done.put)

    def finished(self) -> int:
        """Count the jobs that have finished but are not collected yet."""
        return self._done.qsize()

    def collect(self, every: bool) -> None:
        """Wait for `every` job or for one, and take all that have finished."""
        while True:
            try:
                future = self._done.get(timeout=_PATIENCE)
            except Empty:
                self._stalled()
                continue
            self._record(_outcome(future, self._out.pop(future), self._call))
            if not (self._out if every else self.finished()):
                return

    def close(self) -> None:
        """Cancel the jobs, but record those that have finished, as after an interruption."""
        for future in self._out:
            if not future.cancel() and future.done() and future.exception() is None:
                with suppress(SimulatorError):  # The study is already stopping.
                    self._record(future.result())


def _outcome(future: futures.Future, ids: np.ndarray, call: Call) -> Outcome:
    error = futures.CancelledError("cancelled") if future.cancelled() else future.exception()
    if error is None:
        return future.result()
    if isinstance(error, KeyboardInterrupt):  # Ctrl-C reached the worker first.
        raise error
    # None of these says anything about the point, so its run stays pending.
    if isinstance(error, SimulatorError):
        raise error
    if isinstance(error, futures.BrokenExecutor | futures.CancelledError):
        raise SimulatorError(f"the executor stopped working: {error!r}") from error
    if is_from_pickling(error, call):
        raise unsendable(error) from error
    return failure(ids, "lost", f"{type(error).__name__}: {error}")


@contextmanager
def pool_of(
    call: Call, executor: Executor | None, workers: int | None, record: Record
) -> Iterator[InTurn | AtOnce]:
    own = in_place_of_forks(executor, call)
    if executor is not None and not own:
        stalled = partial(warn_if_empty, executor)
        with closing(AtOnce(call, submitter(executor, call), record, stalled)) as pool:
            yield pool
    elif own or workers or (call.timeout and call.has_functions):
        with (
            closing(own or Workers(call, workers or 1)) as local,
            closing(AtOnce(call, local.submit, record)) as pool,
        ):
            yield pool
    else:
        yield InTurn(call, record)
