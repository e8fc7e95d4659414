"""A `Store` keeps a study in SQLite, and commits each result as it arrives."""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import numpy as np

from jkrig.common.errors import StorageError
from jkrig.numerics.types import Json
from jkrig.storage.history import Entry
from jkrig.storage.ledger import PENDING, Batch, Ledger, Outcome, require_pending, with_levels

FORMAT_VERSION = 5
FILE = "study.sqlite"
ANSWER, STATEMENT, ASSESSMENT = "answer", "statement", "assessment"  # These are keys of notes.
VOLATILE = "volatile"  # This note lists the parts of the simulator that change as it runs.
_APPLICATION_ID = 0x6A6B7267  # "jkrg"
_UNWRITABLE = "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_BUSY"
_SET_NOTE = "INSERT OR REPLACE INTO notes VALUES (?, ?)"
_SET_ENTRY = "INSERT OR REPLACE INTO history VALUES (?, ?, ?)"
_SET_ARRAY = "INSERT OR REPLACE INTO arrays VALUES (?, ?, ?, ?, ?)"
_SET_RUN = "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?)"
# Each entry is what one version of the format adds to the one before.
_SCHEMAS = (
    (
        "CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "CREATE TABLE batches (first INTEGER PRIMARY KEY, size INTEGER NOT NULL,"
        " kind TEXT NOT NULL, budget INTEGER)",
        "CREATE TABLE runs (id INTEGER PRIMARY KEY, original INTEGER NOT NULL, point TEXT NOT NULL,"
        " status TEXT NOT NULL, cause TEXT NOT NULL, responses TEXT NOT NULL,"
        " checksum INTEGER NOT NULL)",
        f"PRAGMA application_id = {_APPLICATION_ID}",
    ),
    (
        "CREATE TABLE history (calls INTEGER PRIMARY KEY, answer TEXT NOT NULL,"
        " checksum INTEGER NOT NULL)",
    ),
    (),  # A point may end in its level, which an earlier release would take for an input.
    (
        "CREATE TABLE arrays (run INTEGER NOT NULL, name TEXT NOT NULL, shape TEXT NOT NULL,"
        " entries BLOB NOT NULL, checksum INTEGER NOT NULL, PRIMARY KEY (run, name))",
    ),
    (),  # A run may hold its inputs as run, which an earlier release would take for responses.
)


def _write_run(
    database: sqlite3.Connection,
    run: int,
    original: int,
    point: np.ndarray,
    status: str,
    cause: str,
    responses: Mapping[str, np.ndarray],
) -> None:
    cause = cause.encode(errors="replace").decode()
    numbers = json.dumps(_numbers(responses))
    fields = int(run), int(original), json.dumps(point.tolist()), status, cause, numbers
    database.execute(_SET_RUN, [*fields, _checksum(fields)])
    for name, own in ((name, own) for name, own in responses.items() if np.ndim(own)):
        head, entries = (
            (int(run), json.dumps(name), json.dumps(own.shape)),
            own.astype("<f8").tobytes(),
        )
        database.execute(_SET_ARRAY, [*head, entries, zlib.crc32(entries, _checksum(head))])


def _numbers(responses: Mapping[str, np.ndarray]) -> dict[str, float]:
    return {name: float(own) for name, own in responses.items() if not np.ndim(own)}


def _checksum(fields: tuple) -> int:
    # SQLite checks its structure, but not the bytes of the values.
    return zlib.crc32(json.dumps(fields).encode())


class Store:
    """A `Store` is an open study file."""

    def __init__(self, directory: Path, name: str = FILE) -> None:
        self.path = directory / name
        with self._guard():
            self._connection = sqlite3.connect(self.path, isolation_level=None, timeout=60)

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def _guard(self, unsaved: str = "") -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, json.JSONDecodeError, KeyError, TypeError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith(_UNWRITABLE):
                raise StorageError(
                    f"cannot write {self.path}: {error}. Is the disk full or read-only? All that "
                    f"was stored is safe, and the same call resumes the study.{unsaved}"
                ) from error
            raise self._damaged(str(error)) from error

    def _damaged(self, reason: str) -> StorageError:
        return StorageError(
            f"{self.path} is damaged or is not a jkrig study ({reason}). It was left as it is; "
            "restore a copy, or use another directory"
        )

    @contextmanager
    def _transaction(
        self, mode: str = "IMMEDIATE", unsaved: str = ""
    ) -> Iterator[sqlite3.Connection]:
        with self._guard(unsaved), self._connection:
            self._connection.execute(f"BEGIN {mode}")
            yield self._connection

    def _pragma(self, name: str) -> Json:
        return self._connection.execute(f"PRAGMA {name}").fetchone()[0]

    def definition(self) -> Json:
        """Give the stored definition, which says what the study is about."""
        with self._transaction("DEFERRED"):
            if self._pragma("page_count") == 0:
                raise self._damaged("it is empty")
            if self._pragma("application_id") != _APPLICATION_ID:
                raise self._damaged("another program wrote it")
            if (version := self._pragma("user_version")) > FORMAT_VERSION:
                raise StorageError(
                    f"{self.path} has format version {version}, and this jkrig reads up to "
                    f"{FORMAT_VERSION}; upgrade jkrig"
                )
        if (definition := self.note("definition")) is None:
            raise self._damaged("its definition is missing")
        return definition

    def is_current(self) -> bool:
        with self._guard():
            return self._pragma("user_version") == FORMAT_VERSION

    def define(self, definition: Json) -> None:
        """Create the tables, or bring those of an earlier version up to date; all or nothing."""
        with self._transaction() as database:
            for statement in chain(*_SCHEMAS[self._pragma("user_version") :]):
                database.execute(statement)
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            database.execute(_SET_NOTE, ["definition", json.dumps(definition)])

    def compact(self) -> None:
        """Write the file anew, so that nothing stays in it of what has been replaced."""
        with self._guard():
            self._connection.execute("VACUUM")

    def note(self, key: str) -> Json:
        with self._guard():
            query = "SELECT value FROM notes WHERE key = ?"
            row = self._connection.execute(query, [key]).fetchone()
            return None if row is None else json.loads(row[0])

    def add_notes(self, notes: Mapping[str, Json], entry: Entry | None = None) -> None:
        """Store notes, in one transaction with the history's `entry` that they describe."""
        with self._transaction() as database:
            database.executemany(_SET_NOTE, [(key, json.dumps(own)) for key, own in notes.items()])
            if entry:
                fields = entry.calls, json.dumps(entry.plain())
                database.execute(_SET_ENTRY, [*fields, _checksum(fields)])

    def progress(self) -> tuple[list[Entry], dict[str, Json]]:
        """Give the history and the notes, as they were at one moment."""
        with self._transaction("DEFERRED") as database:
            notes = {key: json.loads(own) for key, own in database.execute("SELECT * FROM notes")}
            return self.history() if self._pragma("user_version") > 1 else [], notes

    def history(self) -> list[Entry]:
        with self._guard():
            rows = self._connection.execute("SELECT * FROM history ORDER BY calls").fetchall()
            if any(_checksum(row[:-1]) != row[-1] for row in rows):
                raise self._damaged("its history fails its checksum")
            return [Entry.read(calls, json.loads(answer)) for calls, answer, _ in rows]

    def add(self, batch: Batch) -> None:
        budget = None if np.isinf(batch.budget) else int(batch.budget)
        with self._transaction() as database:
            database.execute(
                "INSERT INTO batches VALUES (?, ?, ?, ?)",
                [batch.first, len(batch.points), batch.kind, budget],
            )
            orders = with_levels(batch.points, batch.levels)
            for row, run in enumerate(batch.ids):
                own = batch.originals[row], orders[row], batch.status[row], batch.causes[row]
                _write_run(database, run, *own, batch.responses_of(row))

    def record(self, outcome: Outcome) -> None:
        """Check that the runs are pending and fill them in, at once, as others may tell too."""
        first = _numbers({name: values[0] for name, values in outcome.responses.items()})
        with self._transaction(unsaved=f" Not stored: run {outcome.ids[0]}, {first}") as database:
            for row, run in enumerate(outcome.ids.tolist()):
                old = self._row(run)
                require_pending(run, old and old[3])
                responses = {name: values[row] for name, values in outcome.responses.items()}
                own = np.array(json.loads(old[2])), outcome.status[row], outcome.causes[row]
                _write_run(database, run, old[1], *own, responses)

    def amend(self, verdicts: Mapping[int, tuple[str, str]]) -> None:
        """Give finished runs another status and cause. Their results stay."""
        with self._transaction() as database:
            for run, verdict in verdicts.items():
                old = self._row(run)
                fields = *old[:3], *verdict, old[5]
                database.execute(_SET_RUN, [*fields, _checksum(fields)])

    def _row(self, run: int) -> Json:
        row = self._connection.execute("SELECT * FROM runs WHERE id = ?", [run]).fetchone()
        if row and _checksum(row[:-1]) != row[-1]:
            raise self._damaged(f"run {run} fails its checksum")
        return row

    def load(self, names: tuple[str, ...], costs: Sequence[float]) -> Ledger:
        with self._transaction("DEFERRED") as database:
            if (verdict := self._pragma("quick_check")) != "ok":
                raise self._damaged(verdict.splitlines()[-1])
            batches = database.execute("SELECT * FROM batches ORDER BY first").fetchall()
            runs = database.execute("SELECT * FROM runs ORDER BY id").fetchall()
            for index, run in enumerate(runs):
                if run[0] != index or _checksum(run[:-1]) != run[-1]:
                    raise self._damaged(f"run {index} fails its checksum")
            if sum(size for _, size, _, _ in batches) != len(runs):
                raise self._damaged("runs are missing")
            arrays = self._arrays() if self._pragma("user_version") > 3 else {}
        ledger = Ledger(names, costs)
        for first, size, kind, budget in batches:
            _, originals, points, *_ = zip(*runs[first : first + size], strict=True)
            table = np.array([json.loads(point) for point in points])
            budget = np.inf if budget is None else budget
            ledger.batches.append(ledger.new_batch(kind, budget, table, np.array(originals)))
            for run, _, _, status, cause, responses, _ in runs[first : first + size]:
                if status != PENDING:
                    own = json.loads(responses) | arrays.get(run, {})
                    ledger.record(Outcome(np.array([run]), own, [status], [cause]))
        return ledger

    def _arrays(self) -> dict[int, dict[str, np.ndarray]]:
        """Give each run's array responses, shaped as in an `Outcome`."""
        arrays: dict[int, dict[str, np.ndarray]] = {}
        for run, name, shape, entries, checksum in self._connection.execute("SELECT * FROM arrays"):
            if zlib.crc32(entries, _checksum((run, name, shape))) != checksum:
                raise self._damaged(f"an array of run {run} fails its checksum")
            own = np.frombuffer(entries, "<f8").reshape(1, *json.loads(shape))
            arrays.setdefault(run, {})[json.loads(name)] = own
        return arrays
