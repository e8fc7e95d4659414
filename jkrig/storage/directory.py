"""A study's directory: who may use it, and whether it holds the study asked for."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

from jkrig.common.errors import StorageError
from jkrig.numerics.types import Json
from jkrig.storage.definition import changes
from jkrig.storage.ledger import OK, PENDING, Ledger
from jkrig.storage.store import FILE, Store

RUNS = "runs"  # The folders of a command's runs


@contextmanager
def opened(directory: Path, definition: Json, *, mendable: bool) -> Iterator[Store]:
    """The locked store of this study. If `mendable`, another that only ever failed gives way."""
    with locked(directory):
        with closing(Store(directory)) as store:
            stored = store.definition()
            if stored is None:
                store.create(definition)
            if stored is None or not (changed := changes(stored, definition)):
                yield store
                return
            status = set(store.load(tuple(stored["names"])).column("status"))
        if not mendable or OK in status or status == {PENDING}:
            raise StorageError(
                f"{directory} holds another study: this one differs in {', '.join(changed)}. "
                "Use a new directory; the option `data` can carry simulations over"
            )
        _set_aside(directory)
        with closing(Store(directory)) as store:
            store.create(definition)
            yield store


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Keep other processes out. The system frees the lock however this process ends."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(directory / "study.lock", isolation_level=None, timeout=0.2)
    except (OSError, sqlite3.Error) as error:
        raise StorageError(f"cannot use {directory} as a study's directory: {error}") from error
    with closing(lock):
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            busy = "locked" in str(error)
            reason = "another process is using it" if busy else f"its lock file fails: {error}"
            raise StorageError(f"cannot open the study in {directory}: {reason}") from None
        yield


def _set_aside(directory: Path) -> None:
    """Move a study, with its runs' folders, into a new folder `failed-N` inside its directory."""
    folder = next(path for n in count(1) if not (path := directory / f"failed-{n}").exists())
    try:
        folder.mkdir()
        for name in (RUNS, FILE):
            if (directory / name).exists():
                (directory / name).rename(folder / name)
    except OSError as error:
        raise StorageError(f"cannot move the failed study to {folder}: {error}") from error


def read_study(directory: Path) -> tuple[Json, Ledger, Json]:
    """The definition, runs and latest answer of a study, which may be running."""
    missing = StorageError(f"{directory} holds no study ({FILE} is missing or empty)")
    if not (directory / FILE).is_file():
        raise missing
    with closing(Store(directory)) as store:
        if (definition := store.definition()) is None:
            raise missing
        return definition, store.load(tuple(definition["names"])), store.note("answer")
