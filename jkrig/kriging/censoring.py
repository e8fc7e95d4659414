"""Observations that only bound a Gaussian process from below, by assumed density filtering.

Each bound becomes the noisy value that has the same effect on the first two moments (Minka 2001).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

# A bound this many deviations below the mean teaches nothing.
_SLACK = 3.5
# No bound is broken by more deviations than this, beyond which the moments are lost in rounding.
_DEEPEST = 30.0


class Censored(NamedTuple):
    rows: np.ndarray  # The bounds that mattered
    values: np.ndarray  # The noisy values that stand for them
    noise: np.ndarray
    log_probability: float  # That all bounds hold
    mean: np.ndarray  # At each bound, given the others
    variance: np.ndarray


def censored(
    mean: np.ndarray,
    variance: np.ndarray,
    covariance: Callable[[int], np.ndarray],
    bounds: np.ndarray,
    most: int,
) -> Censored:
    """Take in the `most` tightest bounds. `covariance` gives one column of the prior's."""
    mean, variance, floor = mean.copy(), variance.copy(), 1e-9 * variance
    updates = np.empty((most, len(mean)))
    left, sites = np.ones(len(mean), bool), []
    for step in range(min(most, len(mean))):
        scores = np.where(left, (mean - bounds) / np.sqrt(variance), np.inf)
        if scores[row := np.argmin(scores)] > _SLACK:
            break
        z, deviation = max(scores[row], -_DEEPEST), np.sqrt(variance[row])
        hazard = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        removed = hazard * (z + hazard)  # The share of the variance that the bound takes away
        shift = deviation * (hazard + z - scores[row])
        sites.append((row, mean[row] + shift / removed, variance[row] * (1 / removed - 1)))
        column = (covariance(row) - updates[:step, row] @ updates[:step]) / deviation
        left[row] = False
        updates[step] = column * np.sqrt(removed)
        mean += left * column * shift / deviation
        variance = np.maximum(variance - left * updates[step] ** 2, floor)
    rows, values, noise = np.reshape(sites, (-1, 3)).T
    log_probability = float(log_ndtr((mean - bounds) / np.sqrt(variance)).sum())
    return Censored(rows.astype(int), values, noise, log_probability, mean, variance)
