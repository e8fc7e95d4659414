"""One objective or constraint on a surrogate, as estimators and as a score for a search."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jkrig.estimation.estimate import Estimator, Exact
from jkrig.estimation.importance import adapted_density, deviation_density
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.observed import observed_terms
from jkrig.estimation.quantile import RESOLUTION, MarginQuantile, localised
from jkrig.estimation.sample_average import SampleAverage, sample_average
from jkrig.estimation.scales import LinearScale, ProbitScale, Scale, Score
from jkrig.numerics.types import Rng
from jkrig.problem.expectations import Deviation
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.measures import Constraint, ProbabilityMeasure
from jkrig.problem.quantiles import TailMeasure
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Quantity
from jkrig.sampling.densities import Mixture
from jkrig.sampling.statistics import typical_spread
from jkrig.surrogate.surrogate import Surrogate

# Kernels that smooth the step at failure, in deviations of the margin. At a reliability index β
# one adds β²/2 times its square to a probability: at β = 3, 0.4 % to a constraint's. An objective's
# 3 % is nearly the same at all designs, and buys slopes from fewer samples.
_CONSTRAINT_BANDWIDTH, _OBJECTIVE_BANDWIDTH = 0.03, 0.08
_ROUGH_SAMPLES = 512  # For a threshold that only centres a margin


@dataclass(frozen=True)
class Criterion:
    space: InputSpace
    quantity: Quantity
    constraint: Constraint | None
    scale: Scale
    integrand: Integrand | None = None  # None for an explicit function
    density: Mixture | None = None  # Of importance

    @classmethod
    def of(
        cls,
        space: InputSpace,
        quantity: Quantity,
        constraint: Constraint | None,
        data: Simulations,
        surrogate: Surrogate | None = None,
        density: Mixture | None = None,
        with_error: bool = True,
        is_yield: bool = False,
    ) -> "Criterion":
        """A probability with a lower limit is a yield, whatever `is_yield` says."""
        sign, limit = (constraint.sign, constraint.limit) if constraint else (1, None)
        if isinstance(quantity, ExplicitFunction):
            linear = LinearScale(sign, limit or 0.0, quantity.spread)
            return cls(space, quantity, constraint, linear)
        scale: Scale = ProbitScale(sign, limit or 0.5)
        penalty = 0.0
        if not isinstance(quantity, ProbabilityMeasure):
            values = observed_terms(quantity, data.succeeded)[:, 0]
            scale = LinearScale(sign, limit or 0.0, typical_spread(values))
            # A failed simulation counts as worse than any that was seen or is allowed.
            worst = np.nanmax(sign * np.append(values, values[0] if limit is None else limit))
            penalty = sign * (worst + scale.unit)
        integrand = None
        if surrogate:
            is_yield |= sign < 0 and isinstance(quantity, ProbabilityMeasure)
            integrand = Integrand.of(
                surrogate, quantity, penalty=penalty, with_error=with_error, is_yield=is_yield
            )
        return cls(space, quantity, constraint, scale, integrand, density)

    @property
    def is_probability(self) -> bool:
        return isinstance(self.quantity, ProbabilityMeasure)

    def opposite(self) -> "Criterion":
        """Of a probability: the same criterion, stated by the complementary event."""
        scale, constraint = cast(ProbitScale, self.scale), self.constraint
        return replace(
            self,
            constraint=constraint and Constraint(self.quantity, 1 - scale.limit, -scale.sign),
            scale=ProbitScale(-scale.sign, 1 - scale.limit),
            integrand=cast(Integrand, self.integrand).opposite(),
        )

    def rarer_side(self, value: float) -> tuple["Criterion", float]:
        """Of a probability at this `value`: itself or its `opposite`, with that one's value.

        A constraint goes by its limit, since that is where its probability must be known.
        """
        return (self.opposite(), 1 - value) if (self.level or value) > 0.5 else (self, value)

    @property
    def rarity(self) -> float | None:
        """Of a quantile or a superquantile, the probability of the lesser side."""
        if not isinstance(self.quantity, TailMeasure):
            return None
        return min(level := float(self.quantity.level), 1 - level)

    def exceeding(self, threshold: float) -> Integrand:
        """Of such a measure, the event that its quantity is on that side of `threshold`."""
        assert self.integrand
        return self.integrand.exceeding(threshold, cast(LinearScale, self.scale).unit)

    @property
    def level(self) -> float | None:
        """The limit of a probability constraint, which is held through that quantile."""
        return self.constraint.limit if self.constraint and self.is_probability else None

    def adapted(
        self, unit: np.ndarray, level: float | None, rng: Rng, count: int = 2048
    ) -> "Criterion":
        """With an importance density for this design: at failure, or at the quantile `level`.

        An expectation keeps its samples. It converges faster on the prior's Sobol' points.
        """
        if self.integrand and isinstance(self.quantity, Deviation):
            x = self.space.from_unit(unit)
            return replace(
                self, density=deviation_density(self.integrand, x, self.density, rng, count)
            )
        if not self.integrand or not (self.is_probability or self.rarity):
            return self
        x, event = self.space.from_unit(unit), self.integrand
        if self.rarity:
            rough = self.estimator(_ROUGH_SAMPLES, rng)(x).value
            event, level = self.exceeding(rough), self.rarity
        return replace(self, density=adapted_density(event, x, self.density, rng, level, count))

    @property
    def proposal(self) -> Mixture:
        prior = Mixture.normal(len(self.space.uncertain))
        return self.density.defensive() if self.density else prior

    def estimator(self, count: int, rng: Rng) -> Estimator:
        """Of the quantity itself, with no smoothing."""
        if isinstance(self.quantity, ExplicitFunction):
            return Exact(self.quantity)
        assert self.integrand
        return sample_average(self.integrand, self.proposal.draw(count, rng))

    def score(self, unit: np.ndarray, count: int, rng: Rng) -> Score:
        """What a search near `unit` descends, or keeps below zero."""
        if not (self.integrand and self.is_probability):
            return Score(self.space, self.estimator(count, rng), self.scale)
        samples, level, sign = self.proposal.draw(count, rng), self.level, self.scale.sign
        bandwidth = _CONSTRAINT_BANDWIDTH if level else _OBJECTIVE_BANDWIDTH
        steps = np.diag(np.where(unit < 0.5, RESOLUTION, -RESOLUTION))[~self.space.lattice.discrete]
        x, *beside = self.space.from_unit(np.vstack([unit, unit + steps]))
        local = localised(self.integrand, x, samples, level, beside)
        local = replace(local, bandwidth=np.array(bandwidth))
        if level is None:
            return Score(self.space, SampleAverage(local, samples), self.scale)
        return Score(self.space, MarginQuantile(local, samples, level), LinearScale(sign))
