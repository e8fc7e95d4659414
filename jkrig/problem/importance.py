"""Importance densities, adapted on the surrogate."""

import numpy as np

from jkrig.problem.estimator import Estimator
from jkrig.problem.measures import Chance
from jkrig.problem.surrogate import Integrand
from jkrig.sampling.densities import Mixture, effective_size, fit_mixture, tempered


def response_spread(integrand: Integrand, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How much each channel varies over the random inputs at `x`, as a robust deviation."""
    dimension = len(integrand.surrogate.random.marginals)
    means = Estimator(integrand, Mixture.normal(dimension).draw(256, rng))(x).means
    spread = np.subtract(*np.quantile(means, [0.84, 0.16], axis=0)) / 2
    return np.maximum(spread, 1e-3 * np.asarray(integrand.surrogate.model._frame.y_scale))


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
