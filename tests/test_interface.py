"""Programs rely on what the manual shows, so no change to it may pass unseen."""

import argparse
import dataclasses
import inspect
import re

import pytest
from helpers import ROOT

import jkrig
import jkrig.sklearn
from jkrig.cli.main import _parser
from jkrig.estimation.function import DesignFunction
from jkrig.examples import half_car, rbdo, reliability
from jkrig.kriging.paths.path import Path
from jkrig.kriging.variants.conservative import Conservative
from jkrig.kriging.variants.ensemble import Ensemble
from jkrig.learning.acquisition import Candidates
from jkrig.learning.choice import BY_NAME
from jkrig.running.api import Options
from jkrig.sampling.classifier import Classifier

MODULES = jkrig, jkrig.kernels, jkrig.sklearn, jkrig.strategies, half_car, rbdo, reliability
RETURNED = Candidates, Classifier, Conservative, DesignFunction, Ensemble, Path


def call(name, function):
    parameters = inspect.signature(function).parameters.values()
    if any(parameter.name.startswith("_") for parameter in parameters):  # Never built by hand
        return name
    bare = [inspect.Parameter(p.name, p.kind) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def is_ours(kind, member):
    """Public, and not scikit-learn's to promise."""
    borrowed = kind.__module__ == "jkrig.sklearn" and member not in ("fit", "predict")
    return (not member.startswith("_") or member == "__call__") and not borrowed


def entries(name, subject):
    if not callable(subject) or (inspect.isclass(subject) and issubclass(subject, Exception)):
        yield name
        return
    yield call(name, subject)
    if not inspect.isclass(subject) or issubclass(subject, tuple):
        return
    fields = (
        [f.name for f in dataclasses.fields(subject)] if dataclasses.is_dataclass(subject) else []
    )
    for member in sorted({*dir(subject), *fields} - set(inspect.signature(subject).parameters)):
        value = getattr(subject, member, None)
        if is_ours(subject, member):
            yield call(f"{name}.{member}", value) if callable(value) else f"{name}.{member}"
    if name in ("jkrig.Result", "jkrig.Front", "jkrig.Risk", "jkrig.Spread"):
        yield from (f"{name}.{field}" for field in fields if not field.startswith("_"))


def interface():
    for module in MODULES:
        for name in module.__all__:
            yield from entries(f"{module.__name__}.{name}", getattr(module, name))
    for kind in RETURNED:
        yield from entries(kind.__name__, kind)
    yield from (f"strategy={name!r}" for name in BY_NAME)
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        words = [word for a in command._actions for word in a.option_strings or [a.dest.upper()]]
        yield f"$ jkrig {name} {' '.join(words)}"


def test_the_stored_list_is_todays_interface_with_one_line_for_each_name():
    """A line that changes needs an upgrade step in the changelog, unless it only gains options."""
    listed = (ROOT / "tests" / "stored" / "interface.txt").read_text().splitlines()
    assert listed == list(interface())
    names = [re.match(r"\$ jkrig \S+|[^(]+", line)[0] for line in listed]
    assert len(set(names)) == len(names)


def documented():
    """Public functions, classes and methods, with their names."""
    subjects = {f"{m.__name__}.{n}": getattr(m, n) for m in MODULES for n in m.__all__}
    for name, subject in (subjects | {kind.__name__: kind for kind in RETURNED}).items():
        if callable(subject):
            yield name, subject
        if inspect.isclass(subject) and not issubclass(subject, tuple | Exception):
            for member, method in inspect.getmembers(subject, inspect.isfunction):
                if is_ours(subject, member):
                    yield f"{name}.{member}()", method


# These hold, store or report what others compute, and so have no source.
PLUMBING = "Case", "Command", "Error", "Front", "Result", "Risk", "Study", "load", "save"
PLUMBING += "LogRange", "Spread"


@pytest.mark.parametrize(
    ("name", "subject"), list(documented()), ids=lambda v: v if isinstance(v, str) else ""
)
def test_a_public_docstring_has_its_sections(name, subject):
    text = inspect.getdoc(subject)
    if not name.endswith("()"):
        assert "Example:\n    >>> " in text
        assert name.endswith(PLUMBING) or re.search(r'Source:.*".+"', text, re.DOTALL)
    if inspect.isclass(subject) and issubclass(subject, Exception):
        return
    signature = inspect.signature(subject)
    names = [n for n in signature.parameters if n != "self"]
    if not any(n.startswith("_") for n in names):
        missing = {n for n in names if f"\n    {n}: " not in text.partition("Args:")[2]}
        assert missing <= (set(Options.__annotations__) if "\n    options: " in text else set())
    if not inspect.isclass(subject):
        assert ("Returns:" in text) == (signature.return_annotation is not None)
