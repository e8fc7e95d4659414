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
from jkrig.running.statement import slack, symbol_of
from jkrig.sampling.statistics import Z_95

_LONGEST_LABEL = 32
_SOLVED = 1e-4  # A search's answers at one optimum differ by this share of their value.


def _short(name: object, otherwise: str) -> str:
    return str(name) if len(str(name)) < _LONGEST_LABEL else otherwise


def _log_axis(axes: Axes, probabilities: np.ndarray, upper: np.ndarray) -> None:
    """A band may reach zero, so only its `upper` ends widen the axis."""
    top = np.nanmax([3 * probabilities.max(), *(1.2 * upper)])
    axes.set(yscale="log", ylim=(probabilities.min() / 3, min(top, 1.5)))


def _band(axes: Axes, calls: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str:
    """Draw the band, and give the words for it that end a title."""
    if not np.any(upper > lower):  # The values are exact.
        return ""
    axes.fill_between(calls, lower, upper, color=BLUE, alpha=0.2, lw=0)
    # An answer whose neighbours' errors are unknown has no area to show.
    axes.vlines(calls, lower, upper, color=BLUE, alpha=0.5, lw=1)
    return ", 95 % where known" if np.isnan(upper).any() else ", with 95 % band"


def draw_estimates(axes: Axes, history: Sequence[Iteration], name: str, probability: bool) -> None:
    calls, values = np.array([(step.nfev, step.fun) for step in history]).T
    bands = [h.interval or (h.fun - Z_95 * h.error, h.fun + Z_95 * h.error) for h in history]
    lower, upper = np.array(bands).T
    band = _band(axes, calls, lower, upper)
    axes.plot(calls, values, "o-", ms=3, color=BLUE)
    if probability and values.min() > 0:
        _log_axis(axes, values, upper)
    title = f"Convergence{band}"
    label(axes, CALLS, _short(name, "probability" if probability else "objective"), title, _SOLVED)


def draw_limited(
    axes: Axes,
    history: Sequence[Iteration],
    index: int,
    name: str,
    probability: bool,
    limit: float,
    slack: float,
) -> None:
    steps = [(s.nfev, s.constraints[index], s.constraint_errors[index]) for s in history]
    calls, values, errors = np.transpose(steps)
    values = np.where(np.abs(values - limit) <= slack, limit, values)
    lower, upper = values - Z_95 * errors, values + Z_95 * errors
    if probability:
        values, lower, upper = np.clip([values, lower, upper], NEGLIGIBLE, 1.0)
        _log_axis(axes, np.append(np.nan_to_num(values, nan=limit), limit), upper)
    band = _band(axes, calls, lower, upper)
    axes.axhline(limit, color=ORANGE, lw=1, ls="--")
    axes.plot(calls, values, "o-", ms=3, color=BLUE)
    label(
        axes,
        CALLS,
        _short(name, "probability" if probability else "value"),
        f"Constraint {index + 1} and its limit{band}",
        _SOLVED,
    )


def draw_objective(axes: Axes, result: Result | Risk) -> None:
    objective = inner(result).task.objectives[0]
    probability = isinstance(objective, ProbabilityMeasure)
    draw_estimates(axes, result.history, symbol_of(objective), probability)


def draw_constraint(axes: Axes, result: Result, index: int) -> None:
    own = inner(result).task.constraints[index]
    probability = isinstance(own.measure, ProbabilityMeasure)
    name = symbol_of(own.measure)
    draw_limited(axes, result.history, index, name, probability, own.limit, slack(own))
