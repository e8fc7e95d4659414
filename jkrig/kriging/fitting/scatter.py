"""This module fits heteroscedastic noise, whose size varies over the inputs.

The logarithm of its variance is a Gaussian process too (Goldberg, Williams and Bishop 1998). It is
fitted to the leave-one-out errors, and the responses are fitted again with the noise that it gives.
"""

from dataclasses import replace
from itertools import compress, product
from typing import NamedTuple

import jax
import numpy as np

from jkrig.kriging.columns import NO_LABELS
from jkrig.kriging.correlations import correlation_matrix
from jkrig.kriging.fitting.search import Search, find_hyper, usual_length
from jkrig.kriging.kernels import Gaussian
from jkrig.kriging.posterior import UNFACTORISED, Kriging
from jkrig.kriging.system import Hyper
from jkrig.kriging.trends import Trend
from jkrig.kriging.validation import CLEAR_GAIN, loo_errors
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.pytree import entry
from jkrig.numerics.tiles import in_chunks, pad_rows
from jkrig.numerics.types import Rng

# A squared error says little, so the evidence chooses among a few processes. They differ in their
# lengths, as multiples of `usual_length`, and in their variances. The least variance gives nearly
# constant noise.
_LENGTHS, _VARIANCES = (1.0, 0.4), (0.1, 1.0, 5.0, 25.0)
_FEATURES = 64  # This many rows are the inducing points of the process during its search.
_STEPS = 12
# The noise is at least this share of the response's variance, in case a simulator is exact.
_LEAST_NOISE = 1e-12
# Where the model's own error hides the noise, a row still counts as much as this share.
_LEAST_SHARE = 0.02
# A squared error counts up to this many of its variances, which one normal in a million exceeds.
_WILD = 24.0
_NO_NOISE = -1e3  # The exponential of this log variance is zero.


class _Fit(NamedTuple):
    """A `_Fit` is Laplace's approximation, as a regression on working values with known noise."""

    evidence: float
    logs: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    length: float
    variance: float


def noise_varies(model: Kriging) -> bool:
    """Tell whether varying noise has clearly more evidence than constant noise for some output."""
    nugget = np.asarray(model.hyper.nugget)
    if not nugget.any():
        return False
    features, none = _features_of(model), np.empty((len(model.X), 0))
    pairs = _squared_errors(model, nugget * np.asarray(model.output_variance))
    return any(
        _best(features, *pair).evidence > _scored(none, *pair).evidence + CLEAR_GAIN
        for pair in compress(pairs, nugget > 0)
    )


def heteroscedastic(model: Kriging, search: Search, rng: Rng) -> tuple[Kriging, Kriging]:
    """Refit a model of constant noise with varying noise, and also give the log noise's model.

    An output without noise stays so.
    """
    hyper, scaling, data = jax.device_get((model.hyper, model.scaling, model.data))
    variance = np.asarray(model.factors.variance)[:, 0]
    rows, features, is_noisy = len(model.X), _features_of(model), hyper.nugget > 0

    def padded(columns: list[np.ndarray]) -> np.ndarray:
        return np.pad(np.column_stack(columns), ((0, len(data.X) - rows), (0, 0)), "edge")

    def fitted(model: Kriging, noise: np.ndarray) -> tuple[list[_Fit], np.ndarray]:
        fits = [_best(features, *pair) for pair in _squared_errors(model, noise[:rows])]
        return fits, is_noisy * np.exp(padded([fit.logs for fit in fits])) * scaling.y_scale**2

    _, noise = fitted(model, 0 * data.y + hyper.nugget * variance * scaling.y_scale**2)
    known, warm = replace(data, noise=noise), Hyper(hyper.kernel, 0 * hyper.nugget, variance)
    once, trend = replace(search, starts=1), model.trend
    hyper = find_hyper(
        entry(hyper.kernel, 0), known, scaling, trend, len(variance), once, rng, warm
    )
    fits, noise = fitted(model.factorised(hyper=hyper, data=known), noise)

    lengths = np.array([fit.length * usual_length(model.shape[1]) for fit in fits])
    kernel = Gaussian(np.outer(lengths, np.ones(len(scaling.scale))))
    logs = padded([fit.values for fit in fits]) + 2 * np.log(scaling.y_scale)
    logs = np.where(is_noisy, logs, _NO_NOISE)
    scatter = Kriging(
        Hyper(kernel, 0 * lengths, np.array([fit.variance for fit in fits])),
        replace(data, y=logs, noise=padded([fit.noise for fit in fits])),
        replace(scaling, y_centre=np.median(logs, axis=0), y_scale=np.ones(len(fits))),
        Trend.of([()]),
        UNFACTORISED,
        np.ones(len(fits)),
        restricted=True,
        vector=False,
        labels=NO_LABELS,
    )
    return model.factorised(hyper=hyper, data=replace(data, noise=noise)), scatter.factorised()


