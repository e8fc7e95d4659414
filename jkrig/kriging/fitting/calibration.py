"""A variance that matches the errors at new points, judged on rows that the fit has not seen.

Leave-one-out errors flatter a model twice. Its hyperparameters were tuned on the row that is left
out, and so here they are found again without it. And on a grid, along tracks or in clusters every
row has neighbours far closer than a query has, and so here whole slabs of rows are left out.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from jkrig.kriging.fitting.exact import LARGE, searched_again
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.posterior import Kriging, moments_on_host
from jkrig.kriging.validation import flattery, loo_errors, squared_scores
from jkrig.kriging.vecchia.posterior import Vecchia
from jkrig.numerics.precision import as_device_float64, from_device
from jkrig.numerics.types import Rng

_FOLDS = 8
_ENOUGH = 256  # Held-out errors, which tell a coverage to about 1 %
_PROBES = 128
_LEVEL = 0.95
# Held-out rows stand for queries if their variance is at least this share of the queries'.
_AS_FAR = 0.25
_BESIDE_JITTER = 0.02  # A smaller share of a variance is lost in its rounding.
_MOST_SEARCHED = 32  # Groups of outputs, each of which costs a search in each fold


def probes_of(model: Kriging, rng: Rng) -> np.ndarray:
    """Give points of the kind that users ask about: each lies between two rows."""
    first, second = model.X[rng.integers(len(model.X), size=(2, _PROBES))]
    is_label = np.array(model.scaling.levels or 0) > 0
    return first + (second - first) * rng.random(first.shape) * ~is_label


def honest(model: Kriging, search: Search, rng: Rng) -> Kriging:
    """Scale the variance until 95 % intervals hold that share of held-out rows."""
    errors, variances = loo_errors(model)
    probes = probes_of(model, rng)
    mean, variance = moments_on_host(model, probes)
    wanted = np.median(variance, axis=0)
    searches = len(model.X) <= LARGE and len(model.hyper.nugget) <= _MOST_SEARCHED
    searches &= not isinstance(model, Vecchia)
    is_fair = not searches and _is_as_far(variances, wanted)
    folds = [] if is_fair else list(_slabs(model, wanted, rng))
    others = [_searched_without(model, own, search, rng) if searches else model for own, _ in folds]
    held = [other.errors_without(own) for other, (own, _) in zip(others, folds, strict=True)]
    if folds:
        errors, variances = map(np.vstack, zip(*held, strict=True))
    REC.update(folds=[(_squares(model,*h)[:,0],h[1][:,0],k) for h,(_,k) in zip(held,folds)],probe=(mean[:,0],variance[:,0]),others=[tuple(p[:,0] for p in moments_on_host(o,probes)) for o in others])
    factor = _factor(_squares(model, errors, variances), len(model.X))
    factor = factor if folds and searches else factor * flattery(model)
    return replace(model, inflation=as_device_float64(np.asarray(model.inflation) * factor))
REC={}

def _searched_without(model: Kriging, is_held: np.ndarray, search: Search, rng: Rng) -> Kriging:
    """Give the model of all rows, with hyperparameters that have not seen some."""
    data = from_device(model.data)
    others = replace(data, mask=data.mask * ~is_held)
    return model.factorised(hyper=searched_again(model, others, search, rng))


def _squares(model: Kriging, errors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Give the squared scores. A row's variance has the jitter in it, but a query's has not."""
    jitter = np.asarray(model.factors.jitter) * np.asarray(model.output_variance)
    own = np.maximum(variances - jitter, _BESIDE_JITTER * variances)
    return np.maximum(squared_scores(model, errors, variances), errors**2 / own)


def _factor(squares: np.ndarray, rows: int) -> np.ndarray:
    """Give each output's factor on the variance, from its squared standardised errors."""
    count = min(len(squares), rows)
    mean = squares.mean(axis=0) * stdtrit(count, (1 + _LEVEL) / 2) ** 2
    return mean / ndtri((1 + _LEVEL) / 2) ** 2


def _is_as_far(variances: np.ndarray, wanted: np.ndarray) -> bool:
    return bool(np.median(np.median(variances, axis=0) - _AS_FAR * wanted) >= 0)


def _leaves_enough(model: Kriging, is_held: np.ndarray) -> bool:
    """Tell whether some values are held out, and the other rows fix the trend and a variance."""
    data = from_device(model.data)
    left = np.sum(data.mask * ~is_held) - np.sum(np.asarray(model.trend.mask))
    return bool(np.any(data.is_full * is_held)) and left >= 2


def _slabs(model: Kriging, wanted: np.ndarray, rng: Rng) -> Iterator[tuple[np.ndarray, int]]:
    """Yield masks of slabs across one input each, just thick enough for the `wanted` variance.

    The thinnest are single values of that input, and so scattered rows, a grid's level, or tracks.
    """
    data, scaling = from_device((model.data, model.scaling))
    Z = scaling.inputs(data.X, np)[:, list(scaling.numeric.values())]
    # Between the two values of a switch nobody asks.
    columns = [own for own in Z.T if len(np.unique(own)) > 2]
    for turn in range(_FOLDS if columns else 0):
        ranks = np.unique(own := columns[turn % len(columns)], return_inverse=True)[1]
        if turn < len(columns):
            pass
        count = ranks.max() + 1.0
        while True:
            k = min(_FOLDS, ranks.max() + 1)
            is_held = ranks % k == (turn // len(columns) + turn % len(columns) * -(-_FOLDS//len(columns))) % k
            if _leaves_enough(model, is_held) and _is_as_far(model.errors_without(is_held)[1], wanted):
                yield is_held, len(np.unique(ranks[is_held]))
                break
            if (count := count / 3) < 4:
                break
            ranks = np.unique(np.floor(own / np.ptp(own) * count + rng.random()), return_inverse=True)[1]
