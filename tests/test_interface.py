"""What is public is promised for good, so no change to it may pass unseen."""

import argparse
import dataclasses
import inspect

from helpers import ROOT

import jkrig
from jkrig.cli.main import _parser
from jkrig.estimation.function import DesignFunction
from jkrig.examples import half_car, rbdo, reliability
from jkrig.kriging.variants.conservative import Conservative
from jkrig.kriging.variants.ensemble import Ensemble
from jkrig.sampling.classifier import Classifier
from jkrig.strategies.choice import BY_NAME

MODULES = jkrig, jkrig.kernels, jkrig.strategies, half_car, rbdo, reliability
RETURNED = Classifier, Conservative, DesignFunction, Ensemble


def call(name, function):
    parameters = inspect.signature(function).parameters.values()
    if any(parameter.name.startswith("_") for parameter in parameters):  # Never built by hand
        return name
    bare = [inspect.Parameter(p.name, p.kind) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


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
        if not member.startswith("_") or member == "__call__":
            yield call(f"{name}.{member}", value) if callable(value) else f"{name}.{member}"
    if name in ("jkrig.Result", "jkrig.Front", "jkrig.Risk"):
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


def test_the_public_interface_is_the_promised_one():
    """A deliberate addition goes into the stored list. Nothing released may leave it."""
    promised = (ROOT / "tests" / "stored" / "interface.txt").read_text().splitlines()
    assert list(interface()) == promised
