"""This module conditions on data for a given kernel. `jit`, `vmap` and `grad` reach both."""

from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jkrig.common.names import require_flag
from jkrig.kriging import system
from jkrig.kriging.columns import labels_of
from jkrig.kriging.coregional import Coregional
from jkrig.kriging.correlations import rescaled
from jkrig.kriging.data import Data, Scaling, capacity_for, merge_repeats, read_data
from jkrig.kriging.factors import over_groups
from jkrig.kriging.kernels import Kernel, hyperparameters
from jkrig.kriging.likelihood import group_log_likelihood, trend_volume
from jkrig.kriging.model import Model
from jkrig.kriging.own_kernels import is_built_in, with_own_correlation
from jkrig.kriging.posterior import UNFACTORISED, Kriging
from jkrig.kriging.system import Hyper, Sites, Targets
from jkrig.kriging.trends import Trend, TrendChoice, are_independent, named_terms, require_rows
from jkrig.numerics.precision import as_array, call_in_float64, is_traced, to_caller_precision
from jkrig.numerics.pytree import entry, with_fields
from jkrig.numerics.types import Floats, Namespace, Tabular


def condition(
    kernel: Kernel,
    X: Tabular,
    y: Tabular,
    *,
    trend: TrendChoice = "constant",
    noise: Tabular | None = None,
    variance: ArrayLike | None = None,
    restricted: bool = False,
) -> Model:
    """The model for a given kernel, with no search. Every JAX transformation accepts it.

    Args:
        kernel: One of `jkrig.kernels`, or your own.
        X: Inputs, as in `fit`.
        y: Outputs, as in `fit`.
        trend: "constant", "linear", "quadratic" or a `Quadratic`.
        noise: One variance, or one for each row. It needs `variance`.
        variance: The process variance; by default its most likely value.
        restricted: Take that value from the restricted likelihood.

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
    kernel, data, terms, vector = _prepare(kernel, X, y, trend, noise, variance)
    hyper, scaling = call_in_float64(standardise, kernel, _optional(variance), data)
    parts = hyper, data, scaling, terms, UNFACTORISED, np.ones(data.y.shape[1])
    return Model(Kriging(*parts, restricted, vector, labels_of(X, y)).factorised())


def log_likelihood(
    kernel: Kernel,
    X: Tabular,
    y: Tabular,
    *,
    trend: TrendChoice = "constant",
    noise: Tabular | None = None,
    variance: ArrayLike | None = None,
    restricted: bool = False,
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
    kernel, data, terms, _ = _prepare(kernel, X, y, trend, noise, variance)
    value = call_in_float64(_total, kernel, _optional(variance), data, terms, restricted=restricted)
    return to_caller_precision(value, kernel, X, y)


def _optional(values: ArrayLike | None) -> Floats | None:
    return None if values is None else as_array(values)


def _prepare(
    kernel: Kernel,
    X: Tabular,
    y: Tabular,
    trend: TrendChoice,
    noise: Tabular | None,
    variance: ArrayLike | None,
) -> tuple[Kernel, Data, Trend, bool]:
    data, vector = read_data(X, y, noise)
    kernel = checked_kernel(kernel, data.X.shape[1], data.y.shape[1])
    if noise is not None and variance is None:
        raise ValueError(
            "with `noise` the process variance has no closed form: give `variance` too"
        )
    if variance is not None and not is_traced(variance) and not np.all(as_array(variance) > 0):
        raise ValueError(f"variance must be positive, not {variance}")
    terms = named_terms(trend, data.X.shape[1])
    if not is_traced(data):
        data = merge_repeats(data, noisy=False)
    require_rows(len(data.X), len(terms))
    if not is_traced(data.X):
        points = Data(np.asarray(data.X), np.zeros((len(data.X), 1)), data.mask)
        kept = are_independent(terms, Scaling.of(points).inputs(points.X, np))
        terms = list(compress(terms, kept))
    # Under a transformation the shapes are fixed anyway, and padding would only cost time.
    if not is_traced((kernel, data, variance)):
        data = data.padded(capacity_for(len(data.X)))
    return kernel, data, Trend.of(terms), vector


def checked_kernel(kernel: Kernel, inputs: int, outputs: int) -> Kernel:
    """Check the kernel, and prepare it for a model with these numbers of inputs and outputs."""
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be an object such as jkrig.kernels.Gaussian(lengths), not {kernel!r}"
        )
    if isinstance(kernel, Coregional):
        raise TypeError("this kernel ties several fidelities; give one of its `parts`")
    shape = np.shape(kernel.lengths)
    if shape not in ((), (1,), (inputs,), (outputs, inputs)):
        raise ValueError(
            f"the kernel's lengths have shape {shape}, but the data need ({inputs},), "
            f"or ({outputs}, {inputs}) for one row for each output"
        )
    for name, value in hyperparameters(kernel).items():
        low, high = kernel.bounds.get(name, (1e-300, np.inf))
        if not is_traced(value) and not np.all((low <= (v := np.asarray(value))) & (v <= high)):
            limits = f"from {low} to {high}" if name in kernel.bounds else "positive"
            raise ValueError(f"the kernel's {name} must be {limits}, not {value}")
    if is_built_in(kernel):
        return kernel
    zeros = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), kernel)
    return with_own_correlation(kernel, entry(grouped_kernel(zeros, outputs, inputs, np), 0))


def grouped_kernel(kernel: Kernel, groups: int, inputs: int, xp: Namespace = jnp) -> Kernel:
    """Give the kernel with a leading axis of output groups on every hyperparameter."""
    stacked = xp.ndim(kernel.lengths) == 2

    def lead(leaf: Floats) -> Floats:
        shape = xp.shape(leaf)
        return xp.broadcast_to(leaf, (groups, *(shape[1:] if stacked else shape)))

    lengths = xp.broadcast_to(kernel.lengths, (groups, inputs))
    return with_fields(jax.tree.map(lead, kernel), lengths=lengths)


def standardise(kernel: Kernel, variance: Array | None, data: Data) -> tuple[Hyper, Scaling]:
    # No result depends on the scaling, so derivatives need not pass through it.
    scaling = jax.lax.stop_gradient(Scaling.of(data))
    separate = kernel.lengths.ndim == 2 or variance is not None
    groups = data.y.shape[1] if separate else 1
    kernel = rescaled(grouped_kernel(kernel, groups, data.X.shape[1]), 1 / scaling.scale)
    variance = None if variance is None else variance / scaling.y_scale**2
    return Hyper(kernel, jnp.zeros(groups), variance), scaling


def _total(
    kernel: Kernel, variance: Array | None, data: Data, trend: Trend, *, restricted: bool
) -> Array:
    hyper, scaling = standardise(kernel, variance, data)
    sites = Sites.of(data, scaling)

    def one(hyper: Hyper, targets: Targets) -> Array:
        return group_log_likelihood(hyper, sites, trend, targets, restricted=restricted)[0]

    total = over_groups(one, hyper, Targets.grouped(data, scaling, len(hyper.nugget))).sum()
    freedom = system.degrees_of_freedom(sites, trend, restricted)
    if restricted:
        total += data.y.shape[1] * trend_volume(sites, trend) / 2
    return total - freedom * jnp.log(scaling.y_scale).sum()
