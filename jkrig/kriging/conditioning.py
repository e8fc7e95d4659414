"""This module conditions on data for a given kernel. `jit`, `vmap` and `grad` reach both."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jkrig.common.names import require_flag
from jkrig.kriging import system
from jkrig.kriging.columns import labels_of
from jkrig.kriging.covariances import rescaled
from jkrig.kriging.data import Data, Scaling, capacity_for
from jkrig.kriging.factors import over_groups
from jkrig.kriging.kernel_algebra import Kernel, is_stacked
from jkrig.kriging.likelihood import group_log_likelihood, trend_volume
from jkrig.kriging.model import Model
from jkrig.kriging.own_kernels import checked_kernel, grouped_kernel, is_within_bounds
from jkrig.kriging.posterior import UNFACTORISED, Kriging
from jkrig.kriging.predictor import COUNTED
from jkrig.kriging.reading import read_data
from jkrig.kriging.repeats import merge_repeats, without_repeats
from jkrig.kriging.system import Hyper, Sites, Targets, row_scale
from jkrig.kriging.trends import Trend, TrendChoice, all_terms, checked_trend, trend_of
from jkrig.kriging.validation import require_valid_kernel
from jkrig.numerics.precision import as_array, call_in_float64, is_traced, to_caller_precision
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats, Tabular


def condition(
    kernel: Kernel,
    X: Tabular,
    y: Tabular,
    *,
    trend: TrendChoice = "constant",
    noise: Tabular | None = None,
    variance: ArrayLike | None = None,
    restricted: bool = False,
    gradients: Tabular | None = None,
    mask: Tabular | None = None,
    doubt: ArrayLike | None = None,
) -> Model:
    """The model for a given kernel, with no search. Every JAX transformation accepts it.

    Args:
        kernel: One of `jkrig.kernels`, or your own.
        X: Inputs, as in `fit`.
        y: Outputs, as in `fit`.
        trend: "zero", "constant", "linear", "quadratic", a `Quadratic` or a function, as in `fit`;
            or a model's own `trend`.
        noise: One variance, or one for each row or output. It needs `variance`. A row whose noise
            is infinite is left out.
        variance: The process variance; by default its most likely value.
        restricted: Take that value from the restricted likelihood.
        gradients: As in `fit`.
        mask: True for the rows in use. The others may hold anything, such as NaN. The model is then
            a buffer of that size, which `add` fills in a `scan`.
        doubt: A factor on the variance of predictions, such as a fitted model's `doubt`.

    Returns:
        The model.

    Example:
        >>> model = jkrig.condition(jkrig.kernels.Gaussian([0.5]), [0.0, 0.5, 1.0], [1.0, 3.0, 2.0])
        >>> round(float(model.mean([0.5])), 6)
        3.0

    Source:
        Sacks, Welch, Mitchell and Wynn (1989), "Design and Analysis of Computer Experiments".
    """
    require_flag("restricted", restricted)
    labels, given = labels_of(X, y), _Given.of(kernel, X, y, noise, variance, gradients, mask)
    data, terms = given.data, _trend(trend, given.data, is_buffer=mask is not None)
    hyper, data, scaling = call_in_float64(
        _standardised, *given[:3], terms, is_merged=given.is_merged
    )
    parts = hyper, data, scaling, terms, UNFACTORISED, np.ones(data.y.shape[1])
    rows = None if mask is not None else given.rows if is_traced(data) else COUNTED
    factor = None if doubt is None else _positive("doubt", doubt) * np.ones(data.y.shape[1])
    model = Kriging(*parts, restricted, given.vector, labels, factor).factorised()
    require_valid_kernel(model)
    return Model(model, None, rows)


def log_likelihood(
    kernel: Kernel,
    X: Tabular,
    y: Tabular,
    *,
    trend: TrendChoice = "constant",
    noise: Tabular | None = None,
    variance: ArrayLike | None = None,
    restricted: bool = False,
    gradients: Tabular | None = None,
    mask: Tabular | None = None,
) -> Array:
    """ln p(y | X, kernel) at the best trend coefficients, summed over outputs.

    Without `variance` it is concentrated: −½ (n ln 2πσ² + ln|R| + n), σ² = eᵀR⁻¹e / n.

    Args:
        kernel: As in `condition`.
        X: Inputs, as in `fit`.
        y: Outputs, as in `fit`.
        trend: As in `condition`.
        noise: As in `condition`.
        variance: As in `condition`.
        restricted: Give the likelihood of the n − p contrasts that the trend leaves.
        gradients: As in `fit`.
        mask: As in `condition`.

    Returns:
        One number, differentiable in the kernel and the data.

    Example:
        >>> X, y = np.linspace(0, 1, 5), np.array([0.0, 0.8, 1.0, 0.3, -0.6])
        >>> slope = jax.grad(lambda s: jkrig.log_likelihood(jkrig.kernels.Matern52(s), X, y))(0.1)
        >>> bool(slope > 0)
        True

    Source:
        Harville (1974), "Bayesian Inference for Variance Components Using Only Error Contrasts".
    """
    require_flag("restricted", restricted)
    given = _Given.of(kernel, X, y, noise, variance, gradients, mask)
    options = {"restricted": restricted, "is_merged": given.is_merged}
    value = call_in_float64(_total, *given[:3], _trend(trend, given.data), **options)
    return to_caller_precision(value, kernel, X, y)


class _Given(NamedTuple):
    kernel: Kernel
    variance: Floats | None
    data: Data
    vector: bool
    rows: int  # So many of the rows are values.
    is_merged: bool  # If not, repeated rows have yet to be masked.

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        X: Tabular,
        y: Tabular,
        noise: Tabular | None,
        variance: ArrayLike | None,
        gradients: Tabular | None,
        mask: Tabular | None,
    ) -> "_Given":
        data, vector = read_data(X, y, noise, gradients, mask=mask)
        kernel = checked_kernel(kernel, data.X.shape[1], data.y.shape[1], labels_of(X, y))
        variance = None if variance is None else _positive("variance", variance)
        if noise is not None and variance is None:
            raise ValueError(
                "with `noise` the process variance has no closed form: give `variance` too"
            )
        rows = data.value_count
        if is_traced(data) or not data.mask.any():
            return cls(kernel, variance, data, vector, rows, is_merged=False)
        merged = merge_repeats(data.unpadded(), noisy=False)
        if mask is not None:  # A buffer keeps its size.
            return cls(kernel, variance, data, vector, rows, len(merged.X) == data.mask.sum())
        # Under a transformation the shapes are fixed anyway, and padding would only cost time.
        size = len(merged.X) if is_traced((kernel, variance)) else capacity_for(len(merged.X))
        return cls(kernel, variance, merged.padded(size), vector, int(merged.is_value.sum()), True)


def _positive(name: str, given: ArrayLike) -> Floats:
    if not is_traced(own := as_array(given)) and not np.all(np.asarray(own) > 0):
        raise ValueError(f"{name} must be positive, not {own}")
    return own


def _trend(choice: TrendChoice, data: Data, is_buffer: bool = False) -> Trend:
    choice = checked_trend(choice, data.X.shape[1])
    if is_buffer or choice in ("zero", "constant"):  # Later rows may tell a buffer's terms apart.
        return all_terms(choice, data.X.shape[1])
    if is_traced(data.X):
        return call_in_float64(_independent, data.X, choice=choice)
    X = np.asarray(data.X)
    return _independent(X if is_traced(data.mask) else X[data.mask > 0], choice=choice)


def _independent(X: Floats, *, choice: TrendChoice) -> Trend:
    points = Data(X, np.zeros((len(X), 1)), np.ones(len(X)))
    return trend_of(choice, points, Scaling.of(points))


def _standardised(
    kernel: Kernel, variance: Array | None, data: Data, trend: Trend, *, is_merged: bool
) -> tuple[Hyper, Data, Scaling]:
    data = data if is_merged else without_repeats(data, noisy=False)
    # An optimiser may have left the kernel's ranges, and a traced call cannot raise.
    data = with_fields(data, y=data.y + jnp.where(is_within_bounds(kernel), 0.0, jnp.nan))
    # No result depends on the scaling, so derivatives need not pass through it.
    scaling = trend.suiting(jax.lax.stop_gradient(Scaling.of(data)))
    groups = data.y.shape[1] if is_stacked(kernel) or variance is not None else 1
    kernel = rescaled(grouped_kernel(kernel, groups, data.X.shape[1]), 1 / scaling.scale)
    variance = None if variance is None else variance / scaling.y_scale**2
    return Hyper(kernel, jnp.zeros(groups), variance), data, scaling


def _total(
    kernel: Kernel,
    variance: Array | None,
    data: Data,
    trend: Trend,
    *,
    restricted: bool,
    is_merged: bool,
) -> Array:
    hyper, data, scaling = _standardised(kernel, variance, data, trend, is_merged=is_merged)
    sites = Sites.of(data, scaling)

    def one(hyper: Hyper, targets: Targets) -> Array:
        return group_log_likelihood(hyper, sites, trend, targets, restricted=restricted)[0]

    total = over_groups(one, hyper, Targets.grouped(data, scaling, len(hyper.nugget))).sum()
    freedom = system.degrees_of_freedom(sites, trend, restricted)
    if restricted:
        total += data.y.shape[1] * trend_volume(sites, trend) / 2
    # A derivative's unit is a value's over that of its input.
    steps = jnp.sum(data.mask[:, None] * jnp.log(row_scale(data, scaling) / scaling.y_scale))
    return total - freedom * jnp.log(scaling.y_scale).sum() - steps
