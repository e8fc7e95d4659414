"""`Findings` holds what a study has found, from which its result computes more on demand."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import PyTree

from jkrig.estimation.function import BANDWIDTH, PureEstimator
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.sensitivity import ranking
from jkrig.learning.method import Method
from jkrig.measures.measure import Measure, outputs_of
from jkrig.measures.sums import as_sum
from jkrig.numerics.precision import on_host, with_float64
from jkrig.numerics.types import Json, Rng
from jkrig.optimize.answer import Answer
from jkrig.optimize.box import Box
from jkrig.optimize.composites import criterion_of
from jkrig.optimize.criteria import Criterion
from jkrig.problem.axes import Labelled
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task, binding_of
from jkrig.sampling.densities import Samples

MOST_RANKED = 6  # A report ranks the inputs for so many quantities.
_RARE_SAMPLES = 2**16


class Run(NamedTuple):
    """A `Run` records how the study was run, and how each simulation ended."""

    method: Method
    budget: float
    ended: bool
    status: np.ndarray
    causes: np.ndarray
    sources: Sequence[str]
    options: Mapping[str, PyTree]  # These are the `directory`, `workers` and the like.


class Rarer(NamedTuple):
    """A `Rarer` is an event or its complement, whichever is less likely at the design `x`."""

    task: Task
    event: Measure
    x: np.ndarray
    is_complement: bool
    criterion: Criterion
    probability: float
    samples: Samples


@dataclass(frozen=True, eq=False)
class Findings:
    task: Task
    answer: Answer
    data: Simulations
    run: Run

    def criterion(self, index: int) -> Criterion:
        task, answer = self.task, self.answer
        if answer.surrogate is None:
            raise ValueError("this strategy built no surrogate")
        density = answer.densities[index] if answer.densities else None
        role, surrogate = task.roles[index], answer.surrogate
        return criterion_of(
            task.space, *role, self.data, surrogate, density, is_yield=task.is_yield
        )

    def rarer(self, index: int, x: np.ndarray, probability: float) -> Rarer:
        """Sample the rarer side of an event that has this probability at `x`."""
        task, side, is_complement = self.task, self.criterion(index), probability > 0.5
        event, rng = cast(Measure, task.quantities[index]), np.random.default_rng(task.seed)
        if is_complement:
            side, probability = side.opposite(), 1 - probability
        side = side.adapted(task.space.to_unit(x), None, rng)
        samples = side.proposal.draw(_RARE_SAMPLES, rng)
        return Rarer(task, event, x, is_complement, side, probability, samples)

    @on_host
    def function(self, index: int, count: int = 16384, seed: int = 0) -> PureEstimator:
        middle = np.median(np.atleast_2d(self.answer.x), axis=0)
        value, rng = float(np.median(self.answer.values[..., index])), np.random.default_rng(seed)
        return pure_estimator(self.task, self.criterion(index), middle, value, count, rng)

    @with_float64
    def sensitivity(
        self, index: int, x: np.ndarray | None = None
    ) -> dict[str, tuple[float, float]]:
        """Rank all inputs over the last region, or the uncertain ones at `x`, with their errors."""
        if self.answer.surrogate is None:
            return {}
        task, space, criterion = self.task, self.task.space, self.criterion(index)
        region = self.answer.region or Box.whole(len(space.design))
        if x is not None:
            region = Box(unit := space.to_unit(x), unit)
        value = float(np.median(self.answer.values[..., index]))
        if criterion.is_probability:
            criterion = criterion.rarer_side(value)[0]
        integrand = cast(Integrand, criterion.integrand)
        if criterion.rarity:
            integrand = criterion.exceeding(value)
        ranked = ranking(space, integrand, criterion.proposal, region.place, task.seed)
        return {n: v for n, v in ranked.items() if x is None or n not in space.design}

    def sensitivities(self, x: np.ndarray) -> list[Json]:
        """Rank the inputs for the first few measures: the uncertain ones at `x`, if any."""
        task = self.task
        if not (self.answer.surrogate and self.answer.values.size):
            return []
        measures = [(i, q) for i, q in enumerate(task.quantities) if isinstance(q, Measure)]
        at = x if task.space.uncertain or task.is_fixed else None
        ranked = ((str(q), self.sensitivity(i, at)) for i, q in measures[:MOST_RANKED])
        return [
            {"of": name}
            | {
                key: {n: pair[i] for n, pair in own.items()}
                for i, key in enumerate(("values", "errors"))
            }
            for name, own in ranked
            if own
        ]


def pure_estimator(
    task: Task, criterion: Criterion, x: np.ndarray | None, value: float, count: int, rng: Rng
) -> PureEstimator:
    """Fix a criterion's samples. Its steps are smoothed for a design `x` with about this value."""
    space, measure = task.space, cast(Measure, criterion.quantity)
    samples, integrand = criterion.proposal.draw(count, rng), cast(Integrand, criterion.integrand)
    integrand = integrand if x is None else criterion.smoothed(x, samples, value, BANDWIDTH)
    labelled = tuple((n, a) for n, a in space.axes.items() if isinstance(a, Labelled))
    names = space.design, space.uncertain, outputs_of(measure), labelled
    arrays = tuple(task.shapes.items()), task.readings
    binding, known = binding_of(space, task.measures)._replace(known=None), as_sum(measure)
    fixed = (
        *(n for own in space.expansions for n in (own.name, *own.modes)),
        *(
            space.uncertain[i]
            for own in space.random.joints
            if len(own.places) > 1
            for i in own.places
        ),
    )
    costs = tuple(_require_traceable(cast(ExplicitFunction, own)) for own in known.costs)
    return jax.device_put(
        PureEstimator(
            integrand, samples, *names, *arrays, binding, costs, known.prices, fixed=fixed
        )
    )


def _require_traceable(cost: ExplicitFunction) -> Callable:
    if cost.space.lattice.steps or not cost.compiled:
        raise TypeError(
            f"{cost} must be a function of continuous variables in jax.numpy, to be traced"
        )
    return cost.function
