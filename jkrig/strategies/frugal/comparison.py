"""What the surrogate's posterior says about where the optimum is, and how much is left to gain."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.special import ndtri

from jkrig.estimation.model_error import ScorePosterior, refined, score_posterior
from jkrig.estimation.sample_average import SampleAverage
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer, answer_at
from jkrig.optimize.box import Box
from jkrig.optimize.subproblem import ROUGH_SAMPLES, Subproblem
from jkrig.problem.measures import NEGLIGIBLE

_FINER = 8  # Times the samples, for what is asked of a few designs only
# In tolerances: no deviation need be below this share of the noise, or of a risk if that is less.
_NOISE_SHARE = 10
_LEADS = 3
_DRAWS = 1000  # They resolve a design's probability of being the best to about 1 %.
# The kriging deviations that are allowed, in tolerances. The optimum's place is known long before
# its value, since errors at near designs cancel; a constraint's error moves the design itself.
_OBJECTIVE_ERROR, _CONSTRAINT_ERROR = 6, 3
# The plug-in gap may be this many times the objective's deviation, since only half of it is error.
_GAP = 1.8
# Of that gap, this share is taken off a reported objective. It grows with the variance, which is
# calibrated to be cautious. On the half-car, the truth lies near the plug-in end.
_CAUTIOUS_SHARE = 0.75
# From here on, a probability gets no more samples than an expectation at all designs, and more
# at the best few, since a batch that sampling noise asks for is then large.
_DEAR_ROWS = 256
# A constraint's side is known once its score is this many deviations from zero.
_SURE = 4
# Of an expectation's spread over all simulations, this much counts as 100 %.
_SPREAD_SHARE = 0.2
# A constraint's score within this of zero is active, and beyond it is broken.
_ACTIVE = 0.1
_NIL = ndtri(NEGLIGIBLE / 100)  # So safe a design needs no improving.
# Beyond this radius a design is at the region's edge.
_EDGE = 0.7
# The region grows if the best design is at its edge with the first probability, and shrinks below
# the second.
_LIKELY, _UNLIKELY = 0.4, 0.08
_GROWTH = 1.2
# A surrogate that is still rough may be wrong about the region too, so it then shrinks slowly.
_SHRINK, _SHRINK_IF_ROUGH = 0.75, 0.9
# Shares of a batch: spread evenly over the region, and added at its centre. Contrast across the
# region is what locates the optimum of a simulated objective; an explicit one lies on constraints.
_SHARES_IF_SIMULATED, _SHARES_IF_EXPLICIT = (0.6, 0.1), (0.15, 0.5)
# No criterion's need counts more than this, so that none starves the others.
_GREATEST_NEED = 3


@dataclass(frozen=True)
class Comparison:
    """Some designs, the present best first, under the joint posterior."""

    subproblem: Subproblem
    designs: np.ndarray
    radii: np.ndarray
    posteriors: list[ScorePosterior]  # By criterion
    wins: np.ndarray  # The posterior probability that each design is the best
    gain: float  # The expected gain over the first design, in the objective's score
    tolerance: float

    @classmethod
    def of(
        cls,
        subproblem: Subproblem,
        designs: np.ndarray,
        radii: np.ndarray,
        tolerance: float,
        rng: Rng,
    ) -> "Comparison":
        cheap, posteriors = is_cheap(subproblem), []
        for criterion in subproblem.criteria:
            count = ROUGH_SAMPLES // (1 if criterion.is_probability and cheap else 2)
            score = criterion.score(designs[0], count, rng)
            posterior = score_posterior(score, designs, rng)
            if criterion.rarity and criterion.constraint:
                # So few samples rank designs, but put a far quantile well beyond its limit.
                finer = criterion.score(designs[0], _FINER * ROUGH_SAMPLES, rng).at(designs[:1])[0]
                posterior = posterior._replace(
                    scores=posterior.scores - posterior.scores[0] + finer
                )
            posteriors.append(posterior)
        if (first := subproblem.criteria[0]).is_probability and not cheap:
            finer_score = first.score(designs[0], _FINER * ROUGH_SAMPLES, rng)
            posteriors[0] = refined(posteriors[0], finer_score, designs, rng)
        objective, *constraints = (posterior.draws(_DRAWS, rng) for posterior in posteriors)
        violation = np.zeros_like(objective)
        for criterion, posterior, draws in zip(
            subproblem.criteria[1:], posteriors[1:], constraints, strict=True
        ):
            # The search has held the first design to its limits, on more samples.
            sampling = posterior.scores[0] if abs(posterior.scores[0]) < _ACTIVE else 0
            if subproblem.task.space.lattice.steps:  # It may then lie anywhere inside them.
                finer = criterion.score(designs[0], _FINER * ROUGH_SAMPLES, rng).at(designs[:1])[0]
                sampling = posterior.scores[0] - (min(finer, 0) if finer < _ACTIVE else finer)
            violation += np.maximum(draws - sampling, 0)
        best, draw = np.lexsort((objective, violation))[:, 0], np.arange(_DRAWS)
        feasible = violation[draw, best] == 0
        gains = np.maximum(objective[:, 0] - objective[draw, best], 0) * feasible
        wins = np.bincount(best, minlength=len(designs)) / _DRAWS
        return cls(subproblem, designs, radii, posteriors, wins, float(gains.mean()), tolerance)

    def answer(self, region: Box, count: int, rng: Rng) -> tuple[Answer, float, float]:
        """At the first design; and in the objective's score, its error and its plug-in gap."""
        deviations = [posterior.deviations[0] for posterior in self.posteriors]
        answer = answer_at(self.subproblem, self.designs[0], region, count, rng, deviations)
        objective, gap = self.subproblem.criteria[0], 0.0
        if objective.is_probability:
            count = count // 2 if is_cheap(self.subproblem) else _FINER * ROUGH_SAMPLES
            gap = cast(SampleAverage, objective.estimator(count, rng)).plug_in_gap(answer.x)
            gap = np.clip(gap, answer.values[0] - 1, answer.values[0])  # It is of other samples.
        slope = objective.scale.slope(self.posteriors[0].estimates[0])
        values = np.append(answer.values[0] - _CAUTIOUS_SHARE * gap, answer.values[1:])
        # The truth may be anywhere in the gap.
        errors = np.append(np.hypot(answer.errors[0], gap / 2), answer.errors[1:])
        return (
            replace(answer, values=values, errors=errors),
            answer.errors[0] * slope,
            abs(gap) * slope,
        )

    def _unit(self, index: int) -> float:
        """The change in a criterion's score that counts as 100 %."""
        criterion, score = self.subproblem.criteria[index], self.posteriors[index].scores[0]
        if criterion.is_probability:
            reliability = abs(ndtri(criterion.level) if criterion.level else score)
            return 1 / np.clip(reliability + 0.5, 1, 8)  # About d(probit) / d(ln H)
        # An objective near zero, such as a loss, is wanted to a share of its own size.
        return _SPREAD_SHARE * (1.0 if criterion.constraint else np.clip(abs(score), 0.02, 1))

    def _allowed(self, index: int) -> float:
        """The kriging deviation at which a criterion is known well enough."""
        tolerances = _CONSTRAINT_ERROR if index else _OBJECTIVE_ERROR
        floor, unit = _NOISE_SHARE * self.posteriors[index].noise, self._unit(index)
        if self.subproblem.criteria[index].is_probability:
            floor = min(floor, _NOISE_SHARE * unit)
        return self.tolerance * max(tolerances * unit, floor)

    @property
    def leads(self) -> tuple[np.ndarray, ...]:
        """The other designs that are likeliest to be the best."""
        order = 1 + np.argsort(-self.wins[1:])[:_LEADS]
        return tuple(self.designs[order[self.wins[order] > 0]])

    def shortfall(self, gap: float) -> float:
        """The greatest of the criteria's errors, each over what it is allowed."""
        objective, *constraints = self.posteriors
        ratios = [max(objective.deviations[0], gap / _GAP) / self._allowed(0)]
        for index, constraint in enumerate(constraints, start=1):
            deviation = constraint.deviations[0]
            active = abs(constraint.scores[0]) < _SURE * deviation
            ratios.append(active * deviation / self._allowed(index))
        return float(np.max(ratios[self._is_negligible :], initial=0))

    @property
    def _is_negligible(self) -> bool:
        objective = self.subproblem.criteria[0]
        return bool(objective.is_probability and self.posteriors[0].scores[0] < _NIL)

    def suffices(self, error: float, gap: float) -> bool:
        """Whether more simulations would change the answer by less than the tolerance."""
        constraints = self.posteriors[1:]
        small = max(self.tolerance * self._unit(0), min(error, self._allowed(0)) / 2)
        if not (self.shortfall(gap) <= 1 and (self._is_negligible or self.gain <= small)):
            return False
        # A design that breaks a constraint stands only if no other could keep them all.
        broken = any(constraint.scores[0] > _ACTIVE for constraint in constraints)
        possible = np.all([c.scores < _SURE * c.deviations for c in constraints], axis=0)
        return not (broken and possible.any())

    def growth(self) -> float:
        """The factor on the region: it grows while the optimum may lie at its edge."""
        near = np.isfinite(self.radii)
        at_edge = self.wins[near & (self.radii > _EDGE)].sum() / max(self.wins[near].sum(), 1e-9)
        rough = self.posteriors[0].deviations[0] > self._allowed(0)
        if at_edge > _LIKELY:
            return _GROWTH
        return 1.0 if at_edge > _UNLIKELY else _SHRINK_IF_ROUGH if rough else _SHRINK

    def priorities(self) -> Iterator[np.ndarray]:
        """For each criterion, how much each design deserves more simulations."""
        near, criteria = np.isfinite(self.radii), self.subproblem.criteria
        even, central = _SHARES_IF_SIMULATED if criteria[0].integrand else _SHARES_IF_EXPLICIT
        shares = (1 - even) * self.wins + even * near / near.sum()
        shares[0] += central
        for index, posterior in enumerate(self.posteriors):
            deviations = posterior.deviations
            need = np.clip(deviations / self._allowed(index), 0.01, _GREATEST_NEED)
            if index:  # A constraint matters where it may be active.
                need *= np.exp(-((posterior.scores / (deviations + _ACTIVE)) ** 2) / 8) + 1e-3
            yield shares * need


def is_cheap(subproblem: Subproblem) -> bool:
    return subproblem.surrogate.model.shape[0] < _DEAR_ROWS
