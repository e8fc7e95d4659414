"""These commands work on studies: run, status, export and report."""

from argparse import Namespace
from collections import Counter
from pathlib import Path
from textwrap import dedent
from typing import cast

import jkrig
from jkrig.cli.output import Printout, as_table, require_writable
from jkrig.cli.study_file import directory_of, files_of, read_study_file, read_toml
from jkrig.common.display import as_lines
from jkrig.common.facade import inner
from jkrig.numerics.types import Json
from jkrig.problem.axes import in_users_terms
from jkrig.running.question import QUESTIONS
from jkrig.running.record import Record
from jkrig.running.results import Reported
from jkrig.storage.definition import axes_of
from jkrig.storage.directory import read_study
from jkrig.storage.export import csv_text
from jkrig.storage.ledger import INCOMPLETE, OK, PENDING, has_failed
from jkrig.storage.store import FILE


def run(arguments: Namespace) -> Printout:
    """Run the study in a TOML file, or resume it."""
    for path in arguments.plot, arguments.draws:
        require_writable(path, arguments.study, *files_of(arguments.study))
    if arguments.draws and "calibrate" not in read_toml(arguments.study):
        raise ValueError("--draws writes a posterior, and this study has no [calibrate]")
    flags = "budget", "workers", "directory", "same_simulator"
    given = {flag: value for flag in flags if (value := getattr(arguments, flag)) is not None}
    result = read_study_file(arguments.study)(progress=not arguments.json, **given)
    if arguments.draws and isinstance(result, jkrig.Calibrated):
        result.to_csv(arguments.draws)
    if arguments.plot:
        result.plot().savefig(arguments.plot, dpi=130)
    return printout_of(result)


def printout_of(result: Reported) -> Printout:
    fields = QUESTIONS[inner(result).task.kind].printed
    record = {name: getattr(result, name) for name in ("x", *fields, "nfev", "success", "message")}
    if isinstance(result, jkrig.Spread):
        record["table"] = result.table()
        record["sobol"] = {name: own._asdict() | vars(own) for name, own in result.sobol.items()}
    record |= {"cost": result.cost, "checks": result.checks._asdict()}
    has_rows = isinstance(result, jkrig.Front | jkrig.Swept)
    rows = "\n\n" + csv_text(cast(jkrig.Front, result).table()) if has_rows else ""
    return record, dedent(repr(result).partition("\n")[2]) + rows


def _directory(path: Path) -> Path:
    if path.name == FILE:
        return path.parent
    if not path.is_file():
        return path
    return directory_of(path, read_toml(path))


def status(arguments: Namespace) -> Printout:
    """Show how far a study has come, even while it runs."""
    definition, ledger, answer = read_study(_directory(arguments.study))
    states = Counter(ledger.column("status").tolist())
    record: Json = {
        "kind": definition["kind"],
        "calls": ledger.calls(),
        **({"cost": ledger.cost()} if len(ledger.costs) > 1 else {}),
        "succeeded": states.pop(OK, 0),
        "pending": states.pop(PENDING, 0),
        **({INCOMPLETE: states.pop(INCOMPLETE)} if INCOMPLETE in states else {}),
        "failed": sum(states.values()),
    }
    if causes := list(ledger.column("causes")[has_failed(ledger.column("status"))]):
        record["last_failure"] = causes[-1]
    answer = answer or {}
    record["state"] = answer["message"] if answer.get("ended") else "not finished"
    record |= answer.get("best", {})
    return record, as_lines(record)


def export(arguments: Namespace) -> Printout:
    """Write all simulations of a study as CSV."""
    directory = _directory(arguments.study)
    require_writable(arguments.output, arguments.study, directory / FILE)
    definition, ledger, _ = read_study(directory)
    return as_table(in_users_terms(ledger.table(), axes_of(definition)), arguments.output)


def report(arguments: Namespace) -> Printout:
    """Write a study's answer and evidence as one HTML file, even while it runs."""
    from jkrig.report.page import write_page  # It is imported late, as matplotlib is slow.

    directory = _directory(arguments.study)
    record = Record.of_directory(directory)
    path = arguments.output or Path(f"{directory.resolve().name.removesuffix('.jkrig')}.html")
    require_writable(path, arguments.study, directory / FILE)
    write_page(record, path, arguments.title, arguments.templates)
    return {"file": str(path)}, f"wrote {path}"
