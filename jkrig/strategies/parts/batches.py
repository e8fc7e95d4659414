"""Choosing a batch among candidates, each choice allowing for those before it."""

from collections.abc import Callable

import jax
import numpy as np

from jkrig.kriging.compiling import host_jit
from jkrig.problem.surrogate import Surrogate
from jkrig.sampling.chunks import pad_rows

CANDIDATES = 512


@host_jit
def _covariance_and_crashes(surrogate: Surrogate, X: jax.Array) -> tuple[jax.Array, jax.Array]:
    return surrogate.model._unit_covariance(X), surrogate.crash_chance(X)


def greedy_batch(
    surrogate: Surrogate,
    X: np.ndarray,
    stakes: np.ndarray,
    count: int,
    criterion: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Indices of rows of `X` that remove the most of the `stakes`, (candidates, channels).

    A stake falls with the kriging variance at its candidate, which needs no simulation to predict.
    `criterion` may score the candidates instead, from the share of each one's deviation left.
    """
    size = len(X)
    covariance, crash = jax.device_get(_covariance_and_crashes(surrogate, pad_rows(X, CANDIDATES)))
    covariance = np.array(covariance[:, :size, :size])
    usable = 1.001 - crash[:size]
    floor = 10 * float(np.max(np.asarray(surrogate.model._factors.jitter)))
    first = np.maximum(np.einsum("cii->ci", covariance), floor)
    stakes = stakes.T + 1e-9 * (stakes.max() or 1.0) * first / first.max()
    chosen: list[int] = []
    for _ in range(min(count, size)):
        variance = np.maximum(np.einsum("cii->ci", covariance), floor)
        if criterion:
            gains = criterion(np.sqrt(np.sum(stakes * variance / first, 0) / stakes.sum(axis=0)))
        else:
            removed = np.einsum("ci,cij,cij->cj", stakes / first, covariance, covariance)
            gains = np.sum(removed / variance, axis=0)
        gains = gains * usable
        gains[chosen] = -np.inf
        chosen.append(best := int(np.argmax(gains)))
        column = covariance[:, best] / np.sqrt(variance[:, best, None])
        # With no variance left, rounding could break this bound, and the errors would then grow.
        column = np.clip(column, -np.sqrt(variance), np.sqrt(variance))
        covariance -= column[:, :, None] * column[:, None]
    return np.array(chosen, dtype=int)
