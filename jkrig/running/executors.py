"""Running a batch here, on local processes or on any executor, result by result."""

import os
import pickle
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jkrig.common.errors import SimulatorError
from jkrig.running.calling import Call, failure
from jkrig.running.command import Command
from jkrig.storage.ledger import Outcome

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

Job = tuple[np.ndarray, np.ndarray]  # Run ids and their points
Record = Callable[[Outcome], None]
Runner = Callable[[Sequence[Job], Record], None]


def _exit_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _warm_up(call: Call) -> None:
    """Unpickling `call` imports the simulator's modules, which must not count as its time."""


class _Workers:
    """Fresh interpreters, never forks. Each has its own pool, so that one can be ended alone."""

    def __init__(self, call: Call, count: int) -> None:
        self.call = call
        self.threads = futures.ThreadPoolExecutor(count)
        self.idle: queue.SimpleQueue["ProcessPoolExecutor"] = queue.SimpleQueue()
        self.pools: list["ProcessPoolExecutor"] = []
        self.closed = False

    def _pool(self) -> "ProcessPoolExecutor":
        from loky import ProcessPoolExecutor

        try:
            return self.idle.get_nowait()
        except queue.Empty:
            pool = ProcessPoolExecutor(1, initializer=_exit_with, initargs=(os.getpid(),))
        self.pools.append(pool)
        try:
            pool.submit(_warm_up, self.call).result()
        except futures.BrokenExecutor as error:
            raise pickle.PicklingError(f"a worker cannot load it: {error}") from error
        return pool

    def run(self, ids: np.ndarray, points: np.ndarray) -> Outcome:
        pool, call = self._pool(), self.call
        limit = None if isinstance(call.simulator, Command) else call.timeout
        try:
            outcome = pool.submit(call.untimed() if limit else call, ids, points).result(limit)
        except TimeoutError:
            pool.shutdown(kill_workers=True)
            return call.timed_out(ids)
        except futures.BrokenExecutor as error:
            if self.closed:
                raise
            return failure(ids, "lost", f"the worker process died: {error}")
        self.idle.put(pool)
        return outcome

    def close(self) -> None:
        self.closed = True
        self.threads.shutdown(wait=False, cancel_futures=True)
        for pool in self.pools:
            pool.shutdown(kill_workers=True)


def _outcome(future: futures.Future, ids: np.ndarray) -> Outcome:
    error = futures.CancelledError("cancelled") if future.cancelled() else future.exception()
    if error is None:
        return future.result()
    # Neither of these says anything about the point, so its run stays pending.
    if isinstance(error, futures.BrokenExecutor | futures.CancelledError | KeyboardInterrupt):
        raise SimulatorError(f"the executor stopped working: {error!r}") from error
    if "pickl" in f"{type(error).__name__} {error}".lower():
        raise SimulatorError(f"the simulator cannot be sent to a worker: {error}") from error
    return failure(ids, "lost", f"{type(error).__name__}: {error}")


def _gather(submit: Callable[..., futures.Future], jobs: Sequence[Job], record: Record) -> None:
    waiting: dict[futures.Future, np.ndarray] = {}
    try:
        for ids, points in jobs:
            waiting[submit(ids, points)] = ids
        for future in futures.as_completed(list(waiting)):
            record(_outcome(future, waiting[future]))
            del waiting[future]
    finally:
        # After an interruption, whatever has finished is still kept.
        for future in waiting:
            if not future.cancel() and future.done() and future.exception() is None:
                with suppress(SimulatorError):  # The study is already stopping.
                    record(future.result())


@contextmanager
def runner(call: Call, executor: Executor | None, workers: int | None) -> Iterator[Runner]:
    if executor is not None:
        # A Dask client makes an executor.
        pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        yield partial(_gather, lambda *job: pool.submit(call, *job))
    elif workers or (call.timeout and not isinstance(call.simulator, Command)):
        local = _Workers(call, workers or 1)
        try:
            yield partial(_gather, lambda *job: local.threads.submit(local.run, *job))
        finally:
            local.close()
    else:

        def in_turn(jobs: Sequence[Job], record: Record) -> None:
            for job in jobs:
                record(call(*job))

        yield in_turn
