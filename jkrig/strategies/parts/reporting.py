"""From estimates to a report, and whether a search may call itself a success."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jkrig.problem.estimator import Estimate
from jkrig.problem.observations import Observations
from jkrig.problem.task import Task
from jkrig.strategies.base import Box, Report, joined
from jkrig.strategies.parts.goals import Goal, Goals
from jkrig.strategies.parts.ranking import ranking


def design_report(
    goals: Goals, unit: np.ndarray, estimates: Sequence[Estimate], region: Box
) -> Report:
    return Report(
        x=goals.task.problem._from_unit(unit),
        values=np.array([estimate.value for estimate in estimates]),
        errors=np.array([estimate.error for estimate in estimates]),
        surrogate=goals.surrogate,
        densities=goals.densities,
        region=region,
        sensitivity=partial(ranking, goals.simulated[0], region, goals.task.seed),
    )


def risk_report(task: Task, probability: float, interval: tuple[float, float]) -> Report:
    """The error is that of a normal whose 95 % interval is as wide."""
    error = (interval[1] - interval[0]) / (2 * 1.96)
    return Report(task.start, np.array([probability]), np.array([error]), interval=interval)


def at_limit(report: Report, data: Observations, seeded: int, limit: int) -> Report | None:
    """The last report of a study with no budget that has reached its strategy's own `limit`."""
    calls = len(data) - seeded
    if np.isfinite(data.remaining) or calls < limit:
        return None
    message = f"not converged in {calls} calls, and a `budget` allows more"
    advice = "check that the responses are smooth, noise-free functions of the problem's `inputs`"
    return replace(report, success=False, message=joined(message, report.message, advice))


def verdict(goals: list[Goal], report: Report, reason: str) -> Report:
    """A success only if no constraint is broken by more than its estimate's error."""
    broken = [
        f"{goal.constraint} (it is {value:.4g})"
        for goal, value, error in zip(goals, report.values, report.errors, strict=True)
        if goal.constraint
        and goal.score(value - goal.sign * 2 * error) > (0.01 if goal.is_chance else 1e-3)
    ]
    if broken:
        message = f"no feasible design was found; the nearest breaks {' and '.join(broken)}"
        return replace(report, success=False, message=message)
    return replace(report, success=True, message=reason)
