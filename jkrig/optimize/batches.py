"""Choosing a batch among candidates, each choice allowing for those before it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import pad_rows
from jkrig.numerics.types import Rng
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.sampling.densities import resample
from jkrig.surrogate.sources import governing_chances
from jkrig.surrogate.surrogate import Prediction, Surrogate, predicted

# Their joint covariance is held, and updated for each choice.
CANDIDATES = 512
# Of those, where a response has modes; and their scatter, in standard normal deviations
_NEAR_MODES, _SCATTER = 160, 0.7


@host_jit
def _covariance(surrogate: Surrogate, X: Array) -> Array:
    covariance = surrogate.by_column(lambda m, X: jnp.moveaxis(m.unit_covariance(X), 0, -1), X)
    return jnp.moveaxis(covariance, -1, 0)


def with_mode_candidates(
    space: InputSpace,
    surrogate: Surrogate,
    data: Simulations,
    points: np.ndarray,
    importance: np.ndarray,
    rng: Rng,
) -> tuple[np.ndarray, np.ndarray]:
    """Candidates and their importance, with more between them and the runs where a mode governs.

    A steep mode is uncertain where others hide it, but can be learnt only where it shows.
    """
    if surrogate.modes is None:
        return points, importance
    runs = data.succeeded.points
    mean, variance, *_ = predicted(surrogate, space.model_inputs(runs))
    seen = governing_chances(surrogate.sources, mean, variance) > 0.5
    seen = seen[[bool(source.role) for source in surrogate.sources]]
    shares = np.sum(seen / seen.sum(axis=1, keepdims=True).clip(1), axis=0) + 1e-9
    ends = points[rng.integers(len(points), size=_NEAR_MODES)]
    starts = runs[resample(shares, _NEAR_MODES, rng)]
    starts = np.where(np.isnan(starts), ends, starts)
    u, along = space.normals(starts).clip(-8, 8), rng.random((_NEAR_MODES, 1)) ** 2
    u += along * (space.normals(ends) - u) + _SCATTER * rng.standard_normal(u.shape)
    kept = np.argsort(-importance.sum(axis=1))[: CANDIDATES - _NEAR_MODES]
    added = space.points(space.designs(ends), u)
    return np.vstack([points[kept], added]), np.pad(importance[kept], ((0, _NEAR_MODES), (0, 0)))


def _noise(surrogate: Surrogate, prediction: Prediction) -> np.ndarray | float:
    """(columns, candidates): the variance of one more run, in the units of `_covariance`."""
    if surrogate.scatter is None:
        return 0.0
    own = np.exp(np.hsplit(prediction.mean, 2)[1])
    # A normal's square tells its variance's logarithm to within a variance of 2.
    noise = np.hstack([own, np.full(own.shape, 2.0)])
    return (noise / surrogate.gathered(lambda model: model.output_variance)).T


def greedy_batch(
    surrogate: Surrogate,
    X: np.ndarray,
    importance: np.ndarray,
    count: int,
    running: np.ndarray,
    acquisition: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Indices of rows of `X` that most reduce the variance that the `running` inputs leave there.

    `importance`, (candidates, outputs), weighs each one's relative reduction. An `acquisition`
    may score candidates instead, from the shares of their deviations that are left, and their rows.
    """
    running = running[-CANDIDATES // 2 :]
    kept = np.sort(np.argsort(-importance.sum(axis=1))[: CANDIDATES - len(running)])
    X, out = np.vstack([running, X[kept]]), len(running)
    importance, size = np.pad(importance[kept], ((out, 0), (0, 0))), len(X)
    covariance = np.array(
        np.asarray(_covariance(surrogate, pad_rows(X, CANDIDATES)))[:, :size, :size]
    )
    # A variance below this is rounding.
    floor = 10 * surrogate.gathered(lambda model: model.factors.jitter).max()
    first = np.maximum(np.einsum("cii->ci", covariance), floor)
    # Where nothing is important, or no run would succeed, the variance alone decides.
    weights = importance.T + 1e-9 * (importance.max() or 1.0) * first / first.max()
    prediction = predicted(surrogate, X)
    success = 1.0 if prediction.crash is None else ndtr(-prediction.crash)
    usable = success * governing_chances(surrogate.sources, *prediction[:2]) + 1e-3
    noise = _noise(surrogate, prediction)
    chosen: list[int] = []
    for turn in range(out + count if surrogate.noise else min(out + count, size)):
        variance = np.maximum(np.einsum("cii->ci", covariance), floor)
        if turn < out:
            gains = 1.0 * (np.arange(size) == turn)
        elif acquisition:
            left = np.sqrt(np.average(variance / first, axis=0, weights=weights))
            gains = np.zeros(len(kept) + out)
            gains[out:] = acquisition(left[out:], kept)
            gains = gains * np.average(usable, axis=0, weights=weights)
        else:
            removed = np.einsum("ci,cij,cij->cj", weights / first, covariance, covariance)
            gains = np.sum(usable * removed / (variance + noise), axis=0)
        gains[
            chosen[: out if surrogate.noise else None]
        ] = -np.inf  # With noise, a repeat may be best.
        chosen.append(best := int(np.argmax(gains)))
        column = covariance[:, best] / np.sqrt((variance + noise)[:, best, None])
        # With no variance left, rounding could break this bound, and the errors would then grow.
        column = np.clip(column, -np.sqrt(variance), np.sqrt(variance))
        covariance -= column[:, :, None] * column[:, None]
    return kept[np.array(chosen[out:], dtype=int) - out]
