"""A batch is chosen greedily among candidates, and each choice allows for those before it."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jkrig.kriging.posterior import Kriging
from jkrig.learning.acquisition import Candidates, Named, Rule, VarianceReduction
from jkrig.learning.levels import Allowance, Runs, open_levels
from jkrig.learning.tuning import TUNING
from jkrig.measures.prediction import Prediction, Role, unlogged
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import pad_rows
from jkrig.numerics.types import Floats, Rng
from jkrig.problem.axes import in_users_terms
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.sampling.classifier import train
from jkrig.sampling.densities import resample
from jkrig.surrogate.sources import governing_chances
from jkrig.surrogate.surrogate import Surrogate, predicted

# The candidates are few, since their joint covariance is held and updated for each choice.
CANDIDATES = 512
_FEW = 16  # Up to this many candidates are padded to this size, and not to `CANDIDATES`.


@host_jit
def _covariance(surrogate: Surrogate, X: Array, levels: Array | None) -> Array:
    def of(model: Kriging, X: Array) -> Array:
        return jnp.moveaxis(model.unit_covariance(X, levels), 0, -1)

    return jnp.moveaxis(surrogate.by_column(of, X), -1, 0)


def between_runs(surrogate: Surrogate, X: np.ndarray, levels: list[int]) -> np.ndarray:
    """Give the covariance (columns, runs, runs) of the runs at all of `X`, level after level."""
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
    """Give 1 where a cheap level is expected to give a result, and 0 where it seems to crash."""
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
    """Add candidates between the given ones and the runs in which each failure mode governs.

    A steep mode is uncertain where others hide it, but can be learnt only where it shows.
    """
    if surrogate.modes is None:
        return points, importance
    runs = data.succeeded.points
    mean, variance, *_ = predicted(surrogate, space.model_inputs(runs))
    seen = governing_chances(surrogate.sources, surrogate.links, mean, variance) > 0.5
    seen = seen[[source.role not in (Role.WHOLE, Role.COMPONENT) for source in surrogate.sources]]
    shares = np.sum(seen / seen.sum(axis=1, keepdims=True).clip(1), axis=0) + 1e-9
    ends = points[rng.integers(len(points), size=TUNING.near_modes)]
    starts = runs[resample(shares, TUNING.near_modes, rng)]
    starts = np.where(np.isnan(starts), ends, starts)
    u, along = space.normals(starts).clip(-8, 8), rng.random((TUNING.near_modes, 1)) ** 2
    u += along * (space.normals(ends) - u) + TUNING.mode_scatter * rng.standard_normal(u.shape)
    kept = np.argsort(-importance.sum(axis=1))[: CANDIDATES - TUNING.near_modes]
    added = space.points(space.designs(ends), u)
    return np.vstack([points[kept], added]), np.pad(
        importance[kept], ((0, TUNING.near_modes), (0, 0))
    )


def _noise(surrogate: Surrogate, prediction: Prediction) -> np.ndarray | float:
    """Give the noise variance of a new run, as (columns, candidates) in `_covariance`'s units."""
    if surrogate.scatter is None:
        return 0.0
    own = np.exp(np.hsplit(prediction.mean, 2)[1])
    # One squared normal residual estimates the log of its variance with a variance of 2.
    noise = np.hstack([own, np.full(own.shape, 2.0)])
    return (noise / surrogate.gathered(lambda model: model.output_variance)).T


class Pool(NamedTuple):
    """A `Pool` holds the points among which a batch is chosen."""

    points: np.ndarray
    importance: np.ndarray  # (points, columns): how much each kriging error adds to the answer's
    margins: np.ndarray | None = None  # (2, points): an event's margin and its kriging deviation
    log_improvement: np.ndarray | None = None

    @classmethod
    def even(cls, points: np.ndarray, surrogate: Surrogate) -> "Pool":
        """Give a pool in which all points' errors matter alike."""
        return cls(points, np.ones((len(points), len(surrogate.sources))))


