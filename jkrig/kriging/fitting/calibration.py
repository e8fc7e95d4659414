"""This module calibrates the variance to the errors at rows that the fit has not seen.

Leave-one-out errors are too small for two reasons. The hyperparameters were tuned on the row that
is left out, and so here they are found again without it. And on a grid, along tracks or in clusters
every row has neighbours far closer than a query has, and so here whole slabs of rows are left out.
A slab is the set of rows within an interval of one input.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri, stdtrit

from jkrig.kriging.fitting.exact import LARGE, searched_again
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.posterior import Kriging, moments_on_host
from jkrig.kriging.validation import flattery, loo_errors, squared_scores
from jkrig.kriging.vecchia.posterior import Vecchia
from jkrig.numerics.precision import as_device_float64, from_device
from jkrig.numerics.types import Rng

_FOLDS = 8
_PROBES = 128
_GAPS = 32  # This many distances are sampled, since only their median is needed.
_LEVEL = 0.95
_NORMAL = ndtri((1 + _LEVEL) / 2)
_MOST_SEARCHED = 32  # More output groups are not refitted, as each costs a search in each fold.
# Held-out rows stand for queries if they have this share of their variance and squared distance.
_AS_FAR = 0.25
_THICKER, _FEWEST_SLABS = 3, 4
# A mean square is capped at `_HEAVY_TAILS` times what its `_BULK` quantile implies.
_BULK, _HEAVY_TAILS = 0.9, 3.0
_BESIDE_JITTER = 0.02  # A smaller share of a variance is lost in its rounding.
# Few rows also miss features that no hyperparameter stands for. This factor was set on the tuning
# half of the benchmark problems for `fit`.
_UNSEEN = 1.5


def probes_of(model: Kriging, rng: Rng) -> np.ndarray:
    """Give points of the kind that users ask about: each lies between two rows."""
    first, second = model.X[rng.integers(len(model.X), size=(2, _PROBES))]
    is_label = np.array(model.scaling.levels or 0) > 0
    return first + (second - first) * rng.random(first.shape) * ~is_label


def honest(model: Kriging, search: Search, rng: Rng) -> Kriging:
    """Scale the variance of an uncalibrated model until 95 % intervals hold that share."""
    model = replace(model, doubt=as_device_float64(np.ones(model.data.y.shape[1])))
    probes, (errors, variances) = probes_of(model, rng), loo_errors(model)
    mean, variance = moments_on_host(model, probes)
    wanted = _Reach(np.median(variance, axis=0), _gap(model, probes, model.X))
    has_many = len(model.X) > LARGE
    searches = not (has_many or isinstance(model, Vecchia))
    searches &= len(model.hyper.nugget) <= _MOST_SEARCHED
    single = _reach(model, variances, _gap(model, model.X, model.X, rank=1))
    folds = list(_slabs(model, wanted, rng)) if searches or not single.stands_for(wanted) else []
    moves = np.zeros(mean.shape[1])
    if searches and folds:
        masks = [is_held for is_held, _ in folds]
        others = [_searched_without(model, is_held, search, rng) for is_held in masks]
        folds = [(own, other.errors_without(own)) for own, other in zip(masks, others, strict=True)]
        # The jackknife estimates the part of the prediction's variance that the hyperparameters
        # cause.
        shifts = [moments_on_host(other, probes)[0] - mean for other in others]
        moves = (_FOLDS - 1) * np.mean(np.square(shifts), axis=(0, 1)) / variance.mean(axis=0)
    if folds:
        errors, variances = map(np.vstack, zip(*(held for _, held in folds), strict=True))
    squares = _squares(model, errors, variances) * (1.0 if searches and folds else flattery(model))
    if has_many and not folds:
        # Among so many errors a few wild ones would decide the mean, and widen every interval.
        inflation = np.quantile(squares, _LEVEL, axis=0) / _NORMAL**2
        return replace(model, inflation=as_device_float64(inflation.clip(1e-300)))
    # A few small errors are as likely to be luck as to show that the variance is too great. And one
    # outlier, which no interval need hold, must not decide the mean.
    most = _HEAVY_TAILS * np.quantile(squares, _BULK, axis=0) / ndtri((1 + _BULK) / 2) ** 2
    ratio = np.minimum(squares.mean(axis=0), most).clip(1.0)
    # An input's effect is known only from its distinct values, however many rows repeat them.
    values = min((len(np.unique(own)) for own in _columns(model)), default=len(model.X))
    unseen = _UNSEEN * _student((values + 1) / 2) - 1
    # Errors across a slab measure the interpolation, not the noise. The noise is at most as large
    # as the errors of single rows show.
    of_noise = np.minimum(ratio, flattery(model)) if np.any(model.hyper.nugget) else ratio
    factors = of_noise * _student(len(model.X)), (ratio + moves + unseen) / of_noise
    inflation, doubt = map(as_device_float64, factors)
    return replace(model, inflation=inflation, doubt=doubt)


def _student(freedom: float) -> float:
    """Give the factor on a variance that was estimated with so many degrees of freedom."""
    return (stdtrit(freedom, (1 + _LEVEL) / 2) / _NORMAL) ** 2


def _searched_without(model: Kriging, is_held: np.ndarray, search: Search, rng: Rng) -> Kriging:
    """Give the model of all rows, with hyperparameters fitted without the held-out ones."""
    data = from_device(model.data)
    others = replace(data, mask=data.mask * ~is_held)
    return model.factorised(hyper=searched_again(model, others, search, rng))


def _beside_jitter(model: Kriging, variances: np.ndarray) -> np.ndarray:
    """Take the jitter out of held-out rows' variances, since a query's variance has none."""
    jitter = np.asarray(model.factors.jitter) * np.asarray(model.output_variance)
    return np.maximum(variances - jitter, _BESIDE_JITTER * variances)


def _squares(model: Kriging, errors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    own = errors**2 / _beside_jitter(model, variances)
    return np.maximum(squared_scores(model, errors, variances), own)


class _Reach(NamedTuple):
    """A `_Reach` says how far points typically are from the rows, in variance and in distance.

    Both measures are needed. A grid shows only in the model's variance. Where the jitter limits a
    model, tracks show only in the distance between inputs.
    """

    variance: np.ndarray  # The median variance of each output
    distance: float

    def stands_for(self, queries: "_Reach") -> bool:
        is_as_unsure = np.median(self.variance - _AS_FAR * queries.variance) >= 0
        return bool(is_as_unsure and self.distance**2 >= _AS_FAR * queries.distance**2)


def _gap(model: Kriging, X: np.ndarray, others: np.ndarray, rank: int = 0) -> float:
    """Give the median distance from some of `X` to the nearest of `others`.

    With `rank` 1, it is the distance to the second nearest.
    """
    scaling = from_device(model.scaling)
    some = X[np.linspace(0, len(X) - 1, min(len(X), _GAPS)).astype(int)]
    points, rows = scaling.inputs(some, np), scaling.inputs(others, np)
    rank = min(rank, len(rows) - 1)
    return float(np.median([np.partition(cdist([own], rows)[0], rank)[rank] for own in points]))


def _reach(model: Kriging, variances: np.ndarray, distance: float) -> _Reach:
    return _Reach(np.median(_beside_jitter(model, variances), axis=0), distance)


def _columns(model: Kriging) -> list[np.ndarray]:
    """Give the numeric inputs with over two distinct values, those with the fewest first."""
    data, scaling = from_device((model.data, model.scaling))
    Z = scaling.inputs(data.X, np)[:, list(scaling.numeric.values())]
    counts = np.array([len(np.unique(own)) for own in Z.T])
    return [Z[:, column] for column in np.argsort(counts, kind="stable") if counts[column] > 2]


def _slabs(model: Kriging, wanted: _Reach, rng: Rng) -> Iterator[tuple[np.ndarray, tuple]]:
    """Yield a mask of slabs across one input for each fold, and the errors there without them.

    The slabs are just thick enough for the `wanted` reach. The thinnest hold one value of that
    input each, and so single scattered rows, a grid's level, or a whole track.
    """
    columns, data = _columns(model), from_device(model.data)
    X, is_real = np.asarray(data.X), np.asarray(data.mask) > 0
    # A variance needs two spare rows.
    spare = data.mask.sum() - np.sum(np.asarray(model.trend.mask)) - 2
    for fold in range(_FOLDS if columns else 0):
        turn, place = divmod(fold, len(columns))
        for ranks in _ever_thicker(columns[place], rng):
            period = min(_FOLDS, ranks.max() + 1)
            is_held = ranks % period == (turn + place * -(-_FOLDS // len(columns))) % period
            if np.any(data.is_full * is_held) and data.mask @ is_held <= spare:
                gap = _gap(model, X[is_real & is_held], X[is_real & ~is_held])
                if gap**2 < _AS_FAR * wanted.distance**2:
                    continue
                held = model.errors_without(is_held)
                if _reach(model, held[1], gap).stands_for(wanted):
                    yield is_held, held
                    break


def _ever_thicker(values: np.ndarray, rng: Rng) -> Iterator[np.ndarray]:
    """Yield the number of each row's slab, for ever fewer slabs."""
    ranks = np.unique(values, return_inverse=True)[1]
    yield ranks
    count = min(ranks.max() + 1, LARGE)
    while (count := count / _THICKER) >= _FEWEST_SLABS:
        slabs = np.floor(values / np.ptp(values) * count + rng.random())
        yield np.unique(slabs, return_inverse=True)[1]
