"""A node is the measure at one of a sweep's designs, with what the kriging error does to it."""

from typing import NamedTuple, cast

import numpy as np

from jkrig.estimation.limit_state import CAUTION, COHERENT
from jkrig.estimation.model_error import ScorePosterior, posterior_at
from jkrig.estimation.sample_average import SampleAverage
from jkrig.estimation.scales import LinearScale, Score
from jkrig.numerics.types import Rng
from jkrig.optimize.criteria import ROUGH_SAMPLES, Criterion

_STEP_SAMPLES, _FINAL_SAMPLES = 2**11, (2**14, 2**17)
# Averaging over a cautious kriging error raises a small probability above the kriging mean's. On
# rough fragility curves, this share of that rise was no part of the truth.
_OVERSTATED = 0.75


class Node(NamedTuple):
    x: np.ndarray
    # It is that of a probability's rarer side, which samplers find best.
    criterion: Criterion
    is_complement: bool
    posterior: ScorePosterior
    model_error: float
    excess: float  # This is the part of a probability that is `_OVERSTATED`.

    @classmethod
    def at(cls, criterion: Criterion, x: np.ndarray, rng: Rng) -> "Node":
        space, unit = criterion.space, criterion.space.to_unit(x)
        is_complement = bool(
            criterion.is_probability and criterion.estimator(ROUGH_SAMPLES, rng)(x).value > 0.5
        )
        side = (criterion.opposite() if is_complement else criterion).adapted(unit, None, rng)
        estimator = cast(SampleAverage, side.estimator(_STEP_SAMPLES, rng))
        posterior = posterior_at(Score(space, estimator, LinearScale()), unit, rng)
        error, excess = posterior.deviations[0], 0.0
        if side.has_gap:  # It is judged with the caution of a single failure probability.
            common, gap = COHERENT * posterior.contributions.sum(), estimator.plug_in_gap(x)
            error = np.sqrt(CAUTION * (error**2 + common**2) + (gap / 2) ** 2)
            excess = _OVERSTATED * gap * side.is_probability
        return cls(x, side, is_complement, posterior, float(error), excess)

    @property
    def rough(self) -> tuple[float, float]:
        """Give the value and its whole error, from the few samples of a step."""
        return self._stated(*self.posterior.estimates[0][:2])

    def accurate(self, allowed: float, seed: int) -> tuple[float, float]:
        """Give the same from more samples, and still more if their error is not `allowed`."""
        for count in _FINAL_SAMPLES:
            estimate = self.criterion.estimator(count, np.random.default_rng(seed))(self.x)
            if estimate.error <= allowed:
                break
        return self._stated(*estimate[:2])

    def _stated(self, value: float, sampling: float) -> tuple[float, float]:
        if self.criterion.is_probability:
            value = max(value - self.excess, value / 2)
            value = float(np.clip(1 - value if self.is_complement else value, 0, 1))
        return value, float(np.hypot(sampling, self.model_error))
