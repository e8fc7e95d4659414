"""Importance densities, adapted on the surrogate."""

import numpy as np
from scipy.special import ndtri

from jkrig.problem.estimator import Estimator
from jkrig.problem.measures import NEGLIGIBLE, Chance
from jkrig.problem.surrogate import Integrand
from jkrig.sampling.densities import (
    Mixture,
    Samples,
    effective_size,
    fit_mixture,
    normal_points,
    tempered,
)

_STEP = 0.3  # In standard normal deviations, over which a tail is about straight


def _deviation(values: np.ndarray) -> np.ndarray:
    """Over the axis before the last, and robust to wild values."""
    return np.subtract(*np.quantile(values, [0.84, 0.16], axis=-2)) / 2


def response_spread(integrand: Integrand, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How much each channel varies over the random inputs at `x`."""
    dimension = len(integrand.surrogate.random.marginals)
    means = Estimator(integrand, Mixture.normal(dimension).draw(256, rng))(x).means
    return np.maximum(
        _deviation(means), 1e-3 * np.asarray(integrand.surrogate.model._frame.y_scale)
    )


def tail_spread(
    integrand: Integrand,
    x: np.ndarray,
    density: Mixture | None,
    chance: float | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """`response_spread`, or the spread in the tail of this `chance` if that is much smaller.

    Near the end of a bounded input a tail is far narrower than the bulk, and a blur that suits
    the bulk would swamp it. `density` shows where the tails lie.
    """
    bulk = response_spread(integrand, x, rng)
    if density is None or chance is None or not density.means.size:
        return bulk
    centres = density.means[np.argsort(-density.shares)[:8]]
    radius = abs(ndtri(np.clip(chance, NEGLIGIBLE, 1 - NEGLIGIBLE)))
    centres = radius * centres / (np.linalg.norm(centres, axis=1, keepdims=True) + 1e-12)
    steps = normal_points(64, centres.shape[1], np.random.default_rng(0))
    u = (centres[:, None] + _STEP * steps).reshape(-1, centres.shape[1])
    means = Estimator(integrand, Samples(u, np.full(len(u), 1 / len(u))))(x).means
    local = _deviation(means.reshape(len(centres), len(steps), -1)).max(axis=0) / _STEP
    # A response that no random input moves has no tail.
    return np.where(local < 1e-7 * bulk, bulk, np.clip(1.5 * local, 1e-4 * bulk, bulk))


def adapted_density(
    integrand: Integrand,
    x: np.ndarray,
    density: Mixture | None,
    rng: np.random.Generator,
    count: int = 2048,
) -> Mixture:
    """A mixture near the best density, |h(x, θ)| p(θ), reached in steps from `density`.

    Expectations keep the prior, on whose Sobol' points they converge faster.
    """
    dimension = len(integrand.surrogate.random.marginals)
    if not dimension or not isinstance(integrand.measure, Chance):
        return Mixture.normal(dimension)
    # A blurred step has a slope everywhere, which shows the way to a rare event.
    integrand = integrand._replace(blur=0.2 * response_spread(integrand, x, rng))
    density = density or Mixture.normal(dimension)
    least = 30 + 4 * dimension
    for _ in range(8):
        samples = density.defensive().draw(count, rng)
        estimate = Estimator(integrand, samples)(x)
        # A near-certain failure is estimated through its complement.
        h = estimate.terms[:, int(estimate.averages[1] < estimate.averages[0] / 3)]
        density = fit_mixture(samples.u, tempered(samples.weights, h, least), rng)
        if effective_size(samples.weights * h) >= least or not h.any():
            break
    return density
