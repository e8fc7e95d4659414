"""Sums and users' measures have no known range, so their criteria find a scale as they go."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jkrig.estimation.estimate import Estimate, Estimator, Exact
from jkrig.estimation.integrand import Combination, Integrand, columns_of_sum
from jkrig.estimation.observed import observed_terms
from jkrig.estimation.quantile import localised
from jkrig.estimation.sample_average import ReducedAverage
from jkrig.estimation.scales import LinearScale, ProbitScale, Scale, Score
from jkrig.measures.constraints import Constraint
from jkrig.measures.measure import NEGLIGIBLE, Measure, is_probability, performance_of
from jkrig.measures.sampled import NODES, Sampled, steepness
from jkrig.measures.sums import Sum, as_sum, is_composite, summands
from jkrig.numerics.types import Rng
from jkrig.optimize.criteria import ROUGH_SAMPLES, Criterion
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Quantity
from jkrig.sampling.densities import Mixture, Samples
from jkrig.surrogate.surrogate import Surrogate

# Where a measure is flat, its unit keeps this share of what it is over all runs.
_LEAST_STEEPNESS = 0.01


def criterion_of(
    space: InputSpace,
    quantity: Quantity,
    constraint: Constraint | None,
    data: Simulations,
    surrogate: Surrogate,
    density: Mixture | None = None,
    with_error: bool = True,
    is_yield: bool = False,
) -> Criterion:
    """Make the criterion of any objective or constraint."""

    if constraint and constraint.is_target and not is_probability(quantity):
        # A penalty for some crashes could make up for a miss. `crash_fault` guards the answer.
        surrogate = replace(surrogate, crashes=None)

    def single(own: Quantity, limit: Constraint | None, sign: int = 1) -> Criterion:
        plain = Criterion.of(
            space, own, limit, data, surrogate, density, with_error, is_yield, sign
        )
        is_users = isinstance(own, Measure) and isinstance(performance_of(own), Sampled)
        return SampledCriterion.like(plain, data) if is_users else plain

    if not is_composite(quantity):
        return single(quantity, constraint)
    sign = constraint.sign if constraint else 1
    pairs = summands(cast(Measure, quantity))
    parts = [single(part, None, sign if factor >= 0 else -sign) for factor, part in pairs]
    whole = SumCriterion(space, quantity, constraint, LinearScale(), surrogate=surrogate)
    return whole.of_parts([replace(own, density=density if own.is_rare else None) for own in parts])


@dataclass(frozen=True)
class SampledCriterion(Criterion):
    """A user's measure may have any unit, such as the square of its quantity's.

    So its score counts it by how much it moves when the quantity moves by its `spread`.
    """

    least: float = 0.0

    @classmethod
    def like(cls, plain: Criterion, data: Simulations) -> "SampledCriterion":
        measure, scale = cast(Measure, plain.quantity), cast(LinearScale, plain.scale)
        values = observed_terms(measure, data.succeeded)[:, 0]
        unit = scale.unit * (steepness(measure, values[np.isfinite(values)]) or 1.0)
        fields: dict = vars(plain) | {"scale": replace(scale, unit=unit)}
        return cls(**fields, least=_LEAST_STEEPNESS * unit)

    @property
    def has_gap(self) -> bool:
        return True

    def adapted(
        self, unit: np.ndarray, level: float | None, rng: Rng, count: int = 2048
    ) -> Criterion:
        own = super().adapted(unit, level, rng, count)
        estimator = cast(ReducedAverage, own.estimator(ROUGH_SAMPLES, rng))
        here = self.spread * estimator.steepness(self.space.from_unit(unit), NODES)
        scale = replace(cast(LinearScale, self.scale), unit=max(here, self.least))
        return replace(own, scale=scale)


@dataclass(frozen=True)
class SumCriterion(Criterion):
    """A sum's parts share one set of samples, from a mixture of their importance densities."""

    surrogate: Surrogate | None = None
    summed: tuple[Criterion, ...] = ()

    @property
    def parts(self) -> tuple[Criterion, ...]:
        return self.summed

    @property
    def has_gap(self) -> bool:
        return any(part.has_gap for part in self.summed)

    @property
    def _sum(self) -> Sum:
        return as_sum(cast(Measure, self.quantity))

    def columns(self, surrogate: Surrogate) -> list[int]:
        return columns_of_sum(surrogate, self._sum)[1]

    def of_parts(self, parts: Sequence[Criterion], x: np.ndarray | None = None) -> "SumCriterion":
        """Join the parts. Their probabilities set the scale by their sizes at the design `x`."""
        integrand = self._joined([cast(Integrand, part.integrand) for part in parts])
        own = [(1.0, part.density) for part in parts if part.density]
        density = Mixture.of(*own) if own else None
        fields: dict = {"integrand": integrand, "density": density, "summed": tuple(parts)}
        return replace(self, scale=self._scale(parts, x), **fields)

    def _joined(self, parts: Sequence[Integrand]) -> Integrand:
        assert self.surrogate
        return Combination.joining(self.surrogate, cast(Measure, self.quantity), parts)

    def _scale(self, parts: Sequence[Criterion], x: np.ndarray | None) -> Scale:
        whole, constraint = self._sum, self.constraint
        sign, limit = (constraint.sign, constraint.limit) if constraint else (1, None)
        factors = np.array([float(factor) for factor, _ in summands(whole)])
        are_risks = all(part.is_probability for part in parts) and not whole.costs
        if are_risks and (np.all(factors > 0) or np.all(factors < 0)):
            # The sum is a weighted mean of probabilities, but for its unit and its origin.
            offset, span = float(whole.constant), factors.sum()
            level = 0.5 if limit is None else np.clip((limit - offset) / span, 1e-300, 1 - 1e-16)
            return ProbitScale(sign * int(np.sign(span)), float(level), offset, span)
        units = [abs(factor) * _size(part, x) for factor, part in zip(factors, parts, strict=True)]
        units += [abs(float(price)) * cost.spread for price, cost in self._costs]
        # A constant must not pass for a large objective, which is wanted less exactly.
        return LinearScale(
            sign, float(whole.constant) if limit is None else limit, sum(units) or 1.0
        )

    @property
    def _costs(self) -> list[tuple[float, ExplicitFunction]]:
        pairs = zip(self._sum.prices, self._sum.costs, strict=True)
        return [(float(price), cast(ExplicitFunction, cost)) for price, cost in pairs]

    def adapted(
        self, unit: np.ndarray, level: float | None, rng: Rng, count: int = 2048
    ) -> Criterion:
        parts = [part.adapted(unit, None, rng, count) for part in self.summed]
        return self.of_parts(parts, self.space.from_unit(unit))

    @property
    def proposal(self) -> Mixture:
        """Give each part an equal share of the samples. Those with no density share the prior."""
        own, rare = super().proposal, sum(bool(part.density) for part in self.summed)
        if not self.density or rare == len(self.summed):
            return own
        return Mixture.of((rare, own), (1.0, Mixture.normal(len(self.space.uncertain))))

    def smoothed(self, x: np.ndarray, samples: Samples, value: float, width: float) -> Integrand:
        def local(part: Criterion) -> Integrand:
            assert part.integrand
            if not part.is_probability:
                return part.integrand
            return replace(localised(part.integrand, x), bandwidth=np.array(width))

        return self._joined(list(map(local, self.summed)))

    @property
    def known(self) -> Estimator | None:
        return _Costs(self._costs) if self._costs else None

    def estimator(self, count: int, rng: Rng) -> Estimator:
        assert self.integrand
        return ReducedAverage(self.integrand, self.proposal.draw(count, rng), self.known)

    def score(self, unit: np.ndarray, count: int, rng: Rng) -> Score:
        samples = self.proposal.draw(count, rng)
        local = self.smoothed(self.space.from_unit(unit), samples, np.nan, self.bandwidth)
        return Score(self.space, ReducedAverage(local, samples, self.known), self.scale)


def _size(part: Criterion, x: np.ndarray | None) -> float:
    """Give the unit of a part. A probability counts by its own size, which may be tiny."""
    if not part.is_probability:
        return cast(LinearScale, part.scale).unit
    if x is None:
        return NEGLIGIBLE
    value = part.estimator(ROUGH_SAMPLES, np.random.default_rng(0))(x).value
    return max(min(value, 1 - value), NEGLIGIBLE)


@dataclass(frozen=True)
class _Costs:
    """`_Costs` is the `Estimator` of a sum's known costs, each with its price."""

    costs: list[tuple[float, ExplicitFunction]]

    def __call__(self, x: np.ndarray) -> Estimate:
        return Estimate(sum(price * cost(x) for price, cost in self.costs))

    def at(self, xs: np.ndarray) -> list[Estimate]:
        return list(map(self, xs))

    def with_gradient(self, x: np.ndarray) -> Estimate:
        own = [(price, Exact(cost).with_gradient(x)) for price, cost in self.costs]
        gradient = np.sum([price * estimate.gradient for price, estimate in own], axis=0)
        return Estimate(sum(price * estimate.value for price, estimate in own), gradient=gradient)
