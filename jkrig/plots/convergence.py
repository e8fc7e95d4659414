"""How a study's estimates moved with the calls."""

import numpy as np
from matplotlib.axes import Axes

from jkrig.common.facade import inner
from jkrig.plots.canvas import BLUE, CALLS, ORANGE, label
from jkrig.problem.measures import NEGLIGIBLE, ProbabilityMeasure
from jkrig.problem.task import Quantity
from jkrig.running.results import Result, Risk
from jkrig.sampling.statistics import Z_95

_LONGEST_LABEL = 32


def _short(quantity: Quantity, otherwise: str) -> str:
    return str(quantity) if len(str(quantity)) < _LONGEST_LABEL else otherwise


def _log_axis(axes: Axes, probabilities: np.ndarray) -> None:
    axes.set(yscale="log", ylim=(probabilities.min() / 3, min(3 * probabilities.max(), 1.5)))


def draw_objective(axes: Axes, result: Result | Risk) -> None:
    history, objective = result.history, inner(result).task.objectives[0]
    calls, values = np.array([(step.nfev, step.fun) for step in history]).T
    bands = [h.interval or (h.fun - Z_95 * h.error, h.fun + Z_95 * h.error) for h in history]
    lower, upper = np.array(bands).T
    axes.fill_between(calls, lower, upper, color=BLUE, alpha=0.2, lw=0)
    axes.plot(calls, values, "o-", ms=3, color=BLUE)
    if isinstance(objective, ProbabilityMeasure) and values.min() > 0:
        _log_axis(axes, values)
    title = "Convergence, with 95 % band" if np.any(upper > lower) else "Convergence"
    label(axes, CALLS, _short(objective, "objective"), title)


def draw_constraint(axes: Axes, result: Result, index: int) -> None:
    constraint = inner(result).task.constraints[index]
    calls, values = np.array([(step.nfev, step.constraints[index]) for step in result.history]).T
    if isinstance(constraint.measure, ProbabilityMeasure):
        values = np.maximum(values, NEGLIGIBLE)
        _log_axis(axes, np.append(values, constraint.limit))
    axes.axhline(constraint.limit, color=ORANGE, lw=1, ls="--")
    axes.plot(calls, values, "o-", ms=3, color=BLUE)
    name = _short(constraint.measure, "value")
    label(axes, CALLS, name, f"Constraint {index + 1}, and its limit")
