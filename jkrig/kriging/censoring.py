"""This module conditions a Gaussian process on lower bounds, by assumed density filtering.

Each bound becomes the noisy value that has the same effect on the first two moments (Minka 2001).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import log_ndtr

# A bound this many deviations below the mean teaches nothing.
_SLACK = 3.5
# No bound is broken by more deviations than this, beyond which the moments are lost in rounding.
_DEEPEST = 30.0
_SWEEPS = 20

Reals = TypeVar("Reals", float, np.ndarray)


class Censored(NamedTuple):
    rows: np.ndarray  # The indices of the bounds that mattered
    values: np.ndarray  # The noisy values that stand for them
    noise: np.ndarray
    log_probability: float  # The log probability that all bounds hold
    mean: np.ndarray  # The mean at each bound, given the other bounds
    variance: np.ndarray


def propagated(mean: np.ndarray, covariance: np.ndarray, bounds: np.ndarray, most: int) -> tuple:
    """Give the rows, values and noise of `censored`, revised by expectation propagation.

    Filtering sees each bound once, and may forget an early one in the light of later ones.
    """
    rows, values, noise, *_ = censored(
        mean, covariance.diagonal(), covariance.__getitem__, bounds, most
    )
    prior, K, limits = mean[rows], covariance[rows][:, rows], bounds[rows]
    for _ in range(_SWEEPS if len(rows) else 0):
        precision = np.linalg.inv(K + np.diag(noise))
        spread = 1 / precision.diagonal()
        if not np.all(spread > 0):  # Rounding dominates, so the last values are the best there are.
            break
        # The cavity mean is each row's prediction from all the others.
        cavity = values - precision @ (values - prior) * spread
        value, variance = _site(cavity, (spread - noise).clip(1e-9 * spread), limits)[:2]
        # All rows move at once, so each takes only half a step in the natural parameters.
        values, noise = values / noise + value / variance, 2 / (1 / noise + 1 / variance)
        values = values * noise / 2
    return rows, values, noise


def _site(mean: Reals, variance: Reals, bound: Reals) -> tuple[Reals, Reals, Reals, Reals]:
    """Give a bound's value and noise, the mean's shift, and the share of variance it removes."""
    deviation = np.sqrt(variance)
    score = (mean - bound) / deviation
    z = np.clip(score, -_DEEPEST, 2 * _SLACK)
    hazard = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
    removed, shift = hazard * (z + hazard), deviation * (hazard + np.maximum(z - score, 0))
    return mean + shift / removed, variance * (1 / removed - 1), shift, removed


def censored(
    mean: np.ndarray,
    variance: np.ndarray,
    covariance: Callable[[int], np.ndarray],
    bounds: np.ndarray,
    most: int,
) -> Censored:
    """Condition on the tightest bounds, at most `most` of them.

    `covariance` gives one column of the prior covariance matrix.
    """
    mean, variance, floor = mean.copy(), variance.copy(), 1e-9 * variance
    updates = np.empty((most, len(mean)))
    left, sites = np.ones(len(mean), bool), []
    for step in range(min(most, len(mean))):
        scores = np.where(left, (mean - bounds) / np.sqrt(variance), np.inf)
        if scores[row := int(np.argmin(scores))] > _SLACK:
            break
        value, noise, shift, removed = _site(mean[row], variance[row], bounds[row])
        sites.append((row, value, noise))
        deviation = np.sqrt(variance[row])
        column = (covariance(row) - updates[:step, row] @ updates[:step]) / deviation
        # With no variance left, rounding could break this bound, and the errors would then grow.
        column = np.clip(column, -np.sqrt(variance), np.sqrt(variance))
        left[row] = False
        updates[step] = column * np.sqrt(removed)
        mean += left * column * shift / deviation
        variance = np.maximum(variance - left * updates[step] ** 2, floor)
    rows, values, noises = np.reshape(sites, (-1, 3)).T
    log_probability = float(log_ndtr((mean - bounds) / np.sqrt(variance)).sum())
    return Censored(rows.astype(int), values, noises, log_probability, mean, variance)
