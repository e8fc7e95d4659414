"""Local worker processes run the simulator, and end with the study or at their time limit."""

import faulthandler
import multiprocessing
import os
import queue
import signal
import threading
import time
from collections.abc import Callable
from concurrent import futures
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cache, cached_property
from multiprocessing.connection import Connection

import numpy as np

from jkrig.common.errors import SimulatorError
from jkrig.running.calling import Call, failure
from jkrig.running.command import Command
from jkrig.running.descendants import Watchdog, kill_bearers, marked
from jkrig.running.sending import pack, unpack, unsendable
from jkrig.storage.ledger import Outcome

_GRACE = 2.0  # A worker gives the study this many seconds to end it, before it ends itself.

_to_study: Connection  # A worker sends its process id here when it begins a run.


def _set_up(study: int, group: int | None, to_study: Connection) -> None:
    """Set up a worker so that it ends with the study. Loky calls this in each new process."""
    global _to_study
    _to_study = to_study
    if group:
        os.setpgid(0, group)

    def watch() -> None:
        while os.getppid() == study:
            time.sleep(0.2)
        if group:  # A fork of the study may still hold the watchdog's pipe open.
            with suppress(OSError):
                os.kill(group, signal.SIGALRM)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@cache
def _loaded(parcel: bytes) -> Call:
    """Import the simulator's modules and run the user's initializer, once in each process.

    The two come in one parcel, so that functions of a script or a notebook share their globals.
    """
    call, prepare = unpack(parcel)
    try:
        if prepare:
            prepare()
    except (Exception, SystemExit) as error:
        raise SimulatorError(f"the executor's initializer failed: {error!r}") from error
    return call


def _work(
    parcel: bytes, limit: float | None, mark: int | None, ids: np.ndarray, points: np.ndarray
) -> Outcome:
    with marked(mark) if mark else nullcontext():
        call = _loaded(parcel)
        _to_study.send(os.getpid())
        return _within(limit, call, ids, points) if limit else call(ids, points)


def _within(limit: float, call: Call, ids: np.ndarray, points: np.ndarray) -> Outcome:
    """Run a call, and exit if it overruns its limit.

    Compiled code that holds the interpreter's lock would not notice that the study has died.
    """
    with open(os.devnull, "w") as nowhere:
        faulthandler.dump_traceback_later(limit + _GRACE, exit=True, file=nowhere)
        try:
            return replace(call, timeout=None)(ids, points)
        finally:
            faulthandler.cancel_dump_traceback_later()


class _Worker:
    """A `_Worker` is a pool of one process, so that it can be ended alone.

    Loky replaces a process whose memory has grown, and does not tell. So nothing is assumed of the
    process that takes a run: it prepares itself if it is new, and then sends its id.
    """

    def __init__(self, watched: bool) -> None:
        from loky import ProcessPoolExecutor

        self._watchdog = Watchdog() if watched and os.name == "posix" else None
        self._begun, to_study = multiprocessing.Pipe(duplex=False)
        setting = os.getpid(), self._watchdog and self._watchdog.group, to_study
        self._pool = ProcessPoolExecutor(1, initializer=_set_up, initargs=setting)
        self._ending = threading.Lock()
        # This is the process id and the future of the last run, if that was a command.
        self._command: tuple[int, futures.Future] | None = None
        self.has_run = False  # This says whether the worker has ever begun a run.
        self.has_begun = False  # This says whether it has begun the last run that it was given.

    def run(self, parcel: bytes, call: Call, ids: np.ndarray, points: np.ndarray) -> Outcome:
        """Run one job. The time limit counts from when the process is ready."""
        # A command has a supervisor, which keeps its time and outlives the study.
        supervised = isinstance(call.simulator_of(points), Command)
        limit = None if supervised else call.timeout
        mark = self._watchdog.mark if self._watchdog and limit else None
        self.has_begun = False
        future = self._pool.submit(_work, parcel, limit, mark, ids, points)
        while not (future.done() or self._begun.poll(0.1)):
            pass
        if self._begun.poll():
            pid, self.has_run, self.has_begun = self._begun.recv(), True, True
            self._command = (pid, future) if supervised else None
        return future.result(limit)

    def interrupt_command(self) -> futures.Future | None:
        """Pass Ctrl-C on to a command that is running, and return what to wait for."""
        if not (command := self._command) or command[1].done():
            return None
        with suppress(ProcessLookupError):
            os.kill(command[0], signal.SIGINT)
        return command[1]

    def end(self) -> None:
        with self._ending:
            # Loky kills all below the worker, even the watchdog of a `Command` that the simulator
            # has called. So marked processes are killed first, and that watchdog can do its work.
            if self._watchdog:
                kill_bearers(self._watchdog.mark)
            self._pool.shutdown(kill_workers=True)
            if self._watchdog:
                self._watchdog.close()


class Workers:
    """`Workers` runs jobs in fresh interpreters, never in forks."""

    def __init__(self, call: Call, count: int, prepare: Callable[[], object] | None = None) -> None:
        self._call, self._prepare = call, prepare
        self._threads = futures.ThreadPoolExecutor(count)
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        self._all: set[_Worker] = set()
        self._hiring = threading.Lock()
        self._closed = False

    @cached_property
    def _parcel(self) -> bytes:
        return pack((self._call, self._prepare))

    def submit(self, ids: np.ndarray, points: np.ndarray) -> futures.Future:
        return self._threads.submit(self._run, self._parcel, ids, points)

    def _worker(self) -> _Worker:
        with self._hiring:
            if self._closed:
                raise futures.CancelledError
            with suppress(queue.Empty):
                return self._idle.get_nowait()
            self._all.add(new := _Worker(bool(self._call.timeout) and self._call.has_functions))
            return new

    def _dismiss(self, worker: _Worker) -> None:
        worker.end()
        self._all.discard(worker)

    def _run(self, parcel: bytes, ids: np.ndarray, points: np.ndarray) -> Outcome:
        worker, call = self._worker(), self._call
        try:
            outcome = worker.run(parcel, call, ids, points)
        except TimeoutError:
            self._dismiss(worker)
            return call.timed_out(ids)
        except futures.BrokenExecutor as error:
            if self._closed:
                raise
            self._dismiss(worker)
            if not worker.has_run:
                raise unsendable(error) from error
            if not worker.has_begun:  # It died between two runs, which is no fault of this one.
                return self._run(parcel, ids, points)
            return call.salvaged(ids, points) or failure(ids, "lost", f"the worker died: {error}")
        self._idle.put(worker)
        return outcome

    def close(self) -> None:
        with self._hiring:
            self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        # Killing a worker kills all below it. A supervisor must first end its solver, or it would
        # lose a run that has just finished, or note the kill as that run's failure.
        workers = self._all.copy()
        commands = [job for worker in workers if (job := worker.interrupt_command())]
        futures.wait(commands, 2 * _GRACE)
        for worker in workers:
            worker.end()
