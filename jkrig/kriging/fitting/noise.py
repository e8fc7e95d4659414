"""Whether data look noisy to a model that was made to pass through them."""

import warnings
from functools import partial
from itertools import compress, product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging import system
from jkrig.kriging.data import capacity_for
from jkrig.kriging.factors import Factors, leave_values_out
from jkrig.kriging.kernels import Matern52
from jkrig.kriging.likelihood import volume_and_squares
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.system import Hyper, Sites, Targets
from jkrig.kriging.validation import loo_densities, loo_errors
from jkrig.numerics.buffers import filled_by
from jkrig.numerics.compiling import Effort, host_jit
from jkrig.numerics.linalg import plain_cholesky
from jkrig.numerics.tiles import pad_rows

# The gain in leave-one-out log density that noise must bring: odds of 20 to 1.
_WORTH_NOISE = 3.0
# Shares of the leave-one-out variance. An estimate on exact data leaves a third of the second.
_MARKED, _TRACE = 0.25, 0.03
# A smoother with one length may leave this many times the error of a model that tuned them all.
_AS_GOOD = 1.2
_LEAST_ROWS = 10
_ROWS = 256  # The smoother's, so that it costs a few hundredths of a second
_LENGTHS = np.array([0.3, 0.8, 2.0, 5.0])  # In deviations, over the root of the inputs' number
_NUGGETS = np.append(1e-10, np.logspace(-6, 1, 15))
# Two rows clash if their slope is this many times that of most neighbours.
_STEEP = 20.0
# They must also be this much closer than most, or the response may just be steep there.
_CLOSE = 0.05
_EXACT_SEARCH = 6000  # Rows
# Growing data are smoothed again at each such factor, since that costs as much as a warm fit.
_GROWTH = 1.25


def prefers_noise(exact: Kriging, noisy: Kriging) -> bool:
    """Whether noise predicts some output better, or as well and is a fair part of its error."""
    gain, share = _evidence(exact, noisy)
    # The exact model's lengths are freer, and each flatters its score by about a unit.
    return bool(np.any(gain > np.where(share > _MARKED, -exact.shape[1], _WORTH_NOISE)))


def may_be_noisy(exact: Kriging, noisy: Kriging) -> bool:
    """Whether noise predicts some output better, or is more than a trace of its error."""
    gain, share = _evidence(exact, noisy)
    return bool(np.any((share > _TRACE) | (gain > _WORTH_NOISE)))


def _evidence(exact: Kriging, noisy: Kriging) -> tuple[np.ndarray, np.ndarray]:
    """By output: what noise gains in leave-one-out score, and its share of that variance."""
    gain = np.sum(loo_densities(noisy) - loo_densities(exact), axis=0)
    noise = np.asarray(noisy.output_variance) * np.asarray(noisy.hyper.nugget)
    return gain, noise / np.median(loo_errors(noisy)[1], axis=0)


def looks_noisy(model: Kriging) -> np.ndarray:
    """By output."""
    if len(model.X) < _LEAST_ROWS:
        return np.zeros(model.y.shape[1], bool)
    return _smoother_wins(model, jax.device_get(model.scaling).inputs(model.X, np))


def warn_if_noisy(model: Kriging, given: np.ndarray, earlier: Kriging | None = None) -> None:
    """`given` are the inputs as the user passed them, by whose places rows are named.

    `earlier` is a warm start, whose own fit may have judged most of these rows.
    """
    X, Y = model.X, model.y
    if len(X) < _LEAST_ROWS:
        return
    Z = jax.device_get(model.scaling).inputs(X, np)
    names = [*map(repr, model.labels.outputs or ())] or [f"output {i}" for i in range(Y.shape[1])]
    remedy = 'pass noise="auto" to `fit`'
    for name, pair in zip(names, _clashes(Z, Y), strict=True):
        if pair:
            first, second = sorted(int(np.argmax((given == X[row]).all(axis=1))) for row in pair)
            warnings.warn(
                f"rows {first} and {second} (counting from 0) nearly coincide but differ in "
                f"{name}, and a model through both swings wildly; correct one, or {remedy}",
                stacklevel=4,
            )
            return
    if earlier and _adds_little(model, earlier):
        return
    if noisy := list(compress(names, _smoother_wins(model, Z))):
        warnings.warn(
            f"the data look noisy ({', '.join(noisy[:5])}), but this model passes through every "
            f"row; for measurements, {remedy}. Exact data that look so need more rows",
            stacklevel=4,
        )


