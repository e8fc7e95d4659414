"""A statement describes a study in plain types, for a reader who does not have its program."""

import platform
import shlex
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import chain
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from jkrig.common.display import as_typed
from jkrig.common.facade import inner
from jkrig.common.formulas import as_written, constants_of, in_plain_names
from jkrig.learning.method import Method
from jkrig.measures.constraints import Constraint, measure_of
from jkrig.measures.expectations import Expected
from jkrig.measures.measure import Measure, in_words, leaves_of
from jkrig.measures.probabilities import Probability, ProbabilityMeasure, limit_state
from jkrig.measures.quantiles import TailMeasure
from jkrig.measures.sums import as_sum
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.optimize.solver import FEASIBLE
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.fidelity import Simulator
from jkrig.problem.problem import assembly_of, inputs_in_words, simulators_of, unit_of
from jkrig.problem.task import Quantity, Task
from jkrig.problem.uncertain.correlation import KINDS
from jkrig.problem.uncertain.kinds import Field, Given
from jkrig.running.command import Command
from jkrig.running.disclosure import disclosed

_PACKAGES = "jkrig", "jax", "numpy", "scipy", "numpyro"
_MOST_POINTS, _LONGEST_SYMBOL = 200, 30


@with_float64
def statement(
    method: Method, budget: float, answer: Answer | None, sources: Sequence[str], retries: int
) -> Json:
    """The `sources` say where the runs came from that the study did not ask for."""
    is_one = answer is not None and answer.x.ndim == 1
    task, problem = method.task, method.task.problem
    objectives = () if task.takes_arrays else task.objectives
    settings = {name: method.search[name] for name in vars(method.settings)}
    return {
        "simulator": _simulator(problem.simulator),
        "cheaper": [[_simulator(level.simulator), level.cost] for level in problem.cheaper],
        "programs": [
            disclosed(inner(own)) | {"level": level}
            for level, own in enumerate(simulators_of(problem))
            if isinstance(own, Command)
        ],
        "noise": problem.noise,
        "options": list(_options(task)),
        "retries": retries,
        "inputs": inputs_in_words(problem, answer.x if answer and is_one else None),
        "units": problem.units,
        "formulas": list(dict.fromkeys([*_formulas(task), *_array_limits(task)])),
        "sources": list(sources),
        "date": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        "correlation": [[*pair[:3], KINDS[pair.kind]] for pair in assembly_of(problem).pairs],
        "objectives": [_quantity(own) | {"unit": _unit(own, task)} for own in objectives],
        "constraints": list(map(_constraint, task.constraints)),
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


def symbol_of(quantity: Quantity) -> str:
    """Name a quantity for an axis or a column. A known function's short formula is its name."""
    text = in_plain_names(quantity.function) if isinstance(quantity, ExplicitFunction) else ""
    return text if 0 < len(text) <= _LONGEST_SYMBOL else str(quantity)


def _quantity(quantity: Quantity) -> Json:
    own = {"symbol": symbol_of(quantity), "probability": isinstance(quantity, ProbabilityMeasure)}
    if isinstance(quantity, ExplicitFunction) and (text := as_written(quantity.function)):
        return own | {"words": in_plain_names(quantity.function), "written": text}
    return own | {"words": in_words(quantity)}


def _constraint(constraint: Constraint) -> Json:
    sign = 0 if constraint.is_target else constraint.sign
    own = _quantity(constraint.measure) | {"slack": slack(constraint)}
    if not (stated := getattr(getattr(constraint.measure, "function", None), "excess_of", None)):
        return own | {"limit": constraint.limit, "sign": sign}
    # The search knows a study file's limited formula only by its excess over the limit.
    text, sign, limit = stated
    names = dict.fromkeys(("symbol", "words", "written"), text)
    return own | names | {"limit": limit, "sign": sign, "is_excess": True}


def _unit(quantity: Quantity, task: Task) -> str:
    """Give the unit of a lone design variable, or of a statistic of one response."""
    if isinstance(quantity, ExplicitFunction):
        return task.problem.units.get(in_plain_names(quantity.function), "")
    if isinstance(quantity, Expected | TailMeasure) and not quantity.quantity.function:
        return unit_of(task.problem.units, quantity.quantity.responses[0])
    return ""


def _options(task: Task) -> Iterator[list[str]]:
    """Give a row for each further argument that bears on the answer, if it was given."""
    problem, space = task.problem, task.space
    if task.is_search and task.x is not None:
        yield ["Start", _listed(space.named(task.x))]
    if len(problem.inputs) < len(space.names):
        yield ["The simulator reads only", ", ".join(problem.inputs)]
    if problem.gradients:
        yield ["Derivatives", "by JAX" if problem.jax else "from the simulator"]
    if problem.error_codes is not None:
        yield ["Error codes", ", ".join(map(as_typed, problem.error_codes)) or "none"]
    for name, own in assembly_of(problem).stated.items():
        if isinstance(own, Field):
            yield [f"Points of {name}", as_typed(np.squeeze(own.points), _MOST_POINTS)]


def _listed(values: Mapping) -> str:
    return ", ".join(
        f"{name} = {own if isinstance(own, str) else as_typed(own)}" for name, own in values.items()
    )


def _formulas(task: Task) -> Iterator[str]:
    """Spell out the functions that the measures' names stand for, and the constants in all."""
    named: list[tuple[object, object]] = [(own.name, own) for own in task.readings]
    for measure in task.measures:
        named += [(own, own) for own in as_sum(measure).costs]
        named += [(own.quantity, own.quantity) for own in leaves_of(measure)]
    functions = [own.function for own in task.quantities if isinstance(own, ExplicitFunction)]
    for given in assembly_of(task.problem).stated.values():
        marginal = given.marginal if isinstance(given, Field) else given
        law: PyTree = marginal.function if isinstance(marginal, Given) else marginal
        is_family = hasattr(law, "family") and hasattr(law, "parameters")
        functions += filter(callable, law.parameters.values() if is_family else [law])
    for symbol, own in named:
        while hasattr(own, "function"):
            own = own.function
        if callable(own) and (text := as_written(own)):
            functions.append(own)
            yield f"{symbol} = {text}"
    for name, value in (pair for own in functions for pair in constants_of(own).items()):
        yield f"{name}: {_listed(value)}" if isinstance(value, dict) else _listed({name: value})


def _array_limits(task: Task) -> Iterator[str]:
    """List the thresholds that an event's name abbreviates, since each entry has its own."""
    given = (measure_of(own) for own in chain(*task.given))
    for leaf in (leaf for own in given if isinstance(own, Measure) for leaf in leaves_of(own)):
        if isinstance(leaf, Probability) and np.ndim(limits := limit_state(leaf)[1]):
            yield f"the limits of {leaf.response} = {as_typed(np.asarray(limits), _MOST_POINTS)}"


def _simulator(simulator: Simulator | None) -> str:
    if simulator is None:
        return "none that jkrig can call: its runs were given to the study"
    if isinstance(simulator, Command):  # A command's folder is private.
        return f"the program {shlex.quote(Path(inner(simulator).given[0]).name)}"
    name = getattr(simulator, "__name__", type(simulator).__name__)
    return (
        "a Python function without a name" if name == "<lambda>" else f"the Python function {name}"
    )
