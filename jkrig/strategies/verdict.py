"""Whether a converged search may call itself a success."""

from dataclasses import replace

from jkrig.strategies.base import Report
from jkrig.strategies.goals import Goal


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
