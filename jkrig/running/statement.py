"""A statement describes a study in plain types, for a reader who does not have its program."""

import platform
import shlex
from importlib.metadata import version
from pathlib import Path

from jkrig.common.facade import inner
from jkrig.learning.method import Method
from jkrig.measures.constraints import Constraint
from jkrig.measures.measure import in_words
from jkrig.measures.probabilities import ProbabilityMeasure
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Json
from jkrig.optimize.solver import FEASIBLE
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.fidelity import Simulator
from jkrig.problem.problem import assembly_of, inputs_in_words
from jkrig.problem.task import Quantity
from jkrig.problem.uncertain.correlation import KINDS
from jkrig.running.command import Command

_PACKAGES = "jkrig", "jax", "numpy", "scipy", "numpyro"


@with_float64
def statement(method: Method, budget: float) -> Json:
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
        "inputs": inputs_in_words(problem),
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
    return {"symbol": str(quantity), "words": in_words(quantity), "probability": probability}


def _simulator(simulator: Simulator | None) -> str:
    if simulator is None:
        return "run by hand"
    if isinstance(simulator, Command):  # A command's folder and arguments are private.
        return f"the program {shlex.quote(Path(inner(simulator).given[0]).name)}"
    return f"the Python function {getattr(simulator, '__name__', type(simulator).__name__)}"
