"""The incumbent is the best simulated design of a problem with no uncertain inputs."""

import numpy as np
from numpy.typing import ArrayLike

from jkrig.estimation.observed import observed_terms
from jkrig.measures.expectations import Expected
from jkrig.measures.measure import Measure, outputs_of
from jkrig.optimize.answer import INFEASIBLE, Answer
from jkrig.optimize.box import Box
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Quantity, Task
from jkrig.surrogate.surrogate import Surrogate


def require_deterministic(task: Task, method: str) -> None:
    if task.space.uncertain:
        raise ValueError(f"{method} minimises only problems with no uncertain inputs")


def observed_values(task: Task, data: Simulations) -> tuple[np.ndarray, np.ndarray]:
    """Give each quantity at each simulation, and by how much each run breaks the constraints."""
    xs = task.space.designs(data.points)

    def observed(q: Quantity) -> ArrayLike:
        if type(q) is Expected and q.quantity.is_response:
            return np.where(data.failed, np.nan, data.columns(outputs_of(q))[:, 0])
        return observed_terms(q, data)[:, 0] if isinstance(q, Measure) else list(map(q, xs))

    values = np.column_stack(list(map(observed, task.quantities)))
    # The user's `data` may lie outside.
    outside = ~Box(task.space.lower, task.space.upper).holds(xs)
    outside |= np.any(np.abs(task.space.lattice.nearest(xs) - xs) > 0, axis=1)
    violation = np.where(data.failed | outside | np.isnan(values).any(axis=1), np.inf, 0.0)
    for constraint, column in zip(task.constraints, values.T[len(task.objectives) :], strict=True):
        excess = np.nan_to_num(np.maximum(constraint.sign * (column - constraint.limit), 0))
        violation += excess / (np.std(column[np.isfinite(column)]) or 1.0)
    return values, violation


def incumbent(task: Task, data: Simulations, surrogate: Surrogate | None = None) -> Answer:
    """Answer with the best simulated design, which needs no surrogate to vouch for it."""
    values, violation = observed_values(task, data)
    best = np.lexsort((values[:, 0], violation))[0]
    fault = INFEASIBLE if violation[best] else ""
    x = task.space.designs(data.points)[best]
    return Answer(x, values[best], np.zeros(values.shape[1]), surrogate, fault=fault)
