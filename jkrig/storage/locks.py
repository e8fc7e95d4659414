"""Who may use a study's directory. The system frees a lock however its process ends."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from jkrig.common.errors import StorageError

_MOMENT = 0.5  # Seconds; time for a process that is ending to let go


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


@contextmanager
def running(directory: Path) -> Iterator[None]:
    """For as long as it takes, so that all others are refused."""
    with _held(directory / "study.lock", alone=True):
        yield


@contextmanager
def visiting(directory: Path) -> Iterator[None]:
    """Any number of processes may ask and tell, unless one is `running` the study."""
    with _held(directory / "study.lock", alone=False):
        yield


@contextmanager
def deciding(directory: Path) -> Iterator[None]:
    """Visitors step the strategy in turn, however long they must wait."""
    with _held(directory / "step.lock", alone=True, patient=True):
        yield
