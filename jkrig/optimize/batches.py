"""Choosing a batch among candidates, each choice allowing for those before it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jkrig.kriging.posterior import Kriging
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import pad_rows
from jkrig.numerics.types import Rng
from jkrig.optimize.levels import Allowance, Runs, open_levels
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.sampling.classifier import train
from jkrig.sampling.densities import resample
from jkrig.surrogate.sources import Role, governing_chances
from jkrig.surrogate.surrogate import Prediction, Surrogate, predicted

# Their joint covariance is held, and updated for each choice.
CANDIDATES = 512
# Each output has such a covariance. So one batch serves only the outputs that need it most.
_OUTPUTS = 32
# Of those, where a response has modes; and their scatter, in standard normal deviations
_NEAR_MODES, _SCATTER = 160, 0.7
_FEW = 16  # Candidates that are not padded to so many
# The variance cannot tell how little is known of the full simulator's own part, so that gets at
# least this share of a study's cost.
_FULL_SHARE = 1 / 3


@host_jit
def _covariance(surrogate: Surrogate, X: Array, levels: Array | None) -> Array:
    def of(model: Kriging, X: Array) -> Array:
        return jnp.moveaxis(model.unit_covariance(X, levels), 0, -1)

    return jnp.moveaxis(surrogate.by_column(of, X), -1, 0)


def _between_runs(surrogate: Surrogate, X: np.ndarray, levels: list[int]) -> np.ndarray:
    """(columns, runs, runs), where the runs are all of `X` at one level after the other."""
    padded = pad_rows(X, CANDIDATES if len(X) > _FEW else _FEW)
    real = np.flatnonzero(np.tile(np.arange(len(padded)) < len(X), len(levels)))
    each = np.repeat(levels, len(padded)) if any(levels) else None
    covariance = np.asarray(_covariance(surrogate, np.tile(padded, (len(levels), 1)), each))
    return (
        covariance[:, real[:, None], real]
        if any(levels)
        else covariance[:, : len(X), : len(X)].copy()
    )


def _working(
    space: InputSpace, surrogate: Surrogate, X: np.ndarray, own: Simulations
) -> np.ndarray:
    """Where a cheap level has not been seen to fail."""
    if not own.failed.any():
        return np.ones(len(X))
    warp = np.asarray(surrogate.model.scaling.warp)
    boundary = train(space.model_inputs(own.points), own.failed, warp, space.labels.levels)
    return 1.0 * (boundary.decisions(X) < 0)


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
    seen = seen[[source.role not in (Role.WHOLE, Role.COMPONENT) for source in surrogate.sources]]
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
    space: InputSpace,
    surrogate: Surrogate,
    points: np.ndarray,
    importance: np.ndarray,
    allowance: Allowance,
    data: Simulations,
    acquisition: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Runs:
    """Those of the points that most reduce, for their cost, the variance left at all of them.

    `importance`, (candidates, outputs), weighs each one's relative reduction. An `acquisition`
    may score candidates instead, from the shares of their deviations that are left, and their rows.
    """
    levels = open_levels(surrogate, data)[: None if allowance.cheap else 1]
    if len(surrogate.outputs) > _OUTPUTS:
        needs = np.bincount([own.output for own in surrogate.sources], importance.sum(axis=0))
        surrogate, columns = surrogate.of_outputs(np.sort(np.argsort(-needs)[:_OUTPUTS]).tolist())
        importance = importance[:, columns]
    awaited = [data.levels[level].awaited[-CANDIDATES // 2 // len(levels) :] for level in levels]
    out = sum(map(len, awaited))
    kept = np.sort(np.argsort(-importance.sum(axis=1))[: CANDIDATES - out])
    points, importance = (
        np.vstack([*awaited, points[kept]]),
        np.pad(importance[kept], ((out, 0), (0, 0))),
    )
    X, size = space.model_inputs(points), len(points)
    covariance = _between_runs(surrogate, X, levels)
    # A variance below this is rounding.
    floor = 10 * surrogate.gathered(lambda model: model.factors.jitter).max()
    first = np.maximum(np.einsum("cii->ci", covariance)[:, :size], floor)
    # Where nothing is important, or no run would succeed, the variance alone decides.
    weights = importance.T + 1e-9 * (importance.max() or 1.0) * first / first.max()
    prediction = predicted(surrogate, X)
    success = 1.0 if prediction.crash is None else ndtr(-prediction.crash)
    usable = success * governing_chances(surrogate.sources, *prediction[:2]) + 1e-3
    cheap = [usable * _working(space, surrogate, X, data.levels[level]) for level in levels[1:]]
    usable, noise = np.hstack([usable, *cheap]), np.zeros(covariance.shape[:2])
    noise[:, :size] = _noise(surrogate, prediction)
    costs = np.repeat([data.levels[level].cost for level in levels], size)
    is_full, free = np.arange(len(costs)) < size, np.tile(np.arange(size) >= out, len(levels))

    def observe(run: int) -> None:
        variance = np.maximum(np.einsum("cii->ci", covariance), floor)
        column = covariance[:, run] / np.sqrt((variance + noise)[:, run, None])
        # With no variance left, rounding could break this bound, and the errors would then grow.
        column = np.clip(column, -np.sqrt(variance), np.sqrt(variance))
        for own, part in zip(covariance, column, strict=True):
            own -= part[:, None] * part

    def best_of(allowed: np.ndarray) -> int:
        variance = np.maximum(np.einsum("cii->ci", covariance), floor)
        removed = np.einsum("ci,cij,cij->cj", weights / first, *[covariance[:, :size]] * 2)
        # A cheap run that only rounding tells from the known would win by its price.
        tells = is_full | (variance > 10 * floor)
        gains = np.sum(tells * usable * removed / (variance + noise), axis=0) / costs
        if acquisition:  # It chooses the point, and the variance only its level.
            left = np.sqrt(np.average(variance[:, :size] / first, axis=0, weights=weights))
            scores = np.append(np.zeros(out), acquisition(left[out:], kept))
            scores *= np.average(usable[:, :size], axis=0, weights=weights)
            place = np.argmax(np.where(allowed.reshape(-1, size).any(axis=0), scores, -np.inf))
            allowed = allowed & (np.arange(len(costs)) % size == place)
        return int(np.argmax(np.where(allowed, gains, -np.inf)))

    for run in np.arange(out) + size * np.repeat(np.arange(len(levels)), list(map(len, awaited))):
        observe(run)
    chosen: list[int] = []
    while len(chosen) < allowance.runs:
        spent, full = costs[chosen].sum(), data.proposed + len(data.running) + is_full[chosen].sum()
        allowed = free & (is_full | (full >= _FULL_SHARE * (data.spent + spent)))
        # Cheap runs must not fill a batch only because no full one fits any more.
        if not allowed.any() or spent + costs[run := best_of(allowed)] > allowance.cost + 1e-9:
            break
        chosen.append(run)
        free[run] = bool(surrogate.noise)  # With noise, a repeat may be best.
        observe(run)
    place, row = np.divmod(np.array(chosen, int), size)
    return tuple(points[row[np.array(levels)[place] == level]] for level in range(len(data.levels)))
