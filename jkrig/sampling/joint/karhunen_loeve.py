"""This module finds the leading modes of a correlation kernel on given points."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.kernel_algebra import Kernel
from jkrig.numerics.tiles import pad_rows

# A risk of 1e-3 moves by five times the share of the variance that is lost, and by far more if it
# reads a difference between near points. So modes are kept until `_FINE` is left out, while they
# are `_FEW`. Each costs about four runs, so beyond those `ROUGH` must do, and `MOST` is the end.
_FINE, ROUGH = 1e-4, 1e-2
_FEW, MOST = 32, 256
_EXACT = 2048  # The matrix of so many points is decomposed in about a second.
_ROWS = 1024
_NEGLIGIBLE = 1e-12  # Eigenvalues below this share of the greatest are rounding.
_EQUAL = 1e-7  # Those that differ by less than this share count as one.


def leading_modes(
    kernel: Kernel, points: np.ndarray, count: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give the (points, modes) matrix whose product with standard normals is the field's scores.

    It also gives the shares of the variance in the modes that follow.
    """
    correlations = jax.jit(partial(_correlations, kernel))
    # Multiples of the golden ratio follow no row of a mesh, and are the same in every release.
    order = np.argsort(np.arange(len(points)) * (np.sqrt(5) - 1) / 2 % 1, kind="stable")
    landmarks = points[np.sort(order[:_EXACT])]
    matrix = np.asarray(correlations(landmarks, landmarks))
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise ValueError("the kernel must give one finite correlation for each pair of points")
    variances, vectors = _falling(matrix)
    shares = variances / len(landmarks)
    if len(landmarks) == len(points):
        basis = vectors * np.sqrt(variances)
    else:
        # Nyström's extension of spare modes lets the second decomposition mend the leading ones.
        needed = count or _needed(shares)
        rank = min(needed + max(needed // 2, _FEW), len(variances))
        weights = vectors[:, :rank] / np.sqrt(variances[:rank])
        basis, blocks = np.empty((len(points), rank)), range(0, len(points), _ROWS)
        for rows in (slice(first, first + _ROWS) for first in blocks):
            own = correlations(pad_rows(points[rows], _ROWS), landmarks)
            basis[rows] = np.asarray(own)[: len(points[rows])] @ weights
        variances, turn = _falling(basis.T @ basis)
        for rows in (slice(first, first + _ROWS) for first in blocks):
            basis[rows, : len(variances)] = basis[rows] @ turn
    kept = min(count or _needed(variances / len(points)), len(variances))
    return _oriented(basis, variances, kept), shares[kept:]


def _correlations(kernel: Kernel, a: Array, b: Array) -> Array:
    """Give the kernel over its own variance, which a sum or a `Covariance` does not have at 1."""
    first, second = (jnp.sqrt(jax.vmap(kernel)(own, own)) for own in (a, b))
    return kernel(a, b) / first[:, None] / second


def _falling(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -np.sqrt(_NEGLIGIBLE) * values[-1]:
        raise ValueError("the kernel is not positive definite on these points")
    kept = np.flatnonzero(values > _NEGLIGIBLE * values[-1])[::-1]
    return values[kept], vectors[:, kept]


def _needed(shares: np.ndarray) -> int:
    left = 1 - np.cumsum(shares)
    fine, rough = (1 + int(np.sum(left > allowed)) for allowed in (_FINE, ROUGH))
    return min(max(min(fine, _FEW), rough), MOST)


def _oriented(basis: np.ndarray, variances: np.ndarray, kept: int) -> np.ndarray:
    """Give the first modes, turned towards fixed patterns.

    LAPACK leaves open each mode's sign, and how the modes of one eigenvalue are turned. A stored
    study holds their coefficients, which must mean the same field on the next machine.
    """
    gaps = -np.diff(variances) > _EQUAL * variances[1:] + _NEGLIGIBLE * variances[0]
    oriented, steps = np.empty((len(basis), kept)), np.arange(1.0, len(basis) + 1)
    for own in np.split(np.arange(len(variances)), np.flatnonzero(gaps) + 1):
        if len(places := own[own < kept]):
            patterns = 1 / np.sqrt(steps)[:, None] + np.cos(np.outer(np.sqrt(steps), places + 1))
            turn, triangle = np.linalg.qr(basis[:, own].T @ patterns)
            oriented[:, places] = basis[:, own] @ (turn * np.where(np.diag(triangle) < 0, -1, 1))
    return oriented
