"""Leaving out of a local search the samples that add almost nothing to a rare event."""

import numpy as np

from jkrig.problem.estimator import Estimate, Estimator
from jkrig.sampling.densities import Samples

# The relative error in H that is allowed at the search's answer.
TOLERANCE = 1e-2


class Screened:
    """An estimator of a chance on the samples that carry all but a tenth of `TOLERANCE` at `x`.

    Elsewhere other samples may matter, so a search must end with `holds_at`.
    """

    def __init__(self, exact: Estimator, x: np.ndarray) -> None:
        self.exact = exact
        self.shares = np.zeros(len(exact.samples.u))
        self.rounds = 0
        exact.prepare(x)
        self._include(exact(x))

    def _include(self, estimate: Estimate) -> None:
        u, weights = self.exact.samples
        self.kept, self.left_out = self.exact, 0.0
        self.rounds += 1
        if 0 < estimate.value < 0.2 and self.rounds <= 3:  # After that, all samples serve.
            self.shares = np.maximum(self.shares, weights * estimate.terms[:, 0] / estimate.value)
            order = np.argsort(self.shares)
            rows = np.sort(order[np.cumsum(self.shares[order]) > TOLERANCE / 10])
            self.kept = Estimator(self.exact.integrand, Samples(u[rows], weights[rows]))
            self.left_out = weights.sum() - weights[rows].sum()

    def with_gradient(self, x: np.ndarray) -> Estimate:
        estimate = self.kept.with_gradient(x)
        averages = estimate.averages + [0, self.left_out]  # Those samples count as safe.
        value = float(self.exact.integrand.measure._value(averages))
        return estimate._replace(value=value, averages=averages)

    def holds_at(self, x: np.ndarray) -> bool:
        """Whether the error at `x` is within `TOLERANCE`. If not, the missed samples come back."""
        if self.kept is self.exact:
            return True
        exact = self.exact(x)
        if abs(self.with_gradient(x).value - exact.value) <= TOLERANCE * exact.value:
            return True
        self._include(exact)
        return False