class _Batch:
    """A `_Batch` holds the joint covariance of all possible runs, given those chosen so far.

    The runs are all points at one level after the other. The points that are still out come first.
    """

    def __init__(
        self, space: InputSpace, surrogate: Surrogate, pool: Pool, data: Simulations, cheap: bool
    ) -> None:
        self.space, self.surrogate, self.data, self.pool = space, surrogate, data, pool
        self.levels = levels = open_levels(surrogate, data)[: None if cheap else 1]
        awaited = [data.levels[own].awaited[-CANDIDATES // 2 // len(levels) :] for own in levels]
        self.out = out = sum(map(len, awaited))
        by_importance = np.argsort(-pool.importance.sum(axis=1), kind="stable")
        self.kept = kept = np.sort(by_importance[: CANDIDATES - out])
        self.points = np.vstack([*awaited, pool.points[kept]])
        importance = np.pad(pool.importance[kept], ((out, 0), (0, 0)))
        X = space.model_inputs(self.points)
        self.size, self.covariance = len(X), between_runs(surrogate, X, levels)
        # A variance below this is rounding.
        self.floor = 10 * surrogate.gathered(lambda model: model.factors.jitter).max()
        self.first = first = self.variance[:, : len(X)]
        # Where nothing is important, or no run would succeed, the variance alone decides.
        self.weights = importance.T + 1e-9 * (importance.max() or 1.0) * first / first.max()
        self.prediction = prediction = predicted(surrogate, X)
        self.success = np.ones(len(X)) if prediction.crash is None else ndtr(-prediction.crash)
        usable = (
            self.success * governing_chances(surrogate.sources, surrogate.links, *prediction[:2])
            + 1e-3
        )
        others = [usable * _working(space, surrogate, X, data.levels[own]) for own in levels[1:]]
        self.usable, self.noise = np.hstack([usable, *others]), np.zeros(self.covariance.shape[:2])
        self.noise[:, : len(X)] = _noise(surrogate, prediction)
        self.costs = np.repeat([data.levels[level].cost for level in levels], len(X))
        self.is_full = np.arange(len(self.costs)) < len(X)
        self.observed = list[int]()
        for run in np.arange(out) + len(X) * np.repeat(range(len(levels)), list(map(len, awaited))):
            self.observe(run)

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(np.einsum("cii->ci", self.covariance), self.floor)

    def observe(self, run: int) -> None:
        self.observed.append(run)
        variance = self.variance
        column = self.covariance[:, run] / np.sqrt((variance + self.noise)[:, run, None])
        # With no variance left, rounding could break this bound, and the errors would then grow.
        column = np.clip(column, -np.sqrt(variance), np.sqrt(variance))
        for own, part in zip(self.covariance, column, strict=True):
            own -= part[:, None] * part

    def best(self, rule: Rule, allowed: np.ndarray, rng: Rng) -> int:
        """Let the rule choose the point. The variance that a run removes chooses its level."""
        variance, to_points = self.variance, self.covariance[:, : self.size]
        removed = np.einsum("ci,cij,cij->cj", self.weights / self.first, to_points, to_points)
        # A cheap run whose variance is only rounding error must not win by its low price.
        tells = self.is_full | (variance > 10 * self.floor)
        gains = np.sum(tells * self.usable * removed / (variance + self.noise), axis=0) / self.costs
        gains = np.where(allowed, gains, -np.inf).reshape(-1, self.size)
        rows = np.flatnonzero(allowed.reshape(-1, self.size).any(axis=0))
        place = rows[np.argmax(np.asarray(rule(self.candidates(rows, gains.max(axis=0), rng))))]
        return int(np.argmax(gains[:, place]) * self.size + place)

    def _for(self, surrogate: Surrogate) -> "_Batch":
        """Give the batch of the same points and choices on another surrogate."""
        data = replace(self.data, running=self.points[:0], cheaper=())
        other = _Batch(self.space, surrogate, Pool.even(self.points, surrogate), data, cheap=False)
        for run in self.observed:
            other.observe(run % self.size)
        return other

    def candidates(self, rows: np.ndarray, gains: np.ndarray, rng: Rng) -> Candidates:
        space, surrogate = self.space, self.surrogate
        names = [output.response for output in surrogate.outputs]
        shares = self.variance[:, : self.size] / self.first
        mean, variance = (np.asarray(own)[rows, : len(names)] for own in self.prediction[:2])
        deviation = np.sqrt(variance * shares[: len(names), rows].T)
        logged = np.asarray(surrogate.logged)[: len(names)]

        def by_response(values: Floats) -> Named:
            return Named(zip(names, values.T, strict=True))

        def draw() -> Named:
            errors = []
            for covariance, own in zip(self.covariance[: len(names)], deviation.T, strict=True):
                sizes, axes = np.linalg.eigh(covariance[rows[:, None], rows])
                root = axes * np.sqrt(sizes.clip(self.floor))
                errors.append(
                    own * (root @ rng.standard_normal(len(rows))) / np.linalg.norm(root, axis=1)
                )
            return by_response(unlogged(mean + np.transpose(errors), logged, np))

        def seen_by(other: Surrogate) -> Candidates:
            return self._for(other).candidates(rows, gains, rng)

        values = np.asarray(unlogged(mean, logged, np))
        columns = dict(zip(space.names, self.points[rows].T, strict=True))
        moments = by_response(values), by_response(deviation * np.where(logged > 0, values, 1.0))
        parts = Named(in_users_terms(columns, space.axes)), *moments, gains[rows]
        places = space.spaced(self.points)
        places = places / np.where((span := np.ptp(places[self.out :], axis=0)) > 0, span, 1.0)
        taken = places[np.array(self.observed, int) % self.size]
        rest = self.success[rows], places[rows], taken, rng
        extras = self._extras(rows, shares)
        return Candidates(draw, surrogate.as_model, seen_by, *parts, *rest, **extras)

    def _extras(self, rows: np.ndarray, shares: np.ndarray) -> dict[str, Any]:
        """Give what the question adds to the candidates. `shares` of the variances are left."""
        extras, own = dict[str, Any](), self.kept[rows - self.out]
        if self.pool.margins is not None:
            margin, deviation = self.pool.margins[:, own]
            left = np.average(shares, axis=0, weights=self.weights)[rows]
            extras |= {"margin": margin, "margin_std": deviation * np.sqrt(left)}
        if self.pool.log_improvement is not None:
            extras["log_improvement"] = self.pool.log_improvement[own]
        return extras


def greedy_batch(
    space: InputSpace,
    surrogate: Surrogate,
    pool: Pool,
    rule: Rule | None,
    allowance: Allowance,
    data: Simulations,
    rng: Rng,
) -> Runs:
    """Choose runs one by one, by the `rule` or else by the variance that they remove."""
    if len(surrogate.outputs) > TUNING.most_outputs_in_batch and not rule:
        needs = np.bincount([own.output for own in surrogate.sources], pool.importance.sum(axis=0))
        neediest = np.sort(np.argsort(-needs)[: TUNING.most_outputs_in_batch])
        surrogate, columns = surrogate.of_outputs(neediest.tolist())
        pool = pool._replace(importance=pool.importance[:, columns])
    batch, chosen = _Batch(space, surrogate, pool, data, allowance.cheap), list[int]()
    free = np.tile(np.arange(batch.size) >= batch.out, len(batch.levels))
    while len(chosen) < allowance.runs:
        spent = batch.costs[chosen].sum()
        full = data.proposed + len(data.running) + batch.is_full[chosen].sum()
        allowed = free & (batch.is_full | (full >= TUNING.full_share * (data.spent + spent)))
        if not allowed.any():
            break
        run = batch.best(rule or VarianceReduction(), allowed, rng)
        # Cheap runs must not fill a batch only because no full one fits any more.
        if spent + batch.costs[run] > allowance.cost + 1e-9:
            break
        chosen.append(run)
        free[run] = bool(surrogate.noise)  # With noise, a repeat may be best.
        batch.observe(run)
    place, row = np.divmod(np.array(chosen, int), batch.size)
    levels = np.array(batch.levels)[place]
    return tuple(batch.points[row[levels == level]] for level in range(len(data.levels)))
