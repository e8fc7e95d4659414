"""`noise="auto"`: a model that is chosen and calibrated on rows that its search has not seen.

Leave-one-out keeps the hyperparameters, which were tuned on the row that is left out. That flatters
the freest model most, and on measurements it is the one that fits their noise.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jkrig.kriging.data import Data
from jkrig.kriging.fitting.noise import may_be_noisy, prefers_noise
from jkrig.kriging.posterior import Kriging
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.precision import as_device_float64
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Rng

_FOLDS = 5
# With fewer points a fold says nothing. With more, hyperparameters are too few to flatter.
_POINTS = range(10, 1001)
_ENOUGH = 300  # Held-out rows, which tell a coverage to about 1 %
_LEVEL = 0.95
_CHUNK = 64

_moments = host_jit(Kriging.moments)


class _Validated(NamedTuple):
    model: Kriging  # Of all rows
    squares: np.ndarray  # (held-out rows, outputs) squared errors
    variances: np.ndarray  # Those that were predicted for them, with the noise

    @property
    def score(self) -> np.ndarray:
        """By output; less is better."""
        return np.log(self.squares.mean(axis=0) + 1e-300)


def noisy_if_better(
    fit: Callable[..., Kriging], data: Data, seed: int, *, refit: bool, calibrate: bool
) -> Kriging:
    """Noise is kept if it helps any output. Unless it may `refit`, leave-one-out decides."""
    noisy = fit(data, estimate=True)
    points = len(np.unique(noisy.X, axis=0))
    exact = fit(data, estimate=False) if points == len(noisy.X) else None
    if not (refit and points in _POINTS and data.direction is None):
        return exact if exact and not prefers_noise(exact, noisy) else noisy

    folds = _folds(data, np.random.default_rng(seed))

    def validated(model: Kriging | None, **options: object) -> _Validated:
        own = partial(fit, **options)
        parts = [_held_out(own(data.rows(~fold)), data.rows(fold)) for fold in folds]
        return _Validated(model or own(data), *map(np.vstack, zip(*parts, strict=True)))

    best = exact and validated(exact, estimate=False)
    if not exact or may_be_noisy(exact, noisy):
        rivals = [validated(noisy, estimate=True)]
        if len(noisy.trend.terms()) > 1:  # Measurements often level off where a plane goes on.
            rivals.append(validated(None, estimate=True, trend="constant"))
        rival = min(rivals, key=lambda own: own.score.sum())
        best = rival if not best or np.any(rival.score < best.score) else best
    assert best
    return _widened(best) if calibrate else best.model


def _folds(data: Data, rng: Rng) -> list[np.ndarray]:
    """Masks of rows. Repeats of a point stay together, or each would give the others away."""
    points = np.unique(data.X, axis=0, return_inverse=True)[1].ravel()
    fold = rng.permutation(points.max() + 1)[points] % _FOLDS
    return [fold == index for index in range(min(_FOLDS, -(-_FOLDS * _ENOUGH // len(fold))))]


def _held_out(model: Kriging, rows: Data) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = in_chunks(partial(_moments, model), np.asarray(rows.X), size=_CHUNK)
    floor = np.asarray(model.hyper.nugget) + np.asarray(model.factors.jitter)
    return (rows.y - mean) ** 2, variance + floor * np.asarray(model.output_variance)


def _widened(own: _Validated) -> Kriging:
    """Until 95 % intervals hold that share of new rows, by the conformal rank of the held-out ones.

    It never narrows them: so few rows in the tail cannot show that they are too wide.
    """
    ratios = own.squares / np.maximum(own.variances, 1e-300)
    needed = np.quantile(ratios, _LEVEL, axis=0, method="weibull") / ndtri((1 + _LEVEL) / 2) ** 2
    inflation = np.asarray(own.model.inflation) * np.maximum(needed, 1.0)
    return replace(own.model, inflation=as_device_float64(inflation))
