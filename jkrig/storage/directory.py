"""A study's directory, and whether it holds the study asked for."""

from contextlib import closing
from itertools import count
from pathlib import Path

from jkrig.common.errors import StorageError
from jkrig.numerics.types import Json
from jkrig.storage import inbox, snapshot
from jkrig.storage.definition import CHEAPER, SIMULATOR, changes
from jkrig.storage.ledger import OK, PENDING, Ledger
from jkrig.storage.store import ANSWER, FILE, Store

RUNS = "runs"  # The folders of a command's runs


def _runs(store: Store, definition: Json) -> Ledger:
    return store.load(tuple(definition["names"]), definition.get("costs", [1.0]))


def holds(directory: Path, definition: Json) -> bool:
    """Whether the study is there, and needs nothing of `prepare`."""
    with closing(Store(directory)) as store:
        if (stored := store.definition()) is None or not store.is_current():
            return False
    complete = definition.keys() <= stored.keys() and stored["costs"] == definition["costs"]
    return complete and not changes(stored, definition)


def prepare(directory: Path, definition: Json, *, mendable: bool, same_simulator: bool) -> None:
    """Make the directory this study's. If `mendable`, another that only ever failed gives way."""
    with closing(Store(directory)) as store:
        if (stored := store.definition()) is None:
            return store.define(definition)
        status = set(_runs(store, stored).column("status"))
        changed = changes(stored, definition)
        only_simulator = changed.keys() <= {*SIMULATOR, CHEAPER}
        if not changed or (same_simulator and only_simulator):
            return store.define(definition)
    if not mendable or OK in status or status == {PENDING}:
        remedy = "Use a new directory; the option `data` can carry simulations over"
        if only_simulator:
            remedy = (
                "If the simulator still gives the same results, say so with same_simulator=True "
                "(--same-simulator). If not, use a new directory"
            )
        differences = ", ".join(changed.values())
        raise StorageError(
            f"{directory} holds another study: this one differs in {differences}. {remedy}"
        )
    _set_aside(directory)
    with closing(Store(directory)) as store:
        return store.define(definition)


def _set_aside(directory: Path) -> None:
    """Move a study, with its runs' folders, into a new folder `failed-N` inside its directory."""
    folder = next(path for n in count(1) if not (path := directory / f"failed-{n}").exists())
    try:
        folder.mkdir()
        for name in (RUNS, inbox.FOLDER, snapshot.FILE, FILE):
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
        ledger = _runs(store, definition)
        for outcome in inbox.Inbox(directory / inbox.FOLDER).waiting(ledger.pending()):
            ledger.record(outcome)
        return definition, ledger, store.note(ANSWER)
