"""`Improved` changes some steps of adaptive kriging. docs/methods.md has the reason for each."""

from typing import ClassVar

import numpy as np

from jkrig.estimation.importance import integrand_density
from jkrig.estimation.model_error import difference_errors
from jkrig.estimation.scales import Score
from jkrig.estimation.sensitivity import entropies
from jkrig.kriging.fitting.search import Search
from jkrig.learning.method import Step
from jkrig.learning.stopping import converged
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.solver import Solution
from jkrig.optimize.subproblem import Subproblem
from jkrig.papers.adaptive_kriging.published import (
    CONVERGED,
    TOLERANCE,
    Outcome,
    Published,
    State,
)
from jkrig.papers.adaptive_kriging.support import Support
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import Mixture, Samples
from jkrig.sampling.marginals.forms import REACH
from jkrig.sampling.rare import RARE
from jkrig.surrogate.transforms import input_warp

# Points within this share of a region's width around it join its model. Slopes in the design are
# small beside the kriging error, and show far better over twice the distance.
_HALO = 0.5
# In the first stage, a region's first batch only has to show the way out of it. So it has this
# share of the region's points, and at least the customary ten for each input.
_FIRST_SHARE, _POINTS_PER_INPUT = 1 / 3, 10
# A gain counts from this many of its standard errors. A search finds one or two in noise alone.
_SIGNIFICANT = 2.0
# A large error is a reason for more points, and not a reason to stop. So the last gain, with its
# error, must also be below this share of the objective.
_SMALL = 0.1
_ERROR_SAMPLES = 2048


class Improved(Published):
    # Each step of the likelihood's search is dear at 900 rows, and the last ones change nothing.
    searches: ClassVar = Search(steps=30), Search(steps=15)

    def next_region(
        self, state: State, data: Simulations, answer: Answer | None, rng: Rng
    ) -> Step[State]:
        """Open the next region with a first batch only, and reuse the points in and around it."""
        width, last = self.width(state), state.support.box
        box, wanted = Box.around(state.centre, width), state.counts * (1 + state.second)
        support = Support(box, wanted, state.support.ratios, halo=_HALO * width)
        share = np.clip(_POINTS_PER_INPUT * len(self.space.inputs) / wanted.sum(), _FIRST_SHARE, 1)
        state = state._replace(support=support, share=1.0 if state.second else share)
        return self.simulated(state, data, last if state.iteration else None, answer, rng)

    def entropies(
        self, shares: np.ndarray, samples: Samples, h: np.ndarray, rng: Rng
    ) -> np.ndarray:
        return entropies(self.space, shares, samples, h)

    def quadratic_inputs(self, influential: list[int]) -> list[int]:
        """Add the design variables, since a small region hides their curvature from the kernel.

        The optimum depends on that curvature.
        """
        designs = np.flatnonzero(self.space.columns < len(self.space.design))
        return list(dict.fromkeys([*designs.tolist(), *influential]))

    @property
    def warp(self) -> np.ndarray:
        """Take logarithms, but not of an input that importance samples may carry through zero."""
        space = self.space
        positive = space.model_inputs(space.quantiles([-REACH]))[0] > 0
        return np.where(positive, *(input_warp(space, logarithmic=log) for log in (True, False)))

    def local_optimum(self, subproblem: Subproblem, state: State, rng: Rng) -> Solution:
        if not state.densities:
            subproblem = subproblem.adapted(state.centre, rng)
        box, count = state.support.box, self.settings.samples[state.second]
        return subproblem.optima(box, [state.centre], count, rng, tolerance=TOLERANCE)[0]

    def density(self, criterion: Criterion, unit: np.ndarray, rng: Rng) -> Mixture | None:
        """Fit the density of Eq. 15 to weighted samples."""
        if criterion.level or not criterion.integrand:
            return super().density(criterion, unit, rng)
        x, count = self.space.from_unit(unit), self.settings.density_samples
        return integrand_density(criterion.integrand, x, criterion.density, rng, count)

    def decided(self, state: State, data: Simulations, outcome: Outcome, rng: Rng) -> Step[State]:
        """Move the region on while its edge is clearly better than its centre."""
        best = outcome.best.point
        at_edge = state.support.box.blocks(best)
        leaves = at_edge and not self._stalled(state, outcome, rng)
        if state.second and not leaves:
            # Along a flat valley noise alone carries the optimum to the edge. The centre, which an
            # earlier model chose, is then as good, and the model has points all around it.
            answer = self.answer(state, outcome, state.centre if at_edge else best, rng)
            return Step.last(state, converged(answer, CONVERGED))
        answer = self.answer(state, outcome, best, rng)
        if state.share < 1 and not leaves:
            return self.simulated(state._replace(share=1.0), data, None, answer, rng)
        state = state._replace(second=state.second or not leaves)
        return self.moved(state, data, outcome, answer, rng)

    def _stalled(self, state: State, outcome: Outcome, rng: Rng) -> bool:
        """Tell whether the gain over the centre is within the error of that difference."""
        objective, best = outcome.judge.criteria[0], outcome.best
        score = Score(self.space, objective.estimator(_ERROR_SAMPLES, rng), objective.scale)
        estimate = score.estimator(self.space.from_unit(best.point))
        # A common event's small gain may be a plateau's, and is no sign of convergence.
        if objective.is_probability and estimate.value > RARE:
            return False
        sampling, kriging = difference_errors(score, np.array([best.point, state.centre]), rng)
        sampling *= np.sqrt(_ERROR_SAMPLES / self.settings.samples[state.second])
        noise = _SIGNIFICANT * np.hypot(sampling, kriging)
        small = best.gain + noise < _SMALL * abs(estimate.value * score.scale.slope(estimate))
        return bool(best.gain < noise and (small or not state.second))
