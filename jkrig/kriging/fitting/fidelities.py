"""This module fits several fidelities a level at a time, and conditions on all at once.

From the cheapest on, each level is a weighted sum of those before it, plus a process of its own
(Le Gratiet and Garnier 2014). A level counts only for outputs that it helps to predict.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np

from jkrig.kriging.columns import NO_LABELS
from jkrig.kriging.coregional import Coregional
from jkrig.kriging.correlations import nearness
from jkrig.kriging.covariances import rescaled
from jkrig.kriging.data import Data, Scaling, capacity_for
from jkrig.kriging.fitting.regression import weights_of
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.memory import require_memory
from jkrig.kriging.posterior import Kriging, moments_on_host
from jkrig.kriging.system import Hyper
from jkrig.kriging.trends import Trend
from jkrig.kriging.validation import CLEAR_GAIN, calibrated, loo_errors, loo_score
from jkrig.numerics.precision import as_device_float64
from jkrig.numerics.pytree import entry

# Errors below this share of a deviation earn no more score. Otherwise the cluster of rows that an
# optimisation leaves would decide.
ENOUGH = 1e-3
_NEGLIGIBLE = 1e-12  # Below this share of a variance, the cheaper levels count as known.

# A `Fit` gives a level's model from its number, its rows, their scaling and a warm start.
Fit = Callable[[int, Data, Scaling, Kriging | None], Kriging]
# `Rests` hold each level's model of its discrepancy from the cheaper levels.
Rests = dict[int, Kriging]


class _Stage(NamedTuple):
    level: int
    rest: Kriging
    weights: np.ndarray  # (outputs, earlier stages)


def fused(
    alone: Mapping[int, Kriging],
    count: int,
    fit: Fit,
    warm: Rests,
    capacity: Callable[[int], int] = capacity_for,
    calibrate: Callable[[Kriging], Kriging] = calibrated,
) -> tuple[Kriging | None, Rests]:
    """Give the joint model, or None if no level helps, and the `warm` starts of the next fit.

    `alone` has a model of each level's own rows, the cheapest first and level 0 last. They have
    the same warp, and there are `count` levels in all.
    """
    frame = jax.device_get(max(alone.values(), key=lambda model: len(model.X)).scaling)
    stages: list[_Stage] = []
    for level, model in alone.items():
        stages.append(_stage(level, model, stages, frame, fit, warm.get(level), calibrate))
    rests = {stage.level: stage.rest for stage in stages if stage.weights.any()}
    return _joined(stages, alone, count, frame, capacity) if 0 in rests else None, rests


def _predictions(stages: Sequence[_Stage], X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each level's means and variances at `X`, with the shape (rows, outputs, stages)."""
    own = [moments_on_host(stage.rest, X) for stage in stages]
    means, variances = np.stack(own, axis=-1)
    shares = _shares(stages)
    return np.einsum("nop,osp->nos", means, shares), np.einsum("nop,osp->nos", variances, shares**2)


def _shares(stages: Sequence[_Stage]) -> np.ndarray:
    """Give each level's weights on all the discrepancies, as (outputs, stages, stages)."""
    shares = np.tile(np.eye(len(stages)), (len(stages[0].weights), 1, 1))
    for place, stage in enumerate(stages):
        shares[:, place] += np.einsum("os,osp->op", stage.weights, shares[:, :place])
    return shares


