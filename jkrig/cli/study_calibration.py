"""This module reads a study file's measurements and their errors."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from jaxtyping import PyTree

import jkrig
from jkrig.cli.sections import keys, within
from jkrig.cli.study_tables import array_of
from jkrig.numerics.types import Json
from jkrig.running.results import Reported


def calibration(
    section: Json, problem: "jkrig.Problem", x: Json, base: Path
) -> Callable[..., Reported]:
    own = keys(section, ["measurements", "errors", "discrepancy"], ["measurements"])
    measured = own["measurements"]
    if isinstance(measured, str):
        measured = base / measured
    else:
        measured = {name: _numbers(given, base) for name, given in keys(measured).items()}
    errors = own.get("errors")
    if isinstance(errors, dict):
        errors = {name: _error(name, given, base) for name, given in errors.items()}
    options = {"errors": errors, "x": x, "discrepancy": own.get("discrepancy", False)}
    return partial(jkrig.calibrate, problem, measured, **options)


def _numbers(given: Json, base: Path) -> PyTree:
    return array_of(given, base) if isinstance(given, dict) else given


def _size(given: Json, base: Path) -> PyTree:
    if isinstance(given, dict) and "distribution" in given:
        parameters = dict(given)
        return jkrig.distribution(parameters.pop("distribution"), **parameters)
    return _numbers(given, base)


def _error(name: str, given: Json, base: Path) -> "jkrig.Error":
    with within(f"errors.{name}"):
        if not isinstance(given, dict) or given.keys() & {"distribution", "table"}:
            return jkrig.Error(_size(given, base))
        own = keys(given, ["deviation", "share", "correlation"])
        correlation = array_of(own["correlation"], base) if "correlation" in own else None
        deviation, share = (_size(own.get(key), base) for key in ("deviation", "share"))
        return jkrig.Error(deviation, share=share, correlation=correlation)
