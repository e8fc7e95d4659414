"""Choosing a batch among candidates, each choice allowing for those before it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import pad_rows
from jkrig.surrogate.surrogate import Surrogate

# Their joint covariance is held, and updated for each choice.
CANDIDATES = 512


@host_jit
def _covariance_and_success(surrogate: Surrogate, X: Array) -> tuple[Array, Array]:
    crash = surrogate.crash_score(X)
    success = jnp.ones(len(X)) if crash is None else jax.scipy.special.ndtr(-crash)
    return surrogate.model.unit_covariance(X), success


def greedy_batch(
    surrogate: Surrogate,
    X: np.ndarray,
    importance: np.ndarray,
    count: int,
    acquisition: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Indices of rows of `X` that most reduce the kriging variance at all of them.

    `importance`, (candidates, outputs), weighs each one's relative reduction. An `acquisition`
    may score the candidates instead, from the share of each one's deviation that is left.
    """
    size = len(X)
    padded = pad_rows(X, CANDIDATES)
    covariance, success = jax.device_get(_covariance_and_success(surrogate, padded))
    covariance = np.array(covariance[:, :size, :size])
    floor = 10 * float(np.max(np.asarray(surrogate.model.factors.jitter)))  # Below it is rounding.
    first = np.maximum(np.einsum("cii->ci", covariance), floor)
    # Where nothing is important, or no run would succeed, the variance alone decides.
    weights = importance.T + 1e-9 * (importance.max() or 1.0) * first / first.max()
    usable = success[:size] + 1e-3
    chosen: list[int] = []
    for _ in range(min(count, size)):
        variance = np.maximum(np.einsum("cii->ci", covariance), floor)
        if acquisition:
            gains = acquisition(np.sqrt(np.average(variance / first, axis=0, weights=weights)))
        else:
            removed = np.einsum("ci,cij,cij->cj", weights / first, covariance, covariance)
            gains = np.sum(removed / variance, axis=0)
        gains = gains * usable
        gains[chosen] = -np.inf
        chosen.append(best := int(np.argmax(gains)))
        column = covariance[:, best] / np.sqrt(variance[:, best, None])
        # With no variance left, rounding could break this bound, and the errors would then grow.
        column = np.clip(column, -np.sqrt(variance), np.sqrt(variance))
        covariance -= column[:, :, None] * column[:, None]
    return np.array(chosen, dtype=int)
