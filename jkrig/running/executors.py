"""This module adapts the user's executor, from `concurrent.futures`, Dask or submitit."""

import pickle
import secrets
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import cache, partial

import numpy as np
from jaxtyping import PyTree

from jkrig.running.calling import Call, failure
from jkrig.running.queue_jobs import as_future, run_as_job
from jkrig.running.sending import pack, unpack
from jkrig.running.workers import Workers
from jkrig.storage.ledger import Outcome

Submit = Callable[[np.ndarray, np.ndarray], Future]  # It takes run ids and their points.


def _is_from(package: str, executor: Executor) -> bool:
    return any(kind.__module__.startswith(f"{package}.") for kind in type(executor).__mro__)


def size_of(executor: Executor) -> int | None:
    """Give the number of jobs that the executor runs at once, or None if it does not tell."""
    if _is_from("distributed", executor):
        client: PyTree = getattr(executor, "_client", executor)
        return sum(client.nthreads().values()) or None
    return getattr(executor, "_max_workers", None)


def warn_if_empty(executor: Executor) -> None:
    if _is_from("distributed", executor) and not size_of(executor):
        warnings.warn("the Dask cluster has no workers; the study waits for some", stacklevel=1)


def in_place_of_forks(executor: Executor | None, call: Call) -> Workers | None:
    """Give fresh workers in place of an executor that forks, or None for any other.

    A fork inherits the locks of JAX's threads without the threads, and can hang on them.
    """
    context = getattr(executor, "_mp_context", None)
    if not (isinstance(executor, ProcessPoolExecutor) and context):
        return None
    if context.get_start_method() != "fork":
        return None
    warnings.warn(
        "this ProcessPoolExecutor forks, which can hang under JAX, so as many fresh processes "
        "run its initializer and the simulator; they inherit nothing else. Use `workers=`, or "
        "give it mp_context=multiprocessing.get_context('spawn')",
        stacklevel=1,
    )
    initializer, arguments = (getattr(executor, n, None) for n in ("_initializer", "_initargs"))
    prepare = partial(initializer, *arguments or ()) if initializer else None
    return Workers(call, size_of(executor) or 1, prepare)


def submitter(executor: PyTree, call: Call) -> Submit:
    """Give the function that submits a job to the executor.

    The call is packed only for executors that use cloudpickle anyway, since others may share it.
    """
    parcel = cache(partial(pack, call))
    if _is_from("distributed", executor):
        pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        return lambda *job: pool.submit(_on_dask, secrets.token_hex(8), parcel(), *job)
    if _is_from("submitit", executor):
        return lambda *job: as_future(executor.submit(run_as_job, parcel(), *job))
    return partial(executor.submit, call)


def _on_dask(token: str, parcel: bytes, ids: np.ndarray, points: np.ndarray) -> Outcome:
    return _only_once(token, unpack(parcel), ids, points)


def _only_once(token: str, call: Call, ids: np.ndarray, points: np.ndarray) -> Outcome:
    """Run a job on Dask at most once.

    Dask runs a dead worker's jobs again, uncounted, even those whose results it still held.
    So the scheduler remembers that a job began, and then its outcome.
    """
    from distributed import get_client

    client, key = get_client(), ["jkrig", token]
    if stored := client.get_metadata(key, default=None):
        return pickle.loads(stored)
    if stored is not None:
        return call.salvaged(ids, points) or failure(ids, "lost", "the Dask worker died")
    client.set_metadata(key, b"")
    client.set_metadata(key, pickle.dumps(outcome := call(ids, points)))
    return outcome
