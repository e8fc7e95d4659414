"""These plots show how a study's estimates moved with the number of calls."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jkrig.common.facade import inner
from jkrig.measures.measure import NEGLIGIBLE
from jkrig.measures.probabilities import ProbabilityMeasure
from jkrig.plots.canvas import BLUE, CALLS, ORANGE, label
from jkrig.questions.optimum.result import Result
from jkrig.questions.risk.question import Risk
from jkrig.running.results import Iteration
from jkrig.running.statement import slack
from jkrig.sampling.statistics import Z_95

_LONGEST_LABEL = 32
_SOLVED = 1e-4  # A search's answers at one optimum differ by this share of their value.


def _short(name: object, otherwise: str) -> str:
    return str(name) if len(str(name)) < _LONGEST_LABEL else otherwise


def _log_axis(axes: Axes, probabilities: np.ndarray) -> None:
    axes.set(yscale="log", ylim=(probabilities.min() / 3, min(3 * probabilities.max(), 1.5)))


def draw_estimates(axes: Axes, history: Sequence[Iteration], name: str, probability: bool) -> None:
    calls, values = np.array([(step.nfev, step.fun) for step in history]).T
    bands = [h.interval or (h.fun - Z_95 * h.error, h.fun + Z_95 * h.error) for h in history]
    lower, upper = np.array(bands).T
    axes.fill_between(calls, lower, upper, color=BLUE, alpha=0.2, lw=0)
    axes.plot(calls, values, "o-", ms=3, color=BLUE)
    # The last answer may be the only one whose error is known.
    axes.vlines(calls[-1], lower[-1], upper[-1], color=BLUE, alpha=0.5)
    if probability and values.min() > 0:
        _log_axis(axes, values)
    title = "Convergence, with 95 % band" if np.any(upper > lower) else "Convergence"
    label(axes, CALLS, _short(name, "objective"), title, _SOLVED)


def draw_limited(
    axes: Axes,
    history: Sequence[Iteration],
    index: int,
    name: str,
    probability: bool,
    limit: float,
    slack: float,
) -> None:
    calls, values = np.array([(step.nfev, step.constraints[index]) for step in history]).T
    values = np.where(np.abs(values - limit) <= slack, limit, values)
    if probability:
        values = np.maximum(values, NEGLIGIBLE)
        _log_axis(axes, np.append(np.nan_to_num(values, nan=limit), limit))
    axes.axhline(limit, color=ORANGE, lw=1, ls="--")
    axes.plot(calls, values, "o-", ms=3, color=BLUE)
    label(axes, CALLS, _short(name, "value"), f"Constraint {index + 1}, and its limit", _SOLVED)


def draw_objective(axes: Axes, result: Result | Risk) -> None:
    objective = inner(result).task.objectives[0]
    draw_estimates(axes, result.history, str(objective), isinstance(objective, ProbabilityMeasure))


def draw_constraint(axes: Axes, result: Result, index: int) -> None:
    own = inner(result).task.constraints[index]
    probability = isinstance(own.measure, ProbabilityMeasure)
    draw_limited(axes, result.history, index, str(own.measure), probability, own.limit, slack(own))
