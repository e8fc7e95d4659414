"""This module does dense triangular algebra, in blocks that skip the zeros."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

Matrix = TypeVar("Matrix", Array, np.ndarray)

EPSILON = 2.0**-52
FIRST_JITTER = 1e-13
# Below this size the saved arithmetic does not pay for compiling more blocks.
_BLOCK = 256


def plain_cholesky(K: Array) -> tuple[Array, Array]:
    """Factorise as `cholesky` does, but give NaN where it would add jitter."""
    # LAPACK wants columns, and a symmetric matrix's transpose gives them without a copy.
    return jax.lax.linalg.cholesky(K.T, symmetrize_input=False), jnp.zeros(())


@jax.custom_jvp
def cholesky(K: Array) -> tuple[Array, Array]:
    """Give the lower Cholesky factor of K + extra·I, and that jitter `extra`.

    The jitter is zero, or else the least power of ten that works. K must be scaled like a
    correlation matrix.
    """

    def failed(state: tuple[Array, Array]) -> Array:
        factor, extra = state
        return ~jnp.isfinite(factor[-1, -1]) & (extra < 1)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        extra = jnp.where(state[1] < 0, 0.0, jnp.maximum(10 * state[1], FIRST_JITTER))
        return plain_cholesky(K + extra * jnp.eye(len(K)))[0], extra

    return jax.lax.while_loop(failed, attempt, (jnp.full_like(K, jnp.nan), jnp.array(-1.0)))


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    factor, extra = cholesky(*primals)
    half = solve_triangular(factor, tangents[0], lower=True)
    whitened = solve_triangular(factor, half.T, lower=True)
    lower = jnp.tril(whitened) - 0.5 * jnp.diag(jnp.diag(whitened))
    return (factor, extra), (factor @ lower, jnp.zeros_like(extra))


def _edges(size: int, most: int) -> list[tuple[int, int]]:
    count = max(1, min(most, 2 * size // _BLOCK))
    cuts = [8 * (size * i // count // 8) for i in range(count)] + [size]
    return list(zip(cuts, cuts[1:], strict=False))


def _inverse_strips(L: Array) -> list[Array]:
    """Give L⁻¹ as strips of columns, each without the zeros above its diagonal block."""
    return [
        solve_triangular(L[start:, start:], jnp.eye(len(L) - start, stop - start), lower=True)
        for start, stop in _edges(len(L), 4)
    ]


def _join_strips(strips: list[Array]) -> Array:
    return jnp.hstack([jnp.pad(s, ((len(strips[0]) - len(s), 0), (0, 0))) for s in strips])


def invert_lower(L: Array) -> Array:
    return _join_strips(_inverse_strips(L))


def inverse_trace(L: Array, symmetric: Array) -> Array:
    """Compute tr((L Lᵀ)⁻¹ symmetric) from the blocks on and below the diagonal alone."""
    # A second solve beats a product here: LAPACK's and XLA's threads hinder each other.
    strips = []
    for strip in _inverse_strips(L):
        height, width = strip.shape
        inverse = solve_triangular(L[-height:, -height:], strip, lower=True, trans=1)
        strips.append(inverse * jnp.where(jnp.arange(height) < width, 1.0, 2.0)[:, None])
    return jnp.sum(_join_strips(strips).T * symmetric)


def row_blocks(W: Matrix) -> tuple[Matrix, ...]:
    """Split a lower triangular matrix into blocks of rows, without the zeros to their right."""
    return tuple(W[start:stop, :stop] for start, stop in _edges(len(W), 4))


def join_blocks(blocks: tuple[Array, ...]) -> Array:
    size = blocks[-1].shape[1]
    return jnp.concatenate([jnp.pad(b, ((0, 0), (0, size - b.shape[1]))) for b in blocks])
