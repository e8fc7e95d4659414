"""What a study has found, and what its result computes from that on demand."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import jax
import numpy as np

from jkrig.estimation.function import PureEstimator
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.quantile import localised
from jkrig.estimation.sensitivity import ranking
from jkrig.numerics.precision import on_host, with_float64
from jkrig.optimize.answer import Answer
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.optimum import NonlinearProgram
from jkrig.problem.measures import Measure, ProbabilityMeasure
from jkrig.problem.outputs import outputs_of
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task

# A step has no derivative, so it is smoothed by this share of the margin's deviation in the tail.
# At a probability of 1e-3 that adds about 1 %.
_BANDWIDTH = 0.05


@dataclass(frozen=True, eq=False)
class Findings:
    task: Task
    answer: Answer
    data: Simulations

    def criterion(self, index: int) -> Criterion:
        task, answer = self.task, self.answer
        if answer.surrogate is None:
            raise ValueError("this strategy built no surrogate")
        density = answer.densities[index] if answer.densities else None
        return Criterion.of(task.space, *task.roles[index], self.data, answer.surrogate, density)

    @on_host
    def function(self, index: int, count: int = 16384, seed: int = 0) -> PureEstimator:
        space, criterion = self.task.space, self.criterion(index)
        integrand, measure = cast(Integrand, criterion.integrand), cast(Measure, criterion.quantity)
        samples = criterion.proposal.draw(count, np.random.default_rng(seed))
        if criterion.is_probability:
            middle = np.median(np.atleast_2d(self.answer.x), axis=0)
            level = criterion.level or float(np.median(self.answer.values[..., index]))
            integrand = localised(integrand, middle, samples, level)
            integrand = replace(integrand, bandwidth=np.array(_BANDWIDTH))
        names = space.design, space.uncertain, outputs_of(measure)
        return jax.device_put(PureEstimator(integrand, samples, *names))

    @cached_property
    def program(self) -> NonlinearProgram:
        return NonlinearProgram.of(self.task, self.answer.x, self.answer.values, self.function)

    @with_float64
    def sensitivity(self) -> dict[str, float]:
        if self.answer.surrogate is None:
            return {}
        space, criterion = self.task.space, self.criterion(self.task.index_of(None))
        region = self.answer.region or Box.whole(len(space.design))
        integrand = cast(Integrand, criterion.integrand)
        return ranking(space, integrand, criterion.proposal, region.place, self.task.seed)

    def logarithmic(self) -> np.ndarray:
        """Which objectives of a front are probabilities that span more than two decades."""
        values = self.answer.values[:, : len(self.task.objectives)]
        wide = values.max(axis=0, initial=0) > 100 * values.min(axis=0, initial=1)
        return wide & [isinstance(q, ProbabilityMeasure) for q in self.task.objectives]
