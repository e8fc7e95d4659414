"""Efficient global optimisation, on the logarithm of the expected improvement."""

from dataclasses import dataclass, replace

import numpy as np

from jkrig.kriging.kernels import Kernel
from jkrig.problem.expectations import Expected
from jkrig.problem.observations import Observations
from jkrig.problem.task import Task
from jkrig.strategies.base import Step, Steps, Strategy, affordable
from jkrig.strategies.ego.acquisition import Acquisition
from jkrig.strategies.parts.deterministic import (
    best_observed,
    concluded,
    require_deterministic,
)
from jkrig.strategies.parts.goals import Goals
from jkrig.strategies.parts.modelling import Modeller, first_size, initial_points
from jkrig.strategies.parts.reporting import at_limit


@dataclass(frozen=True, kw_only=True)
class EGO(Strategy):
    """Maximises expected improvement times the probability of feasibility.

    Every point of a batch maximises it, believing the predictions at the points before.

    Args:
        initial: The first batch; by default 2 for each variable and 4 more.
        batch: Points in each later batch.
        tolerance: It stops when the expected improvement stays below this share of the
            objective's spread.
        kernel: As in `fit`.
        limit: The most calls when there is no budget; by default 50 + 25 for each variable.
    """

    initial: int | None = None
    batch: int = 1
    tolerance: float = 1e-6
    kernel: str | Kernel = "blend"
    limit: int | None = None

    def __post_init__(self) -> None:
        self._require(positive="initial batch limit", fractions="tolerance")

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        require_deterministic(task, "EGO")
        if not all(type(measure) is Expected for measure in task.measures):
            raise ValueError("EGO takes responses' names, Expected and known functions only")
        dimension = len(task.problem.design)
        seeded = len(data)
        first = first_size(task, self.initial or 2 * dimension + 4, data)
        data = yield Step(initial_points(task, affordable(first - seeded, data), rng))

        modeller = Modeller(task, rng, self.kernel, trend="constant")
        goals, stalls = None, 0
        while True:
            goals = Goals.of(task, modeller.fit(data), data, goals)
            report = best_observed(task, data, goals.surrogate)
            if final := at_limit(report, data, seeded, self.limit or 50 + 25 * dimension):
                return final
            acquisition = Acquisition(goals, data, report, rng)
            point, log_gain = acquisition.best()
            stalls = stalls + 1 if log_gain < np.log(max(self.tolerance, 1e-300)) else 0
            if stalls >= 3 and len(data) >= 5 * dimension:
                return concluded(report, "the expected improvement is below the tolerance")
            batch = [point]
            while len(batch) < affordable(self.batch, data):
                acquisition.believe(batch[-1])
                batch.append(acquisition.best()[0])
            points = task.problem._from_unit(np.array(batch))
            data = yield Step(points, replace(report, success=False))
