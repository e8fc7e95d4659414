"""Each step's values are estimated again on the next surrogate, which tests their errors."""

from typing import NamedTuple, cast

import numpy as np

from jkrig.learning.tuning import TUNING
from jkrig.optimize.answer import Answer
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.surrogate.surrogate import Surrogate


class _Claimed(NamedTuple):
    x: np.ndarray
    densities: Densities
    values: np.ndarray
    errors: np.ndarray


class Drift(NamedTuple):
    """A `Drift` holds the last values, and notes when further runs have contradicted such."""

    last: _Claimed | None = None
    contradicted_at: tuple[int, ...] = ()  # Each contradiction has the number of runs by then.

    def after(self, task: Task, answer: Answer, data: Simulations) -> "Drift":
        def values(x: np.ndarray, densities: Densities) -> np.ndarray:
            # Both surrogates get the same samples, whose own error then cancels.
            own = Subproblem.of(task, cast(Surrogate, answer.surrogate), data, densities)
            unit, rng = task.space.to_unit(x), np.random.default_rng(task.seed)
            return np.array([each.value for each in own.estimates(unit, TUNING.drawn, rng)])

        found = self.contradicted_at
        if last := self.last:
            moved = np.abs(values(last.x, last.densities) - last.values)
            found += (len(data),) * bool(np.any(moved > TUNING.drift * last.errors))
        claimed = answer.x, answer.densities
        return Drift(_Claimed(*claimed, values(*claimed), answer.errors), found)

    def persists(self, runs: int) -> bool:
        """Tell whether the later half of so many runs has contradicted the values repeatedly."""
        return sum(2 * own > runs for own in self.contradicted_at) > 1
