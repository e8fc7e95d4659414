"""How a study's estimates moved with the calls."""

from typing import Any

import numpy as np

from jkrig.plots.canvas import BLUE, CALLS, ORANGE, label
from jkrig.problem.measures import NEGLIGIBLE, Chance
from jkrig.running.results import Result, Risk

_LONGEST_LABEL = 32


def _short(quantity: Any, otherwise: str) -> str:
    return str(quantity) if len(str(quantity)) < _LONGEST_LABEL else otherwise


def draw_objective(axes: Any, result: Result | Risk) -> None:
    history, objective = result.history, result._task.objectives[0]
    calls, values = np.array([(step.nfev, step.fun) for step in history]).T
    bands = [h.interval or (h.fun - 1.96 * h.error, h.fun + 1.96 * h.error) for h in history]
    lower, upper = np.array(bands).T
    axes.fill_between(calls, lower, upper, color=BLUE, alpha=0.2, lw=0)
    axes.plot(calls, values, "o-", ms=3, color=BLUE)
    if isinstance(objective, Chance) and values.min() > 0:
        axes.set_yscale("log")
        axes.set_ylim(values.min() / 3, min(3 * values.max(), 1.5))
    title = "Convergence, with 95 % band" if np.any(upper > lower) else "Convergence"
    label(axes, CALLS, _short(objective, "objective"), title)


def draw_constraint(axes: Any, result: Result, index: int) -> None:
    constraint = result._task.constraints[index]
    calls, values = np.array([(step.nfev, step.constraints[index]) for step in result.history]).T
    if isinstance(constraint.measure, Chance):
        values = np.maximum(values, NEGLIGIBLE)
        shown = np.append(values, constraint.limit)
        axes.set_yscale("log")
        axes.set_ylim(shown.min() / 3, min(3 * shown.max(), 1.5))
    axes.axhline(constraint.limit, color=ORANGE, lw=1, ls="--")
    axes.plot(calls, values, "o-", ms=3, color=BLUE)
    name = _short(constraint.measure, "value")
    label(axes, CALLS, name, f"Constraint {index + 1}, and its limit")
