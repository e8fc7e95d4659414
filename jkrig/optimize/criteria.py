"""A criterion is one objective or constraint on a surrogate, with its estimators and its score."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from jaxtyping import PyTree

from jkrig.estimation.estimate import Estimator, Exact
from jkrig.estimation.importance import adapted_density, deviation_density, is_heavy_tailed
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.observed import observed_terms
from jkrig.estimation.quantile import RESOLUTION, MarginQuantile, localised
from jkrig.estimation.sample_average import SampleAverage, sample_average
from jkrig.estimation.scales import LinearScale, ProbitScale, Scale, Score
from jkrig.measures.constraints import Constraint
from jkrig.measures.expectations import Deviation
from jkrig.measures.measure import Measure, extremes_of
from jkrig.measures.probabilities import ProbabilityMeasure
from jkrig.measures.quantiles import TailMeasure
from jkrig.numerics.precision import ROUNDING
from jkrig.numerics.types import Rng
from jkrig.optimize.solver import Smooth, negated
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Quantity
from jkrig.sampling.densities import Mixture, Samples
from jkrig.sampling.statistics import typical_spread
from jkrig.surrogate.surrogate import Surrogate

# These kernels, in deviations of the margin, smooth the step at failure. At a reliability index β
# one adds β²/2 times its square to a probability: at β = 3, 0.4 % to a constraint's. An objective's
# 3 % is nearly the same at all designs, and buys slopes from fewer samples.
_CONSTRAINT_BANDWIDTH, _OBJECTIVE_BANDWIDTH = 0.03, 0.08
# So many samples are enough to rank scattered designs, to tell basins apart and to set scales.
ROUGH_SAMPLES = 512
# The spread of so many first runs is seldom this many times too small by chance.
_FIRST, _WIDER = 12, 5.0


@dataclass(frozen=True)
class Criterion:
    space: InputSpace
    quantity: Quantity
    constraint: Constraint | None
    scale: Scale
    integrand: Integrand | None = None  # It is None for an explicit function.
    density: Mixture | None = None  # This is the importance density.
    spread: float = 1.0  # This is how much the quantity varies over all runs.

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
        sign: int = 1,
    ) -> "Criterion":
        """Make the criterion of a measure that is no sum. Its higher values are worse by `sign`.

        A probability whose lower values are worse is a yield, whatever `is_yield` says.
        """
        sign, limit = (constraint.sign, constraint.limit) if constraint else (sign, None)
        if isinstance(quantity, ExplicitFunction):
            linear = LinearScale(sign, limit or 0.0, quantity.spread)
            return cls(space, quantity, constraint, linear)
        scale: Scale = ProbitScale(sign, limit or 0.5)
        penalty, spread = 0.0, 1.0
        if not isinstance(quantity, ProbabilityMeasure):
            values = observed_terms(quantity, data.succeeded)[:, 0]
            scale = LinearScale(sign, limit or 0.0, spread := _spread_of(values))
            # A failed simulation counts as worse than any that was seen or is allowed.
            finite = values[np.isfinite(values)]
            reached = extremes_of(quantity, finite if len(finite) else np.zeros(1))
            worst = np.nanmax(sign * np.append(reached, [] if limit is None else limit))
            penalty = sign * (worst + typical_spread(reached))
        integrand = None
        if surrogate:
            is_yield |= sign < 0 and isinstance(quantity, ProbabilityMeasure)
            integrand = Integrand.of(
                surrogate, quantity, penalty=penalty, with_error=with_error, is_yield=is_yield
            )
        return cls(space, quantity, constraint, scale, integrand, density, spread)

    @property
    def parts(self) -> tuple["Criterion", ...]:
        """List the criteria of the measures that are checked in this one's place."""
        return (self,)

    @property
    def is_target(self) -> bool:
        return bool(self.constraint and self.constraint.is_target)

    def excess(self, scores: PyTree) -> PyTree:
        """Give how far a constraint's scores break it. A target is missed on both sides."""
        return np.abs(scores) if self.is_target else scores

    def limits(self, score: Smooth) -> list[Smooth]:
        """Turn a constraint's score into the functions that a search must keep below zero."""
        return [score, negated(score)] if self.is_target else [score]

    def columns(self, surrogate: Surrogate) -> list[int]:
        """Give the places of the integrand's columns among the `surrogate`'s."""
        return [column for column, _ in surrogate.columns_of(cast(Measure, self.quantity))]

    @property
    def has_gap(self) -> bool:
        """Tell whether averaging over the kriging error may move the value by more than that error.

        A small probability is raised so, and a user's measure may be as convex.
        """
        return self.is_probability

    def smoothed(self, x: np.ndarray, samples: Samples, value: float, width: float) -> Integrand:
        """Give an integrand that has slopes near `x`, where the measure has about this `value`."""
        assert self.integrand
        if not self.is_probability:
            return self.integrand
        local = localised(self.integrand, x, samples, self.level or value)
        return replace(local, bandwidth=np.array(width))

    @property
    def is_probability(self) -> bool:
        return isinstance(self.quantity, ProbabilityMeasure)

    def opposite(self) -> "Criterion":
        """Give the same criterion of a probability, stated by the complementary event."""
        scale, constraint = cast(ProbitScale, self.scale), self.constraint
        return replace(
            self,
            constraint=constraint and replace(constraint, limit=1 - scale.limit, sign=-scale.sign),
            scale=ProbitScale(-scale.sign, 1 - scale.limit),
            integrand=cast(Integrand, self.integrand).opposite(),
        )

    def rarer_side(self, value: float) -> tuple["Criterion", float]:
        """Give the rarer of a probability at this `value` and its `opposite`, with its value.

        A constraint goes by its limit, since that is where its probability must be known.
        """
        return (self.opposite(), 1 - value) if (self.level or value) > 0.5 else (self, value)

    @property
    def rarity(self) -> float | None:
        """Give the probability of a quantile's or superquantile's lesser side, or else None."""
        if not isinstance(self.quantity, TailMeasure):
            return None
        return min(level := float(self.quantity.level), 1 - level)

    def exceeding(self, threshold: float) -> Integrand:
        """Give the event that a tail's quantity lies beyond `threshold`, on its rarer side."""
        assert self.integrand
        return self.integrand.exceeding(threshold, self.spread)

    @property
    def is_rare(self) -> bool:
        """Tell whether the measure is decided by an event, which needs an importance density."""
        return self.is_probability or bool(self.rarity)

    @property
    def known(self) -> Estimator | None:
        """Give the estimator of the part that needs no simulator, if there is one."""
        return Exact(self.quantity) if isinstance(self.quantity, ExplicitFunction) else None

    @property
    def level(self) -> float | None:
        """Give the limit of a probability constraint, which is held through that quantile."""
        return self.constraint.limit if self.constraint and self.is_probability else None

    def adapted(
        self, unit: np.ndarray, level: float | None, rng: Rng, count: int = 2048
    ) -> "Criterion":
        """Adapt the importance density to this design: at failure, or at the quantile `level`.

        A mean converges faster on the prior's Sobol' points, unless rare values decide it.
        """
        if not self.integrand:
            return self
        x, event = self.space.from_unit(unit), self.integrand
        if not self.is_rare:
            if isinstance(self.quantity, Deviation) or is_heavy_tailed(event, x, self.density):
                return replace(self, density=deviation_density(event, x, self.density, rng, count))
            return replace(self, density=None)
        if self.rarity:
            rough = self.estimator(ROUGH_SAMPLES, rng)(x).value
            event, level = self.exceeding(rough), self.rarity
        return replace(self, density=adapted_density(event, x, self.density, rng, level, count))

    def rescaled(self, unit: np.ndarray) -> "Criterion":
        """Give a constraint the unit that it has near this design, if that is the smaller.

        A response that spans decades over all runs would else pass its limit by far within the
        tolerances. The local unit is the deviation that its tangent has over all designs.
        """
        scale = self.scale
        if not (self.constraint and self.integrand and isinstance(scale, LinearScale)):
            return self
        estimator = self.estimator(ROUGH_SAMPLES, np.random.default_rng(0))
        estimate = estimator.with_gradient(x := self.space.from_unit(unit))
        slope = np.linalg.norm(self.space.unit_gradient(estimate.gradient, x))
        local = np.hypot(slope / np.sqrt(12), estimate.error * np.sqrt(ROUGH_SAMPLES))
        # A limit of zero has no size, and a response may rest on it to within rounding.
        least = abs(scale.limit) or ROUNDING**0.5 * self.spread
        size = np.nanmax([local, least, abs(estimate.value - scale.limit)])
        return replace(self, scale=replace(scale, unit=min(scale.unit, size)))

    @property
    def proposal(self) -> Mixture:
        prior = Mixture.normal(len(self.space.uncertain))
        return self.density.defensive() if self.density else prior

    def estimator(self, count: int, rng: Rng) -> Estimator:
        """Give an estimator of the quantity itself, with no smoothing."""
        if not self.integrand:
            return cast(Estimator, self.known)
        return sample_average(self.integrand, self.proposal.draw(count, rng))

    @property
    def bandwidth(self) -> float:
        return _CONSTRAINT_BANDWIDTH if self.constraint else _OBJECTIVE_BANDWIDTH

    def score(self, unit: np.ndarray, count: int, rng: Rng) -> Score:
        """Give the score that a search near `unit` descends, or keeps below zero."""
        if not (self.integrand and self.is_probability):
            return Score(self.space, self.estimator(count, rng), self.scale)
        samples, level, sign = self.proposal.draw(count, rng), self.level, self.scale.sign
        bandwidth = self.bandwidth
        steps = np.diag(np.where(unit < 0.5, RESOLUTION, -RESOLUTION))[~self.space.lattice.discrete]
        x, *beside = self.space.from_unit(np.vstack([unit, unit + steps]))
        local = localised(self.integrand, x, samples, level, beside)
        local = replace(local, bandwidth=np.array(bandwidth))
        if level is None:
            return Score(self.space, SampleAverage(local, samples), self.scale)
        return Score(self.space, MarginQuantile(local, samples, level), LinearScale(sign))


def _spread_of(values: np.ndarray) -> float:
    """Give the spread of the runs' values, but not far more than that of the first ones.

    Later runs crowd into a rare penalty, and would make it the unit in which it must be known.
    """
    first = values[:_FIRST]
    cap = _WIDER * typical_spread(first) if np.ptp(first) > 0 else np.inf
    return min(typical_spread(values), cap)
