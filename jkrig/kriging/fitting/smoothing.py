"""This module tells whether a study's runs look noisy, by a smoother far cheaper than a fit."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging import system
from jkrig.kriging.data import capacity_for
from jkrig.kriging.factors import Factors, leave_values_out
from jkrig.kriging.fitting.search import SMALL
from jkrig.kriging.kernels import Matern52
from jkrig.kriging.likelihood import volume_and_squares
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.system import Hyper, Sites, Targets, jitter_for
from jkrig.kriging.validation import CLEAR_GAIN, loo_densities, loo_errors
from jkrig.numerics.buffers import filled_by
from jkrig.numerics.compiling import Effort, host_jit
from jkrig.numerics.linalg import plain_cholesky
from jkrig.numerics.tiles import pad_rows

_MARKED = 0.25  # Noise above this share of the leave-one-out variance is substantial.
# A smoother with one length may leave this many times the error of a model that tuned them all.
_AS_GOOD = 1.2
_LEAST_ROWS = 10
# The lengths are in standard deviations, as multiples of the root of the number of inputs.
_LENGTHS = np.array([0.3, 0.8, 2.0, 5.0])
_NUGGETS = np.append(1e-10, np.logspace(-6, 1, 15))


def prefers_noise(exact: Kriging, noisy: Kriging) -> bool:
    """Tell whether noise predicts some output better, or as well while being much of its error."""
    gain = np.sum(loo_densities(noisy) - loo_densities(exact), axis=0)
    noise = np.asarray(noisy.output_variance) * np.asarray(noisy.hyper.nugget)
    is_marked = noise / np.median(loo_errors(noisy)[1], axis=0) > _MARKED
    # The exact model's lengths are freer, and each makes its score optimistic by about a unit.
    return bool(np.any(gain > np.where(is_marked, -exact.shape[1], CLEAR_GAIN)))


def looks_noisy(model: Kriging) -> np.ndarray:
    """Tell for each output whether a smoother finds noise, and predicts left-out rows as well."""
    if len(model.X) < _LEAST_ROWS:
        return np.zeros(model.y.shape[1], bool)
    Z = jax.device_get(model.scaling).inputs(model.X, np)
    Y = (model.y - model.y.mean(axis=0)) / np.asarray(model.scaling.y_scale)
    # With few rows the smoother costs a few hundredths of a second. Those nearest the centre are
    # taken, since they keep the table's own spacing.
    rows = np.argsort(np.sum(Z**2, axis=1))[:SMALL]
    errors = model.errors_left_out(model.value_rows()[rows])[0] / np.asarray(model.scaling.y_scale)
    own, spare = np.mean(errors**2, axis=0), (0, capacity_for(len(rows)) - len(rows))
    mask = np.pad(np.ones(len(rows)), spare)
    Z, Y = (np.pad(part[rows], (spare, (0, 0))) for part in (Z / np.sqrt(Z.shape[1]), Y))
    grid = np.array(list(product(_LENGTHS, _NUGGETS)))
    sites = Sites(jax.device_put(Z), mask, mask, None)
    fits = np.asarray(_smoothers(sites, Y, grid, len(grid), False)[0])
    best, exact = np.argmax(fits, axis=0), np.max(fits[:: len(_NUGGETS)], axis=0)
    chosen, places = np.unique(best, return_inverse=True)
    misses = _smoothers(sites, Y, pad_rows(grid[chosen], len(grid)), len(chosen), True)[1]
    better = np.asarray(misses)[places, np.arange(len(best))] < _AS_GOOD**2 * own
    return better & (np.max(fits, axis=0) > exact + CLEAR_GAIN)


@partial(host_jit, effort=Effort.MEDIUM)
def _smoothers(sites: Sites, Y: Array, grid: Array, count: Array, validate: Array) -> tuple:
    """Try the first `count` pairs of a length and a nugget."""
    return filled_by(lambda i: _smoother(sites, Y, grid[i], validate), count, len(grid))


def _smoother(sites: Sites, Y: Array, pair: Array, validate: Array) -> tuple:
    """Give each output's log likelihood, and if asked its mean squared leave-one-out error."""
    hyper, rows = Hyper(Matern52(pair[0]), pair[1], None), sites.mask.sum()
    # The linear trend is a random effect, since the rows may be fewer than its terms.
    K = system.covariance(hyper, sites, Targets(Y, None)) + sites.Z @ sites.Z.T
    solution = system.solve(K, sites.mask[:, None], Y, np.ones(1), plain_cholesky)
    volume, squares = volume_and_squares(solution, restricted=True)
    fit = -(volume + (rows - 1) * jnp.log(squares + 1e-300)) / 2

    def misses() -> Array:
        errors, _ = leave_values_out(Factors.of(solution, squares, jitter_for(sites.mask.sum())))
        return sites.mask @ errors**2 / rows

    return jnp.nan_to_num(fit, nan=-jnp.inf), jax.lax.cond(validate, misses, lambda: 0 * fit)
