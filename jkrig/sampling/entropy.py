"""Sensitivity as relative entropy, Eqs. 19 and 20 of Taflanidis and Medina (2014)."""

import numpy as np

from jkrig.sampling.densities import effective_size, log_normal


def relative_entropy(scores: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """For each column, the divergence of its `mass`-weighted density from the standard normal.

    The divergence is the same in any coordinates. In normal scores a kernel density estimate has
    no bounds to spill over.
    """
    size = effective_size(mass)
    if size < 2:
        return np.zeros(scores.shape[1])
    kept = np.argsort(-mass)[:2000]
    scores = scores[kept]
    mass = mass[kept] / mass[kept].sum()
    entropies = []
    for column in scores.T:
        mean = mass @ column
        spread = max(np.sqrt(mass @ (column - mean) ** 2), 1e-3)
        bandwidth = 1.06 * size**-0.2 * spread
        # Drawing the points in keeps the smoothing from widening the density.
        shrink = spread / np.hypot(spread, bandwidth)
        centres = mean + (column - mean) * shrink
        bandwidth = bandwidth * shrink
        grid = np.linspace(mean - 6 * spread, mean + 6 * spread, 121)[:, None]
        density = np.exp(log_normal(((grid - centres) / bandwidth)[..., None])) @ mass / bandwidth
        integrand = density * (np.log(density + 1e-300) - log_normal(grid))
        entropies.append(max(np.trapezoid(integrand, grid[:, 0]), 0.0))
    return np.array(entropies)
