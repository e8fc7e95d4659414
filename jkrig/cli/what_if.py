"""`jkrig what-if` answers a study file's question again, with some of its values changed."""

from argparse import Namespace
from contextlib import suppress
from copy import deepcopy
from pathlib import Path

from jkrig.cli.output import Printout
from jkrig.cli.sections import listed, within
from jkrig.cli.studies import printout_of
from jkrig.cli.study_file import directory_of, parsed, read_study_file, read_toml
from jkrig.cli.study_measures import LIMITS
from jkrig.common.entries import flattened
from jkrig.common.facade import inner
from jkrig.common.names import unknown
from jkrig.numerics.types import Json
from jkrig.running.earlier import Earlier
from jkrig.running.record import Record
from jkrig.running.results import Reported, Revisable

# Any other section may change what the simulator returns, and so would void the runs.
_CHANGEABLE = "uncertain", "correlation", "x", "objective", "constraint", "failure", "sweep"
_EVENTS = {"probability", "any", "all"}
# The keys of each set say one thing in different ways, so a change of one removes the others.
_RIVALS = {"deviation", "cov"}, {"above", "below"}, {"at_most", "beta"}


def what_if(arguments: Namespace) -> Printout:
    """Answer a finished study again with other distributions, thresholds or another design."""
    path, study = arguments.study, read_toml(arguments.study)
    if not (arguments.changes or arguments.hold):
        raise ValueError("give a change, such as uncertain.load.mean=5500")
    changed = deepcopy(study)
    for change in arguments.changes:
        with within(change):
            _apply(change, changed, path)
    flags = "workers", "same_simulator"
    given = {flag: own for flag in flags if (own := getattr(arguments, flag)) is not None}
    directory = arguments.directory or directory_of(path, study)
    if not (record := Record.of_directory(directory)).ended:
        raise ValueError(f"the study in {directory} has not ended; finish it with `jkrig run`")
    # With its last budget the study stands as it is, and runs nothing.
    given["budget"] = (record.statement or study).get("budget")
    first = read_study_file(path)(progress=False, directory=directory, **given)
    if not isinstance(first, Revisable):
        raise ValueError("a calibration has no what-if; give its runs to a new one as `data`")
    is_held = "objective" in study and (arguments.hold or "x" in changed)
    calls = [
        read_study_file(path, own) for own in (_held(changed, first) if is_held else [changed])
    ]
    given |= {} if arguments.budget is None else {"budget": arguments.budget}
    given |= {"data": Earlier(first), "directory": None, "progress": not arguments.json}
    answers, texts = [], []
    for call in calls:
        answer, text = printout_of(result := call(**given))
        kept = str(inner(result).run.options["directory"])
        answers.append({"of": ", ".join(map(str, inner(result).task.objectives))} | answer)
        answers[-1]["directory"] = kept
        texts.append(f"{text.rstrip()}\nThis what-if is kept in {kept}")
    return {"answers": answers, "success": all(a["success"] for a in answers)}, "\n\n".join(texts)


def _apply(change: str, study: dict, path: Path) -> None:
    """Set one value. A key is dotted as in TOML, and a number counts tables of one name from 1."""
    key, is_stated, text = change.partition("=")
    if not (is_stated and key.strip() and text.strip()):
        raise ValueError("a change is KEY=VALUE, such as uncertain.load.mean=5500")
    steps, rest, value = list[str](), parsed(f"{key} = 0", path), text
    while isinstance(rest, dict):
        ((step, rest),) = rest.items()
        steps.append(step)
    with suppress(ValueError):  # A shell removes the quotation marks of a text.
        value = parsed(f"value = {text}", path)["value"]
    if steps[0] not in _CHANGEABLE:
        raise ValueError(f"a what-if can change only {', '.join(_CHANGEABLE)}")
    node: Json = study
    if steps[0] == "x":
        study.setdefault("x", {})
    for step in steps[:-1]:
        node = _only(node, step)
        node = node[_place(node, step)]
    node, last = _only(node, steps[-1]), steps[-1]
    # A new name among the inputs would be a slip, since no run has that input.
    may_be_new = isinstance(node, dict) and node is not study.get("uncertain")
    node[last if may_be_new else _place(node, last)] = value
    for rivals in (own for own in _RIVALS if last in own and may_be_new):
        for other in rivals - {last}:
            node.pop(other, None)


def _only(node: Json, step: str) -> Json:
    """Let the only table of a list be named without its number."""
    return node[0] if isinstance(node, list) and len(node) == 1 and not step.isdigit() else node


def _place(node: Json, step: str) -> str | int:
    if isinstance(node, list):
        if not (step.isdigit() and 1 <= int(step) <= len(node)):
            raise ValueError(f"give a number from 1 to {len(node)} in place of {step!r}")
        return int(step) - 1
    if not isinstance(node, dict) or step not in node:
        raise ValueError(unknown("key", step, node if isinstance(node, dict) else []))
    return step


def _held(study: dict, first: Reported) -> list[dict]:
    """Restate a search as a study of one design, for each of its measures of the simulator."""
    findings, tables = (
        inner(first),
        [*listed(study["objective"]), *listed(study.get("constraint", []))],
    )
    x = (first.x if findings.answer.x.ndim == 1 else {}) | study.get("x", {})
    searching = "objective", "constraint", "start", "strategy"
    rest = {key: own for key, own in study.items() if key not in searching} | {"x": x}
    name = findings.task.space.design[0]
    studies = list[dict]()
    for table in (table for table in tables if "formula" not in table):
        measure = {key: own for key, own in table.items() if key not in LIMITS}
        if measure.keys() & _EVENTS:
            studies.append(rest | {"failure": measure})
        else:  # A sweep of one value takes any measure.
            values = [flattened(x, findings.task.space.design).get(name)]
            studies.append(rest | {"sweep": measure | {"over": {name: values}}})
    return studies
