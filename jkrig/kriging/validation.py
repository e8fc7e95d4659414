"""Judging and calibrating a model by its leave-one-out errors."""

from dataclasses import replace

import jax
import numpy as np
from scipy.special import ndtri

from jkrig.kriging.posterior import Kriging
from jkrig.kriging.vecchia.posterior import Vecchia
from jkrig.numerics.precision import as_device_float64

_ROUNDED = 100  # Times the jitter


def loo_errors(model: Kriging) -> tuple[np.ndarray, np.ndarray]:
    """(points, outputs) leave-one-out errors, true minus predicted, and their variances."""
    error, variance = model.errors_left_out(model.judged_rows())
    return error, np.maximum(variance, 1e-300)


def loo_densities(model: Kriging) -> np.ndarray:
    """(points, outputs): ln of the predictive density of each value, given the others."""
    error, variance = loo_errors(model)
    return -0.5 * (error**2 / variance + np.log(2 * np.pi * variance))


def loo_score(model: Kriging, enough: float | np.ndarray = 0.0) -> np.ndarray:
    """Each output's leave-one-out log predictive density, at the best scale of the variance.

    Errors below the share `enough` of the output's deviation earn nothing more.
    """
    error, variance = loo_errors(model)
    ratio = np.maximum(np.mean(error**2 / variance, axis=0), 1e-300)
    floor = (enough * np.asarray(model.scaling.y_scale)) ** 2 / ratio
    return -0.5 * np.sum(np.log(variance + floor) + np.log(ratio), axis=0)


def _tuned(model: Kriging) -> np.ndarray:
    """How many hyperparameters each group has."""
    kernel = jax.tree.map(np.asarray, model.hyper.kernel)
    by_group = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(kernel)])
    return np.count_nonzero(by_group, axis=1)


def fair_score(model: Kriging) -> np.ndarray:
    """`loo_score`, less the unit by which it flatters each fitted hyperparameter."""
    return loo_score(model) - _tuned(model)


def _process_variance(model: Kriging) -> np.ndarray:
    """`output_variance` on the host."""
    variance, inflation, unit = map(
        np.asarray, (model.factors.variance, model.inflation, model.scaling.y_scale)
    )
    return variance.ravel() * inflation * unit**2


def calibrated(model: Kriging) -> Kriging:
    """The model with its variance scaled to the leave-one-out errors.

    Those errors are too small, since the hyperparameters were tuned on all the points. Akaike's
    factor (n + k) / (n − k), for k hyperparameters, makes up for that in a linear model. Lengths
    also shrink the variance itself, and held-out coverage is right with the factor squared.
    """
    error, variance = loo_errors(model)
    # Where the jitter makes up a row's variance, as on a grid, a small error says nothing of the
    # errors between the rows.
    mute = _ROUNDED * np.asarray(model.factors.jitter) * _process_variance(model)
    ratios = np.maximum(error**2 / variance, (error**2 + mute) / (variance + mute))
    if isinstance(model, Vecchia):
        # Among so many errors a few wild ones would decide the mean, and widen every interval.
        ratio = np.quantile(ratios, 0.95, axis=0) / ndtri(0.975) ** 2
        ratio = np.maximum(ratio, np.median(mute / (variance + mute), axis=0))
        return replace(
            model, inflation=as_device_float64(np.asarray(model.inflation) * ratio.clip(1e-300))
        )
    # Three pseudo-errors of the expected size steady the ratio when points are few.
    ratio = (np.sum(ratios, axis=0) + 3) / (len(error) + 3)
    share = np.minimum(_tuned(model) / np.asarray(model.data.mask).sum(), 0.5)
    inflation = np.asarray(model.inflation) * ratio * ((1 + share) / (1 - share)) ** 2
    return replace(model, inflation=as_device_float64(inflation))