def _stage(
    level: int,
    alone: Kriging,
    earlier: list[_Stage],
    frame: Scaling,
    fit: Fit,
    warm: Kriging | None,
    calibrate: Callable[[Kriging], Kriging],
) -> _Stage:
    data = jax.device_get(alone.data).rows(alone.value_rows())
    data, weights = replace(data, direction=None), np.zeros((data.y.shape[1], len(earlier)))
    plain = _Stage(level, calibrate(replace(alone, labels=NO_LABELS)), weights)
    if not earlier:
        return plain
    means, variances = _predictions(earlier, np.asarray(data.X))
    Z = frame.inputs(data.X, np)

    def regressed(output: int, warm: Kriging | None) -> np.ndarray:
        metric = None
        if warm:
            kernel, scaling = jax.device_get((warm.hyper.kernel, warm.scaling))
            metric = nearness(entry(kernel, output), scaling.inputs(data.X, np))
        return weights_of(Z, data.y[:, output], means[:, output], variances[:, output], metric)

    def rest(weights: np.ndarray, warm: Kriging | None) -> Kriging:
        y = data.y - np.einsum("nos,os->no", means, weights)
        # The cheaper levels' errors are correlated, which matters to the prediction but little to
        # the fit.
        doubt = np.einsum("nos,os->no", variances, weights**2)
        noise = data.noise
        if np.any(doubt > _NEGLIGIBLE * y.var(axis=0)):
            noise = doubt if noise is None else doubt + noise
        rows = replace(data, y=y, noise=noise)
        own = Scaling.of(rows, frame.warp, frame.levels)
        return fit(level, rows, replace(frame, y_centre=own.y_centre, y_scale=own.y_scale), warm)

    # The weights decide the discrepancy, and its metric decides them, so the two alternate. A warm
    # start has had one turn already.
    for _ in range(1 if warm else 2):
        weights = np.array([regressed(output, warm) for output in range(len(weights))])
        if not weights.any():
            return plain
        warm = rest(weights, warm)
    assert warm
    shrunk = np.asarray(warm.scaling.y_scale) / np.asarray(alone.scaling.y_scale)
    helped = loo_score(warm, ENOUGH / shrunk) > loo_score(alone, ENOUGH) + CLEAR_GAIN
    if not (kept := weights * helped[:, None]).any():
        return plain
    return _Stage(level, calibrate(warm if (kept == weights).all() else rest(kept, warm)), kept)


def _joined(
    stages: Sequence[_Stage],
    alone: Mapping[int, Kriging],
    count: int,
    frame: Scaling,
    capacity: Callable[[int], int],
) -> Kriging:
    shares, full = _shares(stages), jax.device_get(alone[0])
    used = np.flatnonzero(shares[:, -1].any(axis=0))
    shares = shares[:, used][..., used]
    stages = [jax.device_get(stages[place]) for place in map(int, used)]
    scaling = replace(frame, y_centre=full.scaling.y_centre, y_scale=full.scaling.y_scale)
    variances = np.column_stack([stage.rest.output_variance for stage in stages])
    total = np.sum(shares[:, -1] ** 2 * variances, axis=1)
    loadings, noise = np.zeros((len(total), count, len(stages))), np.zeros((len(total), count))
    tables, terms = [], []
    for place, (level, rest, _) in enumerate(stages):
        # Cheap outputs are held in the full one's units, whatever their own.
        own = jax.device_get(alone[level])
        ratio, data = scaling.y_scale / own.scaling.y_scale, full.data.unpadded()
        loadings[:, level] = shares[:, place] * np.sqrt(variances * (ratio**2 / total)[:, None])
        noise[:, level] = (
            rest.hyper.nugget * variances[:, place] / rest.inflation * ratio**2 / total
        )
        if level:
            data = _like(data, own.X, (own.y - own.scaling.y_centre) * ratio + scaling.y_centre)
        tables.append(replace(data, level=np.full(len(data.X), level, np.int32)))
        terms.append(rest.trend)
    parts = tuple(_in_frame(stage.rest, frame) for stage in stages)
    kernel = Coregional.of(parts, loadings, noise * (np.arange(count) > 0), len(frame.scale))
    data = reduce(Data.joined, tables)
    require_memory(len(data.X), len(total))
    model = alone[0].factorised(
        hyper=Hyper(kernel, noise[:, 0], total / scaling.y_scale**2),
        data=data.padded(capacity(len(data.X))),
        scaling=scaling,
        trend=Trend.side_by_side(terms),
        inflation=np.ones(len(total)),
        doubt=None,
    )
    # Each part is calibrated, but none has seen how they err together.
    error, variance = loo_errors(model)
    return replace(model, inflation=as_device_float64(np.mean(error**2 / variance, axis=0).clip(1)))


def _like(full: Data, X: np.ndarray, y: np.ndarray) -> Data:
    """Give noise-free values as `Data` with the same fields as the full simulator's rows."""
    noise = None if full.noise is None else np.zeros_like(y)
    return Data(X, y, np.ones(len(X)), noise, None if full.direction is None else np.zeros_like(X))


def _in_frame(model: Kriging, frame: Scaling) -> Kernel:
    return rescaled(model.hyper.kernel, model.scaling.scale / frame.scale)


def levels_used(model: Kriging) -> np.ndarray:
    """Give the numbers of the cheap levels that the model has learnt from."""
    return np.setdiff1d([] if model.data.level is None else model.data.level, 0).astype(int)
