"""What `propagate` estimates of each response."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jkrig.numerics.types import Rng
from jkrig.optimize.criteria import Criterion
from jkrig.problem.expectations import Deviation, Expected
from jkrig.problem.measures import Measure
from jkrig.problem.quantiles import Quantile
from jkrig.problem.task import Task

STATISTICS: dict[str, Callable[[str], Measure]] = {
    "mean": Expected,
    "std": Deviation,
    "1 %": lambda name: Quantile(name, 0.01),
    "99 %": lambda name: Quantile(name, 0.99),
}
_SCRAMBLINGS, _SAMPLES = 6, 2**15


def for_responses(task: Task, names: Sequence[str]) -> Task:
    """The task whose objectives are the `STATISTICS` of each response in turn."""
    return replace(task, objectives=tuple(of(name) for name in names for of in STATISTICS.values()))


def accurate(criterion: Criterion, x: np.ndarray, rng: Rng) -> tuple[float, float]:
    """The value, and its sampling error: of Sobol' points, only independent sets can show that."""
    values = [criterion.estimator(_SAMPLES, rng)(x).value for _ in range(_SCRAMBLINGS)]
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(_SCRAMBLINGS))
