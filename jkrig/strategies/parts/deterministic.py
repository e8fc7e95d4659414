"""What strategies for problems with no uncertain inputs share."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jkrig.problem.known import Known
from jkrig.problem.observations import Observations
from jkrig.problem.surrogate import Surrogate
from jkrig.problem.task import Quantity, Task
from jkrig.problem.training import observed_terms
from jkrig.sampling.densities import sobol
from jkrig.strategies.base import Box, Report, unit_designs

Limits = Sequence[Callable[..., float]]  # Sampling constraints


def _observed(task: Task, quantity: Quantity, data: Observations) -> np.ndarray:
    if isinstance(quantity, Known):
        return np.array([quantity(x) for x in data.points[:, : len(task.problem.design)]])
    return observed_terms(quantity, data)[:, 0]


def observed_values(task: Task, data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each quantity at each simulation, and by how much it breaks the constraints."""
    problem = task.problem
    values = np.column_stack([_observed(task, quantity, data) for quantity in task.quantities])
    # Seeds may lie outside the bounds.
    outside = ~Box(problem._lower, problem._upper).holds(data.points[:, : len(problem.design)])
    violation = np.where(data.failed | outside | np.isnan(values).any(axis=1), np.inf, 0.0)
    for constraint, column in zip(task.constraints, values.T[len(task.objectives) :], strict=True):
        excess = np.nan_to_num(np.maximum(constraint.sign * (column - constraint.limit), 0))
        violation += excess / (np.std(column[np.isfinite(column)]) or 1.0)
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


def _admissible(task: Task, unit: np.ndarray, limits: Limits) -> bool:
    return all(limit(task.problem._named(task.problem._from_unit(unit))) <= 0 for limit in limits)


def admissible_candidates(
    task: Task, box: Box, limits: Limits, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Designs in the box at which no sampling constraint is positive."""
    kept = []
    for _ in range(20):
        units = box.place(sobol(count, len(box.lower), rng))
        kept += [unit for unit in units if _admissible(task, unit, limits)]
        if len(kept) >= count // 4:
            break
    if not kept:
        raise ValueError("the sampling constraints leave no design to simulate")
    return np.array(kept)


def worth_simulating(task: Task, unit: np.ndarray, data: Observations, limits: Limits) -> bool:
    """Whether the design is admissible, and would not repeat a simulation."""
    nearest = np.abs(unit_designs(task, data) - unit).max(axis=1).min()
    return bool(task.problem.uncertain or nearest > 1e-7) and _admissible(task, unit, limits)
