"""This module reads a TOML study file into a call of `minimize` or another question."""

import dataclasses
import os
import re
import sys
import tomllib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import jax
from jaxtyping import PyTree

import jkrig
from jkrig.cli.sections import keys, listed, within
from jkrig.cli.study_calibration import calibration
from jkrig.cli.study_design import Designs
from jkrig.cli.study_measures import Measures
from jkrig.cli.study_uncertain import correlations, uncertain_inputs
from jkrig.common import limits
from jkrig.learning.choice import named
from jkrig.learning.settings import Strategy
from jkrig.numerics.types import Json
from jkrig.running.results import Reported
from jkrig.storage.text import decode

FORMAT_VERSION = 1
_OPTIONS = ("budget", "seed", "retries", "workers")
_SECTIONS = (
    "simulator",
    "cheaper",
    "design",
    "uncertain",
    "correlation",
    "units",
    "objective",
    "constraint",
    "failure",
    "propagate",
    "calibrate",
    "sweep",
    "strategy",
    "start",
    "x",
)
_KEY = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_DOTTED_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+{_KEY}(?:[ \t]*+\.[ \t]*+{_KEY})++", re.MULTILINE)


def _strategy(given: Json) -> Strategy | str | None:
    if isinstance(given, str):
        return named(given)
    preset: PyTree = named(str(keys(given, None, ["name"])["name"]))
    settings = keys(given, ["name", *(field.name for field in dataclasses.fields(preset))])
    del settings["name"]
    return dataclasses.replace(preset, **settings)


def _command(table: Json, base: Path, extra: Sequence[str] = ()) -> "jkrig.Command":
    known = "command", "template", "output", "patterns", "arrays", "timeout"
    settings = keys(table, [*known, *extra], ["command", *extra])
    keys(settings.get("patterns", {}))
    keys(settings.get("arrays", {}))
    options = {name: settings[name] for name in known[1:] if name in settings}
    return jkrig.Command(settings["command"], base=base, **options)


def _problem(study: dict, design: Designs, base: Path) -> "jkrig.Problem":
    with within("[simulator]"):
        command = _command(study["simulator"], base) if "simulator" in study else None
    with within("[[cheaper]]"):
        # A level says only how it differs from the simulator.
        tables = [
            study.get("simulator", {}) | keys(own) for own in listed(study.get("cheaper", []))
        ]
        cheaper = [jkrig.Fidelity(_command(t, base, ["cost"]), cost=t["cost"]) for t in tables]
    return jkrig.Problem(
        command,
        design=design.variables,
        uncertain=uncertain_inputs(study.get("uncertain", {}), design, base),
        correlation=correlations(study.get("correlation", []), base),
        inputs=study.get("inputs"),
        gradients=study.get("gradients", False),
        noise=study.get("noise"),
        cheaper=cheaper,
        error_codes=study.get("error_codes"),
        units=study.get("units"),
    )


def _beside(path: Path, key: str, name: Json) -> Path:
    if not isinstance(name, str):
        raise ValueError(f"{key} must be a path in quotation marks, not {name!r}")
    return path.parent / name


def directory_of(path: Path, study: dict) -> Path:
    return _beside(path, "directory", study.get("directory", f"{path.stem}.jkrig"))


def _options(study: dict, path: Path) -> dict:
    options = {key: study[key] for key in _OPTIONS if key in study}
    options["directory"] = directory_of(path, study)
    if "data" in study:
        options["data"] = [_beside(path, "data", name) for name in listed(study["data"])]
    if "strategy" in study:
        with within("[strategy]"):
            options["strategy"] = _strategy(study["strategy"])
    return options


def _question(
    study: dict, design: Designs, problem: "jkrig.Problem", base: Path
) -> Callable[..., Reported]:
    if len(study.keys() & {"objective", "failure", "propagate", "calibrate", "sweep"}) != 1:
        raise ValueError(
            "give either [[objective]] or [failure] or [propagate] or [calibrate] or [sweep]"
        )
    for key in ("x",) if "objective" in study else ("constraint", "start"):
        if key in study:
            raise ValueError(f"[{key}] has no use in this kind of study")
    if "propagate" in study:
        with within("[propagate]"):
            settings = keys(study["propagate"], ["responses"])
        return partial(jkrig.propagate, problem, study.get("x"), **settings)
    if "calibrate" in study:
        with within("[calibrate]"):
            return calibration(study["calibrate"], problem, study.get("x"), base)
    simulator = study["simulator"]
    declared = *simulator.get("patterns", ()), *simulator.get("arrays", ())
    measures = Measures(design, declared)
    if "failure" in study:
        with within("[failure]"):
            event = measures.measure(study["failure"])
        return partial(jkrig.failure_probability, problem, event, x=study.get("x"))
    if "sweep" in study:
        with within("[sweep]"):
            table = dict(keys(study["sweep"], None, ["over"]))
            over = table.pop("over")
            swept = measures.measure(table)
        return partial(jkrig.sweep, problem, swept, over=over, x=study.get("x"))
    with within("[[objective]]"):
        objectives = [measures.measure(table) for table in listed(study["objective"])]
    with within("[[constraint]]"):
        tables = listed(study.get("constraint", []))
        constraints = [each for table in tables for each in measures.constraints(table)]
    options: dict = {"constraints": constraints, "start": study.get("start")}
    if len(objectives) == 1:
        return partial(jkrig.minimize, problem, objectives[0], **options)
    return partial(jkrig.pareto, problem, objectives, **options)


def read_toml(path: Path) -> dict:
    return parsed(decode(limits.read_within(path, limits.STUDY_BYTES)), path)


def parsed(text: str, path: Path) -> dict:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # The parser's time grows with the square of a dotted key's length.
    depth = max((key.count(".") for key in _DOTTED_KEY.findall(text)), default=0)
    level: list[Json] = []
    if depth <= limits.STUDY_NESTING:
        try:
            with within(str(path)):
                level, depth = [study := tomllib.loads(text)], 0
        except RecursionError:
            depth = sys.getrecursionlimit()
    while level := [part for node in level for part in _parts(node)]:
        depth += 1
    limits.require_within(depth, limits.STUDY_NESTING, path, "levels of nesting")
    return study


def _parts(node: Json) -> list:
    return list(node.values()) if isinstance(node, dict) else node if isinstance(node, list) else []


def files_of(path: Path) -> list[Path]:
    """List the files that a study file names, which no output may replace."""
    level, texts = list[Json]([read_toml(path)]), list[str]()
    while level := [part for node in level for part in _parts(node)]:
        texts += [part for part in level if isinstance(part, str)]
    return [own for text in texts if os.path.isfile(own := path.parent / text)]


def read_study_file(path: Path, changed: dict | None = None) -> Callable[..., Reported]:
    """Give the study, or its `changed` tables, as a call that still takes further options."""
    study = read_toml(path) if changed is None else changed
    with within(str(path)), jax.enable_x64(True):
        version = study.get("version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise ValueError(
                f"it has version {version!r}, and this jkrig reads version {FORMAT_VERSION}"
            )
        allowed = "version", "directory", "data", "inputs", "gradients", "noise", "error_codes"
        is_of_table = {"calibrate", "data"} <= study.keys()
        keys(study, [*allowed, *_OPTIONS, *_SECTIONS], [] if is_of_table else ["simulator"])
        design = Designs.of(study.get("design", {}))
        problem = _problem(study, design, path.parent)
        options = _options(study, path)
        return partial(_question(study, design, problem, path.parent), **options)
