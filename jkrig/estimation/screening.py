"""Screening leaves out of a local search the samples that add almost nothing to a rare event."""

import numpy as np

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.sample_average import SampleAverage
from jkrig.measures.failure import Indicator
from jkrig.sampling.densities import Samples
from jkrig.sampling.rare import RARE

# This relative error in H is allowed at the search's answer. A tenth of it is spent at first.
TOLERANCE = 1e-2
# After this many corrections, the search has moved too far for screening to pay.
_MOST_ROUNDS = 3


class Screened:
    """This `Estimator` of a probability keeps the samples that carry nearly all of it at `x`.

    Elsewhere other samples may matter, so a search must end with `holds_at`.
    """

    def __init__(self, exact: SampleAverage, x: np.ndarray) -> None:
        self.exact = exact
        self.shares = np.zeros(len(exact.samples.u))
        self.rounds = 0
        exact.prepare(x)
        self._include(exact.with_terms(x))

    def _include(self, estimate: Estimate) -> None:
        u, weights, _ = self.exact.samples
        self.kept, self.left_out = self.exact, 0.0
        self.rounds += 1
        if 0 < estimate.value < RARE and self.rounds <= _MOST_ROUNDS:
            self.shares = np.maximum(self.shares, weights * estimate.terms[:, 0] / estimate.value)
            order = np.argsort(self.shares)
            rows = np.sort(order[np.cumsum(self.shares[order]) > TOLERANCE / 10])
            self.kept = SampleAverage(self.exact.integrand, Samples(u[rows], weights[rows]))
            self.left_out = weights.sum() - weights[rows].sum()

    def _completed(self, estimate: Estimate) -> Estimate:
        averages = estimate.averages + [0, self.left_out]  # Those samples count as safe.
        return estimate._replace(value=float(Indicator().value(averages)), averages=averages)

    def __call__(self, x: np.ndarray) -> Estimate:
        return self._completed(self.kept(x))

    def at(self, xs: np.ndarray) -> list[Estimate]:
        return list(map(self._completed, self.kept.at(xs)))

    def with_gradient(self, x: np.ndarray) -> Estimate:
        return self._completed(self.kept.with_gradient(x))

    def holds_at(self, x: np.ndarray) -> bool:
        """Tell whether the error at `x` is within `TOLERANCE`. If not, restore missed samples."""
        if self.kept is self.exact:
            return True
        exact = self.exact.with_terms(x)
        if abs(self(x).value - exact.value) <= TOLERANCE * exact.value:
            return True
        self._include(exact)
        return False
