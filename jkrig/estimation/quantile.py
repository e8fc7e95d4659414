"""The quantile of a system's margin, through which a probability is constrained.

P(margin > 0) ≤ p holds exactly if the margin that is exceeded with probability p is not positive
(Moustapha, Sudret, Bourinet and Guillaume 2016). That margin has a slope everywhere, where the
probability is flat or a cliff. The kriging error is part of the margin's distribution.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.integrand import Integrand, margins_at
from jkrig.estimation.margins import Margins
from jkrig.estimation.sample_average import Linearisation, SampleAverage, linearise
from jkrig.estimation.scales import probit
from jkrig.numerics.pytree import with_fields
from jkrig.problem.measures import NEGLIGIBLE
from jkrig.sampling.densities import Mixture, Samples
from jkrig.sampling.statistics import robust_deviation

# Where θ hardly moves a margin, its unit is this share of the response's range, or what this share
# of a design variable's range moves it by, if that is less.
RESOLUTION = 1e-4
# Samples that hold less than this share of the density at the quantile do not move its gradient.
_NEGLIGIBLE_SHARE = 1e-4
# For central differences in the margin, far below any bandwidth.
_STEP = 1e-4


def quantile(margins: Margins, weights: np.ndarray, level: float) -> float:
    """The margin that is exceeded with probability `level`."""
    from scipy.optimize import brentq

    @cache
    def excess(shift: float) -> float:
        return float(probit(weights @ margins.terms(shift)) - ndtri(level))

    # The quantile of the means is near, unless the kriging error is large.
    system = margins.system()
    order = np.argsort(-system)
    guess = float(system[order[np.sum(np.cumsum(weights[order])[:-1] < level)]])
    # A unit of margin is about a probit, so the first reach usually holds the root.
    for reach in 1.5 * excess(guess) * 4.0 ** np.arange(40):
        if excess(guess + reach) * reach <= 0:
            return brentq(excess, guess, guess + reach, xtol=1e-7) if reach else guess
    return np.nan  # The margins are not finite.


def localised(
    integrand: Integrand,
    x: np.ndarray,
    samples: Samples | None = None,
    level: float | None = None,
    beside: Sequence[np.ndarray] = (),
) -> Integrand:
    """The integrand with margins in their own standard deviations at `x`, or in a tail's.

    In the tail of a `level`, which the `samples` must cover, a unit of margin is a unit of the
    reliability index. Near the end of a bounded input that is far less than a deviation.
    The designs `beside` lie one `RESOLUTION` from `x`.
    """
    dimension = len(integrand.surrogate.random.marginals)
    margins = margins_at(integrand, x, _prior_points(dimension))
    spread = np.hypot(robust_deviation(margins.mean), np.sqrt(np.median(margins.variance, axis=0)))
    least = np.full(len(spread), RESOLUTION)
    if len(beside) and np.any(spread < least):  # Its range may come from designs far away.
        moved = [margins_at(integrand, own, _prior_points(dimension)).mean for own in beside]
        changes = np.median(np.abs(np.subtract(moved, margins.mean)), axis=1).max(axis=0)
        least = changes.clip(RESOLUTION**3, RESOLUTION)
    spread = spread.clip(least)

    def in_units(units: np.ndarray) -> Integrand:
        return replace(integrand, scale=np.asarray(integrand.scale) * units.clip(least))

    if samples is None or level is None:
        return in_units(spread)
    margins = margins_at(in_units(spread), x, samples.u)
    levels = ndtr(ndtri(np.clip(level, NEGLIGIBLE, 1 - NEGLIGIBLE)) + np.array([-0.25, 0.25]))
    farther, nearer = (quantile(margins, samples.weights, level) for level in levels)
    return in_units(spread * (farther - nearer) / 0.5)


@cache
def _prior_points(dimension: int) -> np.ndarray:
    return Mixture.normal(dimension).draw(256, np.random.default_rng(0)).u


class MarginQuantile:
    """The `Estimator` of the margin that is exceeded with probability `level`.

    Its derivatives are the probability's, over the margin's density: the implicit function
    theorem. The integrand needs a bandwidth, or that density would rest on a single sample.
    """

    def __init__(self, integrand: Integrand, samples: Samples, level: float) -> None:
        self.average = SampleAverage(integrand, samples)
        self.integrand, self.samples, self.level = integrand, samples, level

    def _solve(self, x: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """The quantile, and each sample's part of the density there."""
        margins, weights = self.average.margins(x), self.samples.weights
        value = quantile(margins, weights, self.level)
        below, above = (margins.terms(value + s)[:, int(self.level > 0.5)] for s in (-_STEP, _STEP))
        density = weights * np.abs(below - above) / (2 * _STEP) + 1e-300
        error = self.samples.standard_error(np.asarray(above))
        return Estimate(value, error / density.sum()), density

    def _at(self, estimate: Estimate) -> Integrand:
        return with_fields(self.integrand, shift=np.array(estimate.value))

    def __call__(self, x: np.ndarray) -> Estimate:
        return self._solve(x)[0]

    def with_gradient(self, x: np.ndarray) -> Estimate:
        self.average.prepare(x)
        estimate, density = self._solve(x)
        near = ~(density < _NEGLIGIBLE_SHARE * density.max())
        samples = Samples(self.samples.u[near], self.samples.weights[near])
        probability = SampleAverage(self._at(estimate), samples, reused=False).with_gradient(x)
        return estimate._replace(gradient=probability.gradient / density[near].sum())

    def linearised(self, x: np.ndarray) -> Linearisation:
        estimate, density = self._solve(x)
        linear = linearise(self._at(estimate), self.samples, x)
        return linear._replace(estimate=estimate, slopes=linear.slopes / density.sum())
