"""This module regresses a simulator's output on cheaper levels, by generalised least squares."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.special import stdtrit

from jkrig.kriging import system
from jkrig.kriging.data import capacity_for
from jkrig.kriging.fitting.search import usual_length
from jkrig.kriging.kernels import Matern52
from jkrig.kriging.likelihood import volume_and_squares
from jkrig.kriging.system import LEAST_VARIANCE, Sites
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.linalg import plain_cholesky

# The weights hardly depend on the discrepancy's covariance, so the evidence chooses among a few.
# They differ in their lengths, as multiples of `usual_length`, and in how much the cheaper levels'
# own errors count.
_LENGTHS = (0.1, 0.3, 1.0, 3.0, 10.0)
_NUGGETS = (1e-10, 1e-6, 1e-3, 0.1, 10.0)
_ROWS = 200  # Only this many of the latest rows are used.
_CONFIDENCE = 0.95  # A weight is kept if it differs from zero with this confidence.
_LEAST_FREEDOM = 2


def weights_of(
    Z: np.ndarray,
    y: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    metric: np.ndarray | None,
) -> np.ndarray:
    """Give the weight of each column of the (rows, levels) `means`, or 0 if it is insignificant.

    `metric` holds the points in the metric of an earlier model of the discrepancy, if there is one.
    """
    Z, y, means, variances = (own[-_ROWS:] for own in (Z, y, means, variances))
    spaces = [Z / (length * usual_length(Z.shape[1])) for length in _LENGTHS]
    spaces += [] if metric is None else [metric[-_ROWS:]]
    # Zeros change no distance, and give all spaces one shape.
    width = max(points.shape[1] for points in spaces)
    spaces = [np.pad(points, ((0, 0), (0, width - points.shape[1]))) for points in spaces]

    def padded(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, [(0, capacity_for(len(y)) - len(y))] + [(0, 0)] * (rows.ndim - 1))

    mask = padded(np.ones(len(y)))
    correlations = [_correlations(padded(points), mask) for points in spaces]
    # A linear kernel is tried too, since the stationary ones only approach it.
    correlations.append(padded(Z) @ padded(Z).T / Z.shape[1])
    weights, kept = np.zeros(means.shape[1]), np.flatnonzero(np.ptp(means, axis=0) > 0)
    while len(kept) and np.ptp(y):
        doubt = (variances[:, kept] / means[:, kept].var(axis=0)).sum(axis=1)
        noise = 0.01 + doubt / max(doubt.mean(), _NUGGETS[1])
        if (freedom := len(y) - len(kept) - 1) < _LEAST_FREEDOM:
            kept = kept[1:]
            continue
        terms = 1.0 * np.append(True, np.isin(np.arange(len(weights)), kept))
        F = padded(np.column_stack([np.ones(len(y)), means]) * terms)
        added = [padded(t * noise + system.jitter_for(len(y))) + (1 - mask) for t in _NUGGETS]
        fits = [
            _regressed(R, own, F, padded(y), terms, freedom) for R in correlations for own in added
        ]
        _, found, scores = max(jax.device_get(fits), key=lambda fit: fit[0])
        found, scores = found[kept], scores[kept]
        if scores.min() > stdtrit(freedom, (1 + _CONFIDENCE) / 2):
            weights[kept] = found
            break
        kept = np.delete(kept, np.argmin(scores))
    return weights


@host_jit
def _correlations(points: Array, mask: Array) -> Array:
    return Sites(points, mask, mask, None).gram(Matern52(np.ones(points.shape[1])), None)


@host_jit
def _regressed(
    R: Array, added: Array, F: Array, y: Array, terms: Array, freedom: Array
) -> tuple[Array, Array, Array]:
    """Give the restricted log likelihood, and the weights and t values without the constant's."""
    solution = system.solve(R + jnp.diag(added), F, y[:, None], terms, plain_cholesky)
    volume, (squares,) = volume_and_squares(solution, restricted=True)
    variance, weights = squares / freedom + LEAST_VARIANCE, solution.coefficients[:, 0]
    spread = jnp.linalg.norm(solve_triangular(solution.R, jnp.eye(len(terms))), axis=1)
    likelihood = -(volume + freedom * jnp.log(variance)) / 2
    scores = jnp.nan_to_num(jnp.abs(weights) / spread / jnp.sqrt(variance))
    return jnp.where(jnp.isfinite(likelihood), likelihood, -jnp.inf), weights[1:], scores[1:]
