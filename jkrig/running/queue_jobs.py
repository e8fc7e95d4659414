"""This module runs jobs through submitit, whose batch queue may kill, pre-empt or restart them."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import FrameType

import numpy as np
from jaxtyping import PyTree

from jkrig.running.calling import failure
from jkrig.running.sending import unpack, unsendable
from jkrig.storage.ledger import OK, Outcome


class _Stopped(BaseException):
    """`_Stopped` carries a signal handler's exception past what catches the simulator's errors."""


@contextmanager
def _queue_signals() -> Iterator[list[int]]:
    """Note the signals that submitit handles, and turn what its handlers raise into `_Stopped`.

    A handler runs in the middle of the simulator, where its `sys.exit` would pass for the
    simulator's own.
    """
    received: list[int] = []

    def relay(handler: Callable, number: int, frame: FrameType | None) -> None:
        received.append(number)
        try:
            handler(number, frame)
        except (Exception, SystemExit) as error:
            raise _Stopped(error) from error

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    signal.signal(number, partial(relay, handler))
                    stack.callback(signal.signal, number, handler)
        yield received


def run_as_job(parcel: bytes, ids: np.ndarray, points: np.ndarray) -> Outcome:
    """Run a packed `Call`. A job that submitit has requeued must exit with no result."""
    try:
        with _queue_signals() as received:
            outcome = unpack(parcel)(ids, points)
    except _Stopped as stopped:
        if isinstance(reason := stopped.args[0], SystemExit):
            raise reason from None
        return failure(ids, "lost", f"the queue ended the job: {reason}")
    # The job ignores the queue's SIGTERM, but the programs that the simulator has started do not.
    if signal.SIGTERM in received and OK not in outcome.status:
        return failure(ids, "lost", f"the queue ended the job: {outcome.causes[0]}")
    return outcome


def _result(job: PyTree) -> Outcome:
    """Wait for a job. If it died this raises `UncompletedJobError`; if it raised, a subclass."""
    from submitit.core.utils import FailedJobError

    try:
        return job.result()
    except FailedJobError as error:  # A `Call` never raises, so the job could not load it.
        raise unsendable(error) from error


def as_future(job: PyTree) -> Future:
    """Wrap a job in a future, since a job of submitit's has only a `result` to wait for."""
    future: Future = Future()

    def wait() -> None:
        with suppress(InvalidStateError):  # The future may have been cancelled.
            try:
                outcome = _result(job)
            except Exception as error:
                future.set_exception(error)
            else:
                future.set_result(outcome)

    def withdraw(_: Future) -> None:
        if future.cancelled() and job.state == "PENDING":
            job.cancel(check=False)

    future.add_done_callback(withdraw)
    threading.Thread(target=wait, daemon=True).start()
    return future
