"""The cross-entropy method (Rubinstein 1999) adapts importance densities on the surrogate."""

import numpy as np

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.quantile import localised, quantile
from jkrig.estimation.sample_average import SampleAverage, margins_at
from jkrig.measures.failure import Failure
from jkrig.measures.measure import NEGLIGIBLE
from jkrig.numerics.types import Rng
from jkrig.sampling.densities import Mixture, Samples, effective_size, fit_mixture

# Each round moves about half a deviation, from a wide first sample or from the last density.
_MOST_ROUNDS = 12
# A squared normal has a kurtosis of 15, and a penalty with the probability p has one of 6 / p.
_HEAVY_KURTOSIS = 50
_PILOT = 1024


def adapted_density(
    integrand: Integrand,
    x: np.ndarray,
    density: Mixture | None,
    rng: Rng,
    level: float | None = None,
    count: int = 2048,
) -> Mixture:
    """Fit a mixture to a probability's best density, h(x, θ) p(θ), in steps from `density`.

    With a `level`, failure is a margin above that quantile, wherever the threshold lies.
    """
    dimension = len(integrand.surrogate.random.marginals)
    if not dimension:
        return Mixture.normal(dimension)
    integrand = localised(integrand, x)
    density = density or Mixture.normal(dimension)
    elite = min(50 + 6 * dimension, count // 4)  # So many suffice for a covariance.
    for _ in range(_MOST_ROUNDS):
        samples = density.defensive().draw(count, rng)
        margins = margins_at(integrand, x, samples.u)
        target = 0.0 if level is None else quantile(margins, samples.weights, level)
        fail, hold = samples.weights @ margins.terms(target)
        # A near-certain failure is estimated through its complement.
        side, sign = (1, -1) if hold < fail / 3 else (0, 1)
        reached = np.sort(sign * margins.system())[-elite]
        h = np.asarray(margins.terms(target))[:, side]
        arrived = reached >= sign * target or effective_size(samples.weights * h) >= elite
        if not arrived:  # Too few samples fail, so the elite's margin stands in for the threshold.
            h = np.asarray(margins.terms(sign * reached))[:, side]
        density = fit_mixture(samples.u, samples.weights * h, rng)
        if arrived or samples.weights @ h < NEGLIGIBLE**2:
            break
    return density


def integrand_at(integrand: Integrand, x: np.ndarray, samples: Samples) -> np.ndarray:
    """Give h(x, θ) at the samples."""
    return SampleAverage(integrand, samples).with_terms(x).terms[:, 0]


def integrand_density(
    integrand: Integrand, x: np.ndarray, density: Mixture | None, rng: Rng, count: int
) -> Mixture:
    """Fit a mixture to |h(x, θ)| p(θ) for any measure: Eq. 15 of Taflanidis and Medina (2014)."""
    if isinstance(integrand.performance, Failure):
        return adapted_density(integrand, x, density, rng, count=count)
    prior = Mixture.normal(len(integrand.surrogate.random.marginals))
    samples = (density.defensive() if density else prior).draw(count, rng)
    return fit_mixture(
        samples.u, samples.weights * np.abs(integrand_at(integrand, x, samples)), rng
    )


def deviation_density(
    integrand: Integrand, x: np.ndarray, density: Mixture | None, rng: Rng, count: int
) -> Mixture:
    """Fit a mixture to (h − E h)² p(θ), which a heavy tail puts far beyond any plain sample."""
    density = density or Mixture.normal(len(integrand.surrogate.random.marginals))
    for _ in range(_MOST_ROUNDS):
        samples = density.defensive().draw(count, rng)
        mass = variance_shares(integrand, x, samples)
        density = fit_mixture(samples.u, mass, rng)
        if not 0 < effective_size(mass) < len(samples.u) / 8:
            break
    return density


def is_heavy_tailed(integrand: Integrand, x: np.ndarray, density: Mixture | None) -> bool:
    """Tell whether rare values of h carry its variance, so that plain samples would scatter."""
    dimension = len(integrand.surrogate.random.marginals)
    density = (density or Mixture.normal(dimension)).defensive()
    samples = density.draw(_PILOT, np.random.default_rng(0))
    shares = variance_shares(integrand, x, samples)
    return bool(np.sum(shares**2 / (samples.weights + 1e-300)) > _HEAVY_KURTOSIS)


def variance_shares(integrand: Integrand, x: np.ndarray, samples: Samples) -> np.ndarray:
    """Give each sample's part of the variance of h."""
    h = integrand_at(integrand, x, samples)
    squares = samples.weights * (h - np.average(h, weights=samples.weights)) ** 2
    return squares / (squares.sum() or 1.0)
