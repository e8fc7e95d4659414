"""This module prepares a study's directory, and checks that it holds the study asked for."""

from contextlib import closing
from itertools import count
from pathlib import Path

from jkrig.common.errors import StorageError
from jkrig.numerics.types import Json
from jkrig.storage import inbox, snapshot
from jkrig.storage.definition import CHEAPER, CODE, SIMULATOR, changes, is_complete
from jkrig.storage.ledger import OK, PENDING, Ledger
from jkrig.storage.privacy import with_programs_only
from jkrig.storage.store import ANSWER, FILE, STATEMENT, VOLATILE, Store

RUNS = "runs"  # This folder holds a folder for each run of a command.


def _runs(store: Store, definition: Json) -> Ledger:
    return store.load(tuple(definition["names"]), definition.get("costs", [1.0]))


def _changes(store: Store, definition: Json) -> dict[str, str]:
    return changes(store.definition(), definition, store.note(VOLATILE) or ())


def holds(directory: Path, definition: Json) -> bool:
    """Tell whether the directory holds this study, and needs nothing of `prepare`."""
    if not (directory / FILE).exists():
        return False
    with closing(Store(directory)) as store:
        complete = is_complete(store.definition(), definition) and store.is_current()
        return complete and not _changes(store, definition)


def prepare(directory: Path, definition: Json, *, mendable: bool, same_simulator: bool) -> None:
    """Make the directory this study's. If `mendable`, set aside another that only ever failed."""
    if not (directory / FILE).exists():
        return _create(directory, definition)
    with closing(Store(directory)) as store:
        changed = _changes(store, definition)
        status = set(_runs(store, store.definition()).column("status"))
        only_simulator = changed.keys() <= {*SIMULATOR, CHEAPER, CODE}
        if not changed or (same_simulator and only_simulator):
            return _redefine(store, definition)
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
    return _create(directory, definition)


def _create(directory: Path, definition: Json) -> None:
    """Create the study's file atomically, so that an empty one is always a damaged one."""
    draft = directory / f".{FILE}.new"
    draft.unlink(missing_ok=True)
    with closing(Store(directory, draft.name)) as store:
        store.define(definition)
    draft.rename(directory / FILE)


def _redefine(store: Store, definition: Json) -> None:
    """Replace the definition, and erase the commands' arguments that formats up to 4 held."""
    was_current = store.is_current()
    store.define(definition)
    if not was_current:
        if statement := store.note(STATEMENT):
            store.add_notes({STATEMENT: with_programs_only(statement)})
        store.compact()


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
    """Give the definition, the runs and the latest answer of a study, which may be running."""
    if not (directory / FILE).is_file():
        raise StorageError(f"{directory} holds no study ({FILE} is missing)")
    with closing(Store(directory)) as store:
        ledger = _runs(store, definition := store.definition())
        for outcome in inbox.Inbox(directory / inbox.FOLDER).waiting(ledger.pending()):
            ledger.record(outcome)
        return definition, ledger, store.note(ANSWER)
