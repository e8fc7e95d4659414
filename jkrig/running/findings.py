"""What a study has found, and what its result computes from that on demand."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import numpy as np

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.function import PureEstimator
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.model_error import posterior_at, with_model_error
from jkrig.estimation.quantile import localised
from jkrig.estimation.sensitivity import ranking
from jkrig.estimation.sobol import SobolIndices, sobol_indices
from jkrig.numerics.precision import on_host, with_float64
from jkrig.optimize.answer import Answer
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.fronts import log_probability, scaled
from jkrig.optimize.optimum import NonlinearProgram
from jkrig.optimize.statistics import accurate
from jkrig.problem.axes import Labelled, in_users_terms
from jkrig.problem.measures import Measure, ProbabilityMeasure
from jkrig.problem.outputs import outputs_of
from jkrig.problem.quantiles import Quantile
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.strategies.method import Method
from jkrig.surrogate.surrogate import Surrogate, predicted, unlogged

# A step has no derivative, so it is smoothed by this share of the margin's deviation in the tail.
# At a probability of 1e-3 that adds about 1 %.
_BANDWIDTH = 0.05
_ERROR_SAMPLES = 1024
# On a straight front the scaled objectives add up to 1, give or take the estimates' noise.
_BULGING = 0.95


class Run(NamedTuple):
    """How the study was run, and how each simulation ended."""

    method: Method
    budget: float
    ended: bool
    status: np.ndarray
    causes: np.ndarray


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
        return Criterion.of(
            task.space, *role, self.data, surrogate, density, is_yield=task.is_yield
        )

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
        labelled = tuple((n, a) for n, a in space.axes.items() if isinstance(a, Labelled))
        names = space.design, space.uncertain, outputs_of(measure), labelled
        arrays = tuple(self.task.shapes.items()), self.task.readings
        return jax.device_put(PureEstimator(integrand, samples, *names, *arrays))

    @cached_property
    def program(self) -> NonlinearProgram:
        return NonlinearProgram.of(self.task, self.answer.x, self.answer.values, self.function)

    @with_float64
    def sensitivity(self, index: int, x: np.ndarray | None = None) -> dict[str, float]:
        """Of all inputs over the last region, or of the uncertain ones at the design `x`."""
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

    @cached_property
    def _quantiles(self) -> dict[tuple[str, float], tuple[float, float]]:
        """Of `propagate`: values and errors by response and level, the study's own at first."""
        rows = zip(self.task.objectives, self.answer.values, self.answer.errors, strict=True)
        return {
            (q.quantity.responses[0], float(q.level)): (float(value), float(error))
            for q, value, error in rows
            if isinstance(q, Quantile)
        }

    @with_float64
    def quantile(self, response: str, level: float) -> tuple[float, float]:
        """Its value and its error."""
        measure, space, x = Quantile(response, level), self.task.space, self.answer.x
        if (key := (response, float(level))) not in self._quantiles:
            rng, unit = np.random.default_rng(self.task.seed), space.to_unit(x)
            surrogate = replace(cast(Surrogate, self.answer.surrogate), crashes=None)
            criterion = Criterion.of(space, measure, None, self.data, surrogate).adapted(
                unit, None, rng
            )
            value, error = accurate(criterion, x, rng)
            posterior = posterior_at(criterion.score(unit, _ERROR_SAMPLES, rng), unit, rng)
            estimate = with_model_error(
                Estimate(value, error), posterior.deviations[0], criterion.scale
            )
            self._quantiles[key] = value, float(estimate.error)
        return self._quantiles[key]

    @with_float64
    def band(self, response: str, level: float, entries: np.ndarray | None = None) -> np.ndarray:
        """(2, entries): an array's quantiles and their errors."""
        key, rng = (
            (response, float(Quantile(response, level).level)),
            np.random.default_rng(self.task.seed),
        )
        if entries is not None:
            return self.answer.bands[response].quantile(self.task.space, level, rng, entries)
        if key not in self._bands:
            self._bands[key] = self.answer.bands[response].quantile(self.task.space, level, rng)
        return self._bands[key]

    @cached_property
    def _bands(self) -> dict[tuple[str, float], np.ndarray]:
        return {}

    @with_float64
    def sobol(self, samples: int) -> dict[str, SobolIndices]:
        """An array's are those of its components, weighted by their variances."""
        task, answer, found = self.task, self.answer, {}
        options: dict = {"x": task.space.named(answer.x), "samples": samples, "seed": task.seed}
        if answer.surrogate:
            indices = sobol_indices(answer.surrogate.as_model(), task.problem, **options)
            for place, name in enumerate(task.responses):
                found[name] = jax.tree.map(itemgetter(place), indices)
        for name, own in answer.bands.items():
            indices = sobol_indices(own.curve.surrogate.as_model(), task.problem, **options)
            found[name] = jax.tree.map(partial(np.dot, own.shares), indices)
        order = task.space.uncertain  # JAX has sorted the names.
        return {
            n: SobolIndices(*({i: kind[i] for i in order} for kind in own))
            for n, own in found.items()
        }

    @with_float64
    def sample(self, count: int, seed: int, arrays: bool = True) -> dict[str, np.ndarray]:
        """Inputs at the answer's design, and the surrogate's responses."""
        space = self.task.space
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"count must be a whole number of at least 1, not {count!r}")
        rng = np.random.default_rng(seed)
        points = space.points(self.answer.x, rng.standard_normal((count, len(space.uncertain))))
        X, table = space.model_inputs(points), dict(zip(space.names, points.T, strict=True))
        table = in_users_terms(table, space.axes)
        if surrogate := self.answer.surrogate:
            prediction = predicted(surrogate, X)
            mean, scatter, logged, _ = surrogate.of_responses(
                prediction._replace(variance=0 * prediction.mean)
            )
            values = unlogged(mean + np.sqrt(scatter) * rng.standard_normal(mean.shape), logged)
            table |= zip(self.task.responses, np.asarray(values).T, strict=True)
        return table | {n: own.sample(X, rng) for n, own in self.answer.bands.items() if arrays}

    def logarithmic(self) -> np.ndarray:
        """Which objectives of a front are probabilities that span more than two decades."""
        values = self.answer.values[:, : len(self.task.objectives)]
        wide = values.max(axis=0, initial=0) > 100 * values.min(axis=0, initial=1)
        return wide & [isinstance(q, ProbabilityMeasure) for q in self.task.objectives]

    def scaled_front(self) -> np.ndarray:
        if not len(values := self.answer.values[:, : len(self.task.objectives)]):
            raise ValueError(f"the front is empty: {self.answer.message}")
        values = np.where(self.logarithmic(), log_probability(values), values)
        return scaled(values, values)

    def knee(self) -> np.intp:
        unit = self.scaled_front()
        total = unit.sum(axis=1)
        # On a straight or concave front nothing bulges, and the most balanced design stands in.
        return np.argmin(total if total.min() < _BULGING else unit.max(axis=1))