def _squared_errors(model: Kriging, noise: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give each output's standardised squared errors, and their variances without the `noise`."""
    (errors, variances), unit = loo_errors(model), np.asarray(model.scaling.y_scale) ** 2
    squares, own = errors**2 / unit, (variances - noise).clip(0) / unit
    return list(zip(squares.T, own.T, strict=True))


_correlations = host_jit(correlation_matrix)


def _features_of(model: Kriging) -> dict[float, np.ndarray]:
    Z = jax.device_get(model.scaling).inputs(model.X, np) / usual_length(model.shape[1])
    return {share: _features(Z / share) for share in _LENGTHS}


def _features(Z: np.ndarray) -> np.ndarray:
    """Give Nyström features, whose inner products approximate the Gaussian correlations."""
    places = np.linspace(0, len(Z) - 1, min(_FEATURES, len(Z))).astype(int)
    kernel, centres = Gaussian(np.ones(Z.shape[1])), pad_rows(Z[places], _FEATURES)
    cross = in_chunks(lambda rows: _correlations(kernel, rows, centres), Z, size=256)
    cross = cross[:, : len(places)]
    values, axes = np.linalg.eigh(cross[places])
    kept = values > 1e-8 * values[-1]
    return cross @ axes[:, kept] / np.sqrt(values[kept])


def _best(features: dict[float, np.ndarray], squares: np.ndarray, own: np.ndarray) -> _Fit:
    """Fit each candidate process for the log noise, and give the one with the most evidence.

    Each error is a normal whose variance is the model's `own` plus that of the noise.
    """
    fits = (
        _scored(np.sqrt(variance) * features[length], squares, own)._replace(
            length=length, variance=variance
        )
        for length, variance in product(_LENGTHS, _VARIANCES)
    )
    return max(fits, key=lambda fit: fit.evidence)


def _scored(features: np.ndarray, squares: np.ndarray, own: np.ndarray) -> _Fit:
    """Fit the log noise variance by Fisher's scoring, in steps of at most one unit."""
    basis = np.column_stack([np.ones(len(squares)), features])
    prior = np.diag(np.append(1e-6, np.ones(features.shape[1])))
    weights = np.zeros(len(prior))
    weights[0] = np.log(np.median(squares) + _LEAST_NOISE)
    for _ in range(_STEPS):
        logs = (basis @ weights).clip(np.log(_LEAST_NOISE))
        total = own + np.exp(logs)
        share = (np.exp(logs) / total).clip(_LEAST_SHARE)
        values, noise = logs + ((squares / total).clip(0, _WILD) - 1) / share, 2 / share**2
        precision = prior + (basis.T / noise) @ basis
        step = np.linalg.solve(precision, basis.T @ (values / noise)) - weights
        weights += step / max(1.0, np.abs(basis @ step).max())
    misfit = np.sum(np.log(total) + squares / total) + weights[1:] @ weights[1:]
    evidence = -(misfit + np.linalg.slogdet(precision)[1]) / 2
    return _Fit(evidence, logs, values, noise, 0.0, 0.0)
