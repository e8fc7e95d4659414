"""The surrogate's posterior tells where the optimum may be, and how much is left to gain."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.special import ndtri

from jkrig.estimation.model_error import ScorePosterior, refined, score_posterior
from jkrig.estimation.sample_average import SampleAverage
from jkrig.estimation.scales import ProbitScale
from jkrig.learning.tuning import TUNING
from jkrig.measures.measure import NEGLIGIBLE
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer, answer_at
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import ROUGH_SAMPLES
from jkrig.optimize.subproblem import Subproblem

_NIL = ndtri(NEGLIGIBLE / 100)  # So safe a design needs no improving.


@dataclass(frozen=True)
class Comparison:
    """A `Comparison` holds some designs, the present best first, under the joint posterior."""

    subproblem: Subproblem
    designs: np.ndarray
    radii: np.ndarray
    posteriors: list[ScorePosterior]  # There is one for each criterion.
    wins: np.ndarray  # Each design is the best with this posterior probability.
    gain: float  # This is the expected gain over the first design, in the objective's score.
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
            count = ROUGH_SAMPLES // (
                1 if any(p.is_probability for p in criterion.parts) and cheap else 2
            )
            score = criterion.score(designs[0], count, rng)
            posterior = score_posterior(score, designs, rng)
            if (
                criterion.constraint
                and not criterion.level
                and any(p.is_rare for p in criterion.parts)
            ):
                # So few samples can rank designs, but would put a far quantile well beyond its
                # limit.
                finer = criterion.score(designs[0], TUNING.finer * ROUGH_SAMPLES, rng).at(
                    designs[:1]
                )[0]
                posterior = posterior._replace(
                    scores=posterior.scores - posterior.scores[0] + finer
                )
            posteriors.append(posterior)
        if (first := subproblem.criteria[0]).is_probability and not cheap:
            finer_score = first.score(designs[0], TUNING.finer * ROUGH_SAMPLES, rng)
            posteriors[0] = refined(posteriors[0], finer_score, designs, rng)
        objective, *constraints = (
            posterior.draws(TUNING.posterior_draws, rng) for posterior in posteriors
        )
        violation = np.zeros_like(objective)
        for criterion, posterior, draws in zip(
            subproblem.criteria[1:], posteriors[1:], constraints, strict=True
        ):
            # The search has held the first design to its limits, on more samples.
            sampling = posterior.scores[0] if abs(posterior.scores[0]) < TUNING.active else 0
            # A discrete design may lie anywhere inside its limits.
            if subproblem.task.space.lattice.steps:
                finer = criterion.score(designs[0], TUNING.finer * ROUGH_SAMPLES, rng).at(
                    designs[:1]
                )[0]
                sampling = posterior.scores[0] - (min(finer, 0) if finer < TUNING.active else finer)
            # No draw meets a target exactly, so all designs that may meet it count.
            if criterion.is_target:
                missed = (
                    np.abs(posterior.scores - sampling) - TUNING.sure_of_side * posterior.deviations
                )
                violation += np.maximum(missed - TUNING.target_slack, 0)
            else:
                violation += np.maximum(draws - sampling, 0)
        best, draw = np.lexsort((objective, violation))[:, 0], np.arange(TUNING.posterior_draws)
        feasible = violation[draw, best] == 0
        gains = np.maximum(objective[:, 0] - objective[draw, best], 0) * feasible
        wins = np.bincount(best, minlength=len(designs)) / TUNING.posterior_draws
        return cls(subproblem, designs, radii, posteriors, wins, float(gains.mean()), tolerance)

    def answer(self, region: Box, count: int, rng: Rng) -> tuple[Answer, float, float]:
        """Give the answer at the first design, with its error and plug-in gap as scores.

        Both are in the units of the objective's score.
        """
        deviations = [posterior.deviations[0] for posterior in self.posteriors]
        answer = answer_at(self.subproblem, self.designs[0], region, count, rng, deviations)
        objective, gap = self.subproblem.criteria[0], 0.0
        if objective.has_gap:
            count = count // 2 if is_cheap(self.subproblem) else TUNING.finer * ROUGH_SAMPLES
            gap = cast(SampleAverage, objective.estimator(count, rng)).plug_in_gap(answer.x)
        # The gap comes from other samples, and must leave the probability between 0 and 1.
        if objective.is_probability:
            gap = np.clip(gap, answer.values[0] - 1, answer.values[0])
        slope = abs(objective.scale.slope(self.posteriors[0].estimates[0]))
        # The truth may be anywhere in the gap, so its middle is reported, and half of it is error.
        values = np.append(answer.values[0] - gap / 2, answer.values[1:])
        errors = np.append(np.hypot(answer.errors[0], gap / 2), answer.errors[1:])
        return (
            replace(answer, values=values, errors=errors),
            answer.errors[0] * slope,
            abs(gap) * slope,
        )

    def _unit(self, index: int) -> float:
        """Give the change in a criterion's score that counts as 100 %."""
        criterion, score = self.subproblem.criteria[index], self.posteriors[index].scores[0]
        if isinstance(criterion.scale, ProbitScale):
            reliability = abs(ndtri(criterion.scale.limit) if criterion.constraint else score)
            return 1 / np.clip(reliability + 0.5, 1, 8)  # This is about d(probit) / d(ln H).
        # An objective near zero, such as a loss, is wanted to a share of its own size.
        return TUNING.spread_share * (1.0 if criterion.constraint else np.clip(abs(score), 0.02, 1))

    def _allowed(self, index: int) -> float:
        """Give the kriging deviation at which a criterion is known well enough."""
        tolerances = TUNING.constraint_error if index else TUNING.objective_error
        floor, unit = TUNING.noise_share * self.posteriors[index].noise, self._unit(index)
        if self.subproblem.criteria[index].is_probability:
            floor = min(floor, TUNING.noise_share * unit)
        return self.tolerance * max(tolerances * unit, floor)

    @property
    def leads(self) -> tuple[np.ndarray, ...]:
        """Give the other designs that are likeliest to be the best."""
        order = 1 + np.argsort(-self.wins[1:])[: TUNING.leading_designs]
        return tuple(self.designs[order[self.wins[order] > 0]])

    def shortfall(self, gap: float) -> float:
        """Give the greatest ratio of a criterion's error to the error that it is allowed."""
        objective, *constraints = self.posteriors
        ratios = [max(objective.deviations[0], gap / TUNING.gap_error) / self._allowed(0)]
        for index, constraint in enumerate(constraints, start=1):
            deviation = constraint.deviations[0]
            is_target = self.subproblem.criteria[index].is_target
            active = is_target or abs(constraint.scores[0]) < TUNING.sure_of_side * deviation
            ratios.append(active * deviation / self._allowed(index))
        return float(np.max(ratios[self._is_negligible :], initial=0))

    @property
    def _is_negligible(self) -> bool:
        objective = self.subproblem.criteria[0]
        return bool(
            isinstance(objective.scale, ProbitScale) and self.posteriors[0].scores[0] < _NIL
        )

    def suffices(self, error: float, gap: float) -> bool:
        """Tell whether more simulations would change the answer by less than the tolerance."""
        pairs = zip(self.subproblem.criteria[1:], self.posteriors[1:], strict=True)
        constraints = [
            own._replace(scores=criterion.excess(own.scores)) for criterion, own in pairs
        ]
        small = max(self.tolerance * self._unit(0), min(error, self._allowed(0)) / 2)
        if not (self.shortfall(gap) <= 1 and (self._is_negligible or self.gain <= small)):
            return False
        # A design that breaks a constraint stands only if no other could keep them all.
        broken = any(constraint.scores[0] > TUNING.active for constraint in constraints)
        possible = np.all(
            [c.scores < TUNING.sure_of_side * c.deviations for c in constraints], axis=0
        )
        return not (broken and possible.any())

    def growth(self) -> float:
        """Give the factor on the trust region, which grows while the optimum may be at its edge."""
        near = np.isfinite(self.radii)
        at_edge = self.wins[near & (self.radii > TUNING.edge)].sum()
        chance = at_edge / max(self.wins[near].sum(), 1e-9)
        if chance > TUNING.edge_likely:
            return TUNING.growth
        return 1.0 if chance > TUNING.edge_unlikely else TUNING.shrinking

    def priorities(self) -> Iterator[np.ndarray]:
        """Yield, for each criterion, how much each design deserves more simulations."""
        near, (even, central) = np.isfinite(self.radii), TUNING.batch_shares
        shares = (1 - even) * self.wins + even * near / near.sum()
        shares[0] += central
        for index, posterior in enumerate(self.posteriors):
            deviations = posterior.deviations
            need = np.clip(deviations / self._allowed(index), 0.01, TUNING.greatest_need)
            if index:  # A constraint matters where it may be active.
                need *= np.exp(-((posterior.scores / (deviations + TUNING.active)) ** 2) / 8) + 1e-3
            yield shares * need


def is_cheap(subproblem: Subproblem) -> bool:
    return subproblem.surrogate.model.shape[0] < TUNING.dear_rows
