"""How much of each cheaper level a simulator's output is: by generalised least squares."""

from itertools import product

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import stdtrit

from jkrig.kriging.fitting.search import usual_length
from jkrig.kriging.system import LEAST_VARIANCE, jitter_for

# The weights hardly depend on the rest's covariance, so the evidence chooses among a few: by their
# lengths in usual ones, and by how much the cheaper levels' own errors count.
_LENGTHS = (0.1, 0.3, 1.0, 3.0, 10.0)
_NUGGETS = (1e-10, 1e-6, 1e-3, 0.1, 10.0)
_ROWS = 200  # The latest
_CONFIDENCE = 0.95  # That a weight is not zero
_LEAST_FREEDOM = 2


def weights_of(
    Z: np.ndarray,
    y: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    metric: np.ndarray | None,
) -> np.ndarray:
    """For each column of (rows, levels) `means`; zero for one that the rows do not tell from none.

    `metric` holds the points in the metric of an earlier model of the rest, if there is one.
    """
    Z, y, means, variances = (own[-_ROWS:] for own in (Z, y, means, variances))
    spaces = [Z / (length * usual_length(Z.shape[1])) for length in _LENGTHS]
    spaces += [] if metric is None else [metric[-_ROWS:]]
    distances = [np.sqrt(5) * cdist(points, points) for points in spaces]
    correlations = [(1 + h + h * h / 3) * np.exp(-h) for h in distances]
    correlations.append(Z @ Z.T / Z.shape[1])  # A mere tilt, which those only approach
    weights, kept = np.zeros(means.shape[1]), np.flatnonzero(np.ptp(means, axis=0) > 0)
    while len(kept) and np.ptp(y):
        doubt = (variances[:, kept] / means[:, kept].var(axis=0)).sum(axis=1)
        noise = 0.01 + doubt / max(doubt.mean(), _NUGGETS[1])
        F, freedom = np.column_stack([np.ones(len(y)), means[:, kept]]), len(y) - len(kept) - 1
        if freedom < _LEAST_FREEDOM:
            kept = kept[1:]
            continue
        fits = (_regressed(R, t * noise, F, y) for R, t in product(correlations, _NUGGETS))
        _, found, scores = max(fits, key=lambda fit: fit[0])
        if scores.min() > stdtrit(freedom, (1 + _CONFIDENCE) / 2):
            weights[kept] = found
            break
        kept = np.delete(kept, np.argmin(scores))
    return weights


def _regressed(
    R: np.ndarray, noise: np.ndarray, F: np.ndarray, y: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The restricted log likelihood; and but for the constant, the weights and their t values."""
    try:
        L = np.linalg.cholesky(R + np.diag(noise + jitter_for(len(y))))
        Q, T = np.linalg.qr(solve_triangular(L, F, lower=True))
        inverse = np.linalg.inv(T)
    except np.linalg.LinAlgError:
        return -np.inf, np.zeros(F.shape[1] - 1), np.zeros(F.shape[1] - 1)
    y, freedom = solve_triangular(L, y, lower=True), len(y) - F.shape[1]
    variance = np.sum((y - Q @ (Q.T @ y)) ** 2) / freedom + LEAST_VARIANCE
    volume = np.log(np.abs([*L.diagonal(), *T.diagonal()])).sum()
    weights = inverse @ (Q.T @ y)
    scores = np.abs(weights) / np.linalg.norm(inverse, axis=1) / np.sqrt(variance)
    return -volume - freedom * np.log(variance) / 2, weights[1:], scores[1:]
