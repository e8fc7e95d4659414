"""A statement describes a study in plain types, for a reader who does not have its program."""

import platform
import shlex
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from jkrig.common.facade import inner
from jkrig.common.formulas import as_written
from jkrig.learning.method import Method
from jkrig.measures.constraints import Constraint
from jkrig.measures.measure import in_words, leaves_of
from jkrig.measures.probabilities import ProbabilityMeasure
from jkrig.measures.sums import as_sum
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.optimize.solver import FEASIBLE
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.fidelity import Simulator
from jkrig.problem.problem import assembly_of, inputs_in_words
from jkrig.problem.task import Quantity, Task
from jkrig.problem.uncertain.correlation import KINDS
from jkrig.running.command import Command

_PACKAGES = "jkrig", "jax", "numpy", "scipy", "numpyro"


@with_float64
def statement(method: Method, budget: float, answer: Answer | None, sources: Sequence[str]) -> Json:
    """The `sources` say where the runs came from that the study did not ask for."""
    is_one = answer is not None and answer.x.ndim == 1
    task, problem = method.task, method.task.problem
    constraints = [
        _quantity(own.measure)
        | {"limit": own.limit, "sign": 0 if own.is_target else own.sign, "slack": slack(own)}
        for own in task.constraints
    ]
    settings = {name: method.search[name] for name in vars(method.settings)}
    return {
        "simulator": _simulator(problem.simulator),
        "cheaper": [[_simulator(level.simulator), level.cost] for level in problem.cheaper],
        "noise": problem.noise,
        "inputs": inputs_in_words(problem, answer.x if answer and is_one else None),
        "units": problem.units,
        "formulas": list(dict.fromkeys(_formulas(task))),
        "sources": list(sources),
        "date": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        "correlation": [[*pair[:3], KINDS[pair.kind]] for pair in assembly_of(problem).pairs],
        "objectives": [] if task.takes_arrays else list(map(_quantity, task.objectives)),
        "constraints": constraints,
        "strategy": type(method.settings).__name__,
        "settings": settings,
        "seed": task.seed,
        "budget": None if budget == float("inf") else budget,
        "versions": {name: version(name) for name in _PACKAGES}
        | {"Python": platform.python_version()},
    }


def slack(constraint: Constraint) -> float:
    """Give the tolerance within which a known function counts as lying on its limit."""
    known = constraint.measure
    return FEASIBLE * known.spread if isinstance(known, ExplicitFunction) else 0.0


def _quantity(quantity: Quantity) -> Json:
    probability = isinstance(quantity, ProbabilityMeasure)
    text = as_written(quantity.function) if isinstance(quantity, ExplicitFunction) else ""
    return {
        "symbol": str(quantity),
        "words": text or in_words(quantity),
        "probability": probability,
    }


def _formulas(task: Task) -> Iterator[str]:
    """Spell out the functions that the measures' names stand for."""
    named: list[tuple[object, object]] = [(own.name, own) for own in task.readings]
    for measure in task.measures:
        named += [(own, own) for own in as_sum(measure).costs]
        named += [(own.quantity, own.quantity) for own in leaves_of(measure)]
    for symbol, own in named:
        while hasattr(own, "function"):
            own = own.function
        if callable(own) and (text := as_written(own)):
            yield f"{symbol} = {text}"


def _simulator(simulator: Simulator | None) -> str:
    if simulator is None:
        return "none that jkrig can call: its runs were given to the study"
    if isinstance(simulator, Command):  # A command's folder and arguments are private.
        return f"the program {shlex.quote(Path(inner(simulator).given[0]).name)}"
    return f"the Python function {getattr(simulator, '__name__', type(simulator).__name__)}"