def _adds_little(model: Kriging, earlier: Kriging) -> bool:
    """Whether `earlier` passes through the first rows, and the others end no stage of growth."""
    old, new = earlier.y, model.y
    exact = earlier.data.noise is None and not np.asarray(earlier.hyper.nugget).any()
    stages = np.log([len(old), len(new)]) // np.log(_GROWTH)
    grown = _LEAST_ROWS <= len(old) < len(new) and np.array_equal(old, new[: len(old)])
    return exact and grown and stages[0] == stages[1]


def _clashes(Z: np.ndarray, Y: np.ndarray) -> list[tuple[int, int] | None]:
    """By output, the close pair of rows whose slope is least like the others'."""
    from scipy.spatial import KDTree

    # In many inputs an exact search compares nearly all pairs, and a clash needs none so fine.
    slack = 0 if len(Z) < _EXACT_SEARCH else 1 / _CLOSE / 2
    distances, neighbours = (part[:, 1] for part in KDTree(Z).query(Z, 2, eps=slack))
    distances = distances.clip(1e-300)
    slopes = np.abs(Y - Y[neighbours]) / distances[:, None]
    close = distances < _CLOSE * np.quantile(distances, 0.75)
    usual = np.quantile(slopes[~close], 0.9, axis=0)
    rows = np.argmax(slopes * close[:, None], axis=0)
    return [
        (row, neighbours[row])
        if close[row] and slopes[row, column] > _STEEP * usual[column] > 0
        else None
        for column, row in enumerate(rows)
    ]


def _smoother_wins(model: Kriging, Z: np.ndarray) -> np.ndarray:
    """By output, whether a smoother finds noise, and then predicts left-out rows as well."""
    Y = (model.y - model.y.mean(axis=0)) / np.asarray(model.scaling.y_scale)
    # Rows that lie together keep the table's own spacing.
    rows = np.argsort(np.sum(Z**2, axis=1))[:_ROWS]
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
    return better & (np.max(fits, axis=0) > exact + _WORTH_NOISE)


@partial(host_jit, effort=Effort.MEDIUM)
def _smoothers(sites: Sites, Y: Array, grid: Array, count: Array, validate: Array) -> tuple:
    """Try the first `count` pairs of a length and a nugget."""
    return filled_by(lambda i: _smoother(sites, Y, grid[i], validate), count, len(grid))


def _smoother(sites: Sites, Y: Array, pair: Array, validate: Array) -> tuple:
    """Give each output's log likelihood, and if asked its mean squared leave-one-out error."""
    hyper, rows = Hyper(Matern52(pair[0]), pair[1], None), sites.mask.sum()
    # The plane is a random one, since the rows may be fewer than its terms.
    K = system.covariance(hyper, sites, Targets(Y, None)) + sites.Z @ sites.Z.T
    solution = system.solve(K, sites.mask[:, None], Y, np.ones(1), plain_cholesky)
    volume, squares = volume_and_squares(solution, restricted=True)
    fit = -(volume + (rows - 1) * jnp.log(squares + 1e-300)) / 2

    def misses() -> Array:
        errors, _ = leave_values_out(Factors.of(solution, squares, sites.jitter()))
        return sites.mask @ errors**2 / rows

    return jnp.nan_to_num(fit, nan=-jnp.inf), jax.lax.cond(validate, misses, lambda: 0 * fit)
