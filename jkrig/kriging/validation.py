"""This module judges and calibrates a model by its leave-one-out errors."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jkrig.kriging.covariances import covariance_matrix
from jkrig.kriging.own_kernels import needs_plain_inputs
from jkrig.kriging.posterior import Kriging, moments_on_host
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.precision import (
    as_device_float64,
    from_device,
    is_concrete,
    is_traced,
    namespace_of,
    with_float64,
)
from jkrig.numerics.pytree import entry
from jkrig.numerics.types import Floats

# A richer model, such as one with a logarithm, noise or a cheaper level, must gain this much log
# density or log evidence: odds of 20 to 1.
CLEAR_GAIN = 3.0
_ROUNDED = 100  # A variance below this multiple of the jitter is dominated by rounding.
# A model without noise is tried at so many rows, and must meet them within this share of a
# deviation, which rounding never misses.
_TRIED, _MISSED = 64, 0.1


def loo_errors(model: Kriging) -> tuple[np.ndarray, np.ndarray]:
    """Give the (points, outputs) leave-one-out errors, true minus predicted, and variances."""
    error, variance = model.errors_left_out(model.judged_rows())
    return error, np.maximum(variance, 1e-300)


@with_float64
def require_valid_kernel(model: Kriging) -> None:
    """Refuse a user's kernel whose model is no posterior. A built-in correlation always has one."""
    if not (is_concrete(model) and needs_plain_inputs(model.hyper.kernel) and model.rows):
        return
    rows = model.value_rows()[:_TRIED]
    X, y = (np.asarray(own)[rows] for own in (model.data.X, model.data.y))
    mean, prior = moments_on_host(model, X)[0], prior_between(model, X)
    is_symmetric = np.allclose(prior, prior.T, rtol=0, atol=1e-8 * np.abs(prior).max())
    if not (is_symmetric and np.isfinite(mean).all()):
        raise ValueError("the kernel must be symmetric and positive definite, and here it is not")
    is_exact = model.data.noise is None and not np.any(model.hyper.nugget)
    if is_exact and np.any(np.abs(mean - y) > _MISSED * np.asarray(model.scaling.y_scale)):
        raise ValueError(
            "with no noise, this kernel and trend cannot pass through the rows; give `noise`, or "
            "add a rougher kernel"
        )


def prior_between(model: Kriging, X: np.ndarray) -> np.ndarray:
    """Give the first group's kernel at all pairs of these rows. It needs float64 on."""
    Z, kernel = from_device(model.scaling).inputs(X, np), entry(from_device(model.hyper.kernel), 0)
    return np.asarray(_covariances(kernel, model.scaling.frame, Z, Z))


_covariances = host_jit(covariance_matrix)


def loo_densities(model: Kriging) -> np.ndarray:
    """Give the log predictive density of each value given the others, as (points, outputs)."""
    error, variance = loo_errors(model)
    return -0.5 * (error**2 / variance + np.log(2 * np.pi * variance))


def counted_errors(model: Kriging) -> tuple[Floats, Floats, Floats]:
    """Give `loo_errors`, and a (points, 1) column that is 1 for the rows that count.

    A traced model keeps all its rows, and has 0 for padding, derivatives and cheap runs.
    """
    if not is_traced(model):
        found = loo_errors(model)
        return *found, np.ones((len(found[0]), 1))
    mean, variance = model.leave_one_out()
    counts = model.data.is_full[:, None]
    variance = jnp.where(counts > 0, jnp.maximum(variance, 1e-300), 1.0)
    return (model.data.y - mean) * counts, variance, counts


def loo_score(model: Kriging, enough: float | np.ndarray = 0.0) -> PyTree:
    """Give each output's leave-one-out log predictive density, at the best variance scale.

    Errors below the share `enough` of the output's deviation earn nothing more.
    """
    xp, (error, variance, counts) = namespace_of(model), counted_errors(model)
    ratio = xp.maximum(xp.sum(error**2 / variance, axis=0) / counts.sum(), 1e-300)
    floor = (enough * from_device(model.scaling.y_scale)) ** 2 / ratio
    return -0.5 * xp.sum(counts * (xp.log(variance + floor) + xp.log(ratio)), axis=0)


def tuned(model: Kriging) -> Floats:
    """Count the nonzero kernel hyperparameters of each group."""
    leaves, xp = jax.tree.leaves(from_device(model.hyper.kernel)), namespace_of(model)
    return xp.count_nonzero(xp.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves]), axis=1)


def fair_score(model: Kriging) -> np.ndarray:
    """Give `loo_score` less one unit for each fitted hyperparameter, which is its optimism."""
    return loo_score(model) - tuned(model)


def flattery(model: Kriging) -> Floats:
    """Estimate the factor by which leave-one-out understates each group's squared errors.

    The hyperparameters were tuned on all the points. Akaike's factor (n + k) / (n − k), for k of
    them, makes up for that in a linear model. Lengths also shrink the variance itself, and held-out
    coverage is right with the factor squared.
    """
    share = namespace_of(model).minimum(tuned(model) / from_device(model.data.mask).sum(), 0.5)
    return ((1 + share) / (1 - share)) ** 2


def squared_scores(model: Kriging, errors: Floats, variances: Floats) -> Floats:
    """Give the squared errors over their variances.

    Where the jitter makes up a row's variance, as on a grid, a small error says nothing of the
    errors between the rows, and so it counts as one of the expected size.
    """
    parts = model.factors.jitter, model.factors.variance, model.scaling.y_scale, model.inflation
    jitter, process_variance, unit, inflation = from_device(parts)
    mute = _ROUNDED * jitter * process_variance.ravel() * inflation * unit**2
    xp = namespace_of(model)
    return xp.maximum(errors**2 / variances, (errors**2 + mute) / (variances + mute))


def calibrated(model: Kriging) -> Kriging:
    """Scale the variance to the leave-one-out errors. It needs no search, and can be traced."""
    xp, (errors, variances, counts) = namespace_of(model), counted_errors(model)
    # Three pseudo-errors of the expected size steady the ratio when points are few.
    total = xp.sum(counts * squared_scores(model, errors, variances), axis=0) + 3
    inflation = from_device(model.inflation) * total / (counts.sum() + 3) * flattery(model)
    return replace(model, inflation=as_device_float64(inflation))
