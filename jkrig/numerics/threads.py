"""This module limits how many threads the BLAS may use while jkrig computes.

Idle BLAS threads spin. On matrices of a study's size they gain nothing, hinder XLA's threads, and
halve the speed of any other process on the same cores.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# From this many rows one factorisation takes so long that the threads' waiting does not count.
_WORTH_THREADS = 1500

_lock = threading.Lock()
_limits = ExitStack()
_users = 0


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - it has a BLAS of its own, which XLA uses too

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads_for(rows: int) -> Iterator[None]:
    """Limit the BLAS to one thread, unless a matrix of so many rows is worth more.

    The limit holds for the whole process, so the last thread to leave restores the old one.
    """
    global _users
    if rows >= _WORTH_THREADS:
        yield
        return
    with _lock:
        if not _users:
            _limits.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
