"""What strategies for problems with no uncertain inputs share."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jkrig.problem.known import Known
from jkrig.problem.observations import Observations
from jkrig.problem.surrogate import Surrogate
from jkrig.problem.task import Task
from jkrig.problem.training import observed_terms
from jkrig.sampling.densities import sobol
from jkrig.strategies.base import Box, Report


def observed_values(task: Task, data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each quantity at each simulation, and by how much it breaks the constraints."""
    designs = data.points[:, : len(task.problem.design)]
    values = np.column_stack(
        [
            [quantity(x) for x in designs]
            if isinstance(quantity, Known)
            else observed_terms(quantity, data)[:, 0]
            for quantity in task.quantities
        ]
    )
    outside = ~Box(task.problem._lower, task.problem._upper).holds(designs)  # Seeds may be.
    violation = np.where(data.failed | outside | np.isnan(values).any(axis=1), np.inf, 0.0)
    for constraint, column in zip(task.constraints, values.T[len(task.objectives) :], strict=True):
        scale = np.std(column[np.isfinite(column)]) or 1.0
        violation += (
            np.nan_to_num(np.maximum(constraint.sign * (column - constraint.limit), 0)) / scale
        )
    return values, violation


def best_observed(
    task: Task, data: Observations, surrogate: Surrogate | None, region: Box | None = None
) -> Report:
    """The best simulated design, which needs no surrogate to vouch for it."""
    values, violation = observed_values(task, data)
    best = np.lexsort((values[:, 0], violation))[0]
    return Report(
        data.points[best, : len(task.problem.design)],
        values[best],
        np.zeros(values.shape[1]),
        surrogate,
        region=region,
        success=bool(violation[best] == 0),
        message="no feasible design was found" if violation[best] else "",
    )


def concluded(report: Report, reason: str) -> Report:
    return replace(report, message=reason) if report.success else report


def require_deterministic(task: Task, method: str) -> None:
    if task.problem.uncertain:
        raise ValueError(f"{method} minimises only problems with no uncertain inputs")


def admissible_candidates(
    task: Task,
    box: Box,
    limits: Sequence[Callable[..., float]],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Designs in the box at which no sampling constraint is positive."""
    problem, kept = task.problem, []
    for _ in range(20):
        units = box.place(sobol(count, len(problem.design), rng))
        kept += [
            unit
            for unit in units
            if all(g(problem._named(problem._from_unit(unit))) <= 0 for g in limits)
        ]
        if len(kept) >= count // 4:
            break
    if not kept:
        raise ValueError("the sampling constraints leave no design to simulate")
    return np.array(kept)
