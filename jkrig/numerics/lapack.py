"""LAPACK and the BLAS on lower triangles, without the checks and copies of `scipy.linalg`.

Square arguments are in Fortran's order.
"""

import numpy as np
from scipy.linalg import blas, lapack


def set_diagonal(A: np.ndarray, values: np.ndarray | float) -> None:
    A.T.reshape(-1)[:: len(A) + 1] = values


def cholesky(K: np.ndarray) -> np.ndarray | None:
    """In place. None unless K is positive definite."""
    L, failed = lapack.dpotrf(K, lower=1, overwrite_a=1)
    return None if failed or not L[-1, -1] > 0 else L


def qr(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a tall matrix. Below the diagonal, R holds no zeros."""
    packed, scales, *_ = lapack.dgeqrf(A, overwrite_a=1)
    return lapack.dorgqr(packed, scales)[0], packed[: A.shape[1]]


def solve_lower(L: np.ndarray, B: np.ndarray, transposed: bool = False) -> np.ndarray:
    return blas.dtrsm(1.0, L, B, lower=1, trans_a=transposed)


def invert_lower(L: np.ndarray) -> np.ndarray:
    """In place."""
    return lapack.dtrtri(L, lower=1, overwrite_c=1)[0]


def inverse_less(L: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(L Lᵀ)⁻¹ − columns columnsᵀ in place of L, with zeros above the diagonal."""
    inverse = lapack.dpotri(L, lower=1, overwrite_c=1)[0]
    return blas.dsyrk(-1.0, columns, 1.0, inverse, lower=1, overwrite_c=1)


def symmetric_product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    return blas.dsymm(1.0, A, B, lower=1)
