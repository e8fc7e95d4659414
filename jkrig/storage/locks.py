"""Locks say who may use a study's directory. The system frees one however its process ends."""

import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path

from jkrig.common.errors import StorageError

_MOMENT = 0.5  # A process that is ending gets this many seconds to release its lock.


@contextmanager
def _held(path: Path, *, alone: bool, patient: bool = False) -> Iterator[None]:
    # SQLite's locks work on every system, and between the threads of one process too.
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(path, isolation_level=None, timeout=_MOMENT)
    except (OSError, sqlite3.Error) as error:
        raise StorageError(f"cannot use {path.parent} as a study's directory: {error}") from error
    with closing(lock):
        while not lock.in_transaction:
            try:
                lock.execute("PRAGMA journal_mode = OFF")
                lock.execute("BEGIN EXCLUSIVE" if alone else "BEGIN")
                lock.execute("SELECT 1 FROM sqlite_master")
            except sqlite3.Error as error:
                lock.rollback()
                busy = "locked" in str(error)
                if not (busy and patient):
                    cause = "another process is running it" if busy else f"its lock fails: {error}"
                    raise StorageError(f"cannot open the study in {path.parent}: {cause}") from None
        yield


def running(directory: Path) -> AbstractContextManager[None]:
    """Hold the study alone for as long as it runs, so that all other processes are refused."""
    return _held(directory / "study.lock", alone=True)


def visiting(directory: Path) -> AbstractContextManager[None]:
    """Share the study. Any number of processes may ask and tell, unless one is `running` it."""
    return _held(directory / "study.lock", alone=False)


def deciding(directory: Path) -> AbstractContextManager[None]:
    """Take a turn at stepping the strategy, however long the wait for other processes is."""
    return _held(directory / "step.lock", alone=True, patient=True)
