"""Pure functions of a kernel and data: `jit`, `vmap` and `grad` reach both."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging import system
from jkrig.kriging.columns import labels_of
from jkrig.kriging.data import Data, Frame, capacity_for, merge_repeats, read_data
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.likelihood import group_log_likelihood
from jkrig.kriging.model import Model, assemble
from jkrig.kriging.posterior import over_groups
from jkrig.kriging.precision import as_array, call_wide, hand_back, is_traced
from jkrig.kriging.system import Hyper, Sites, Targets
from jkrig.kriging.trends import Trend, TrendChoice, independent_terms, named_terms, require_rows


def condition(
    kernel: Kernel,
    X: Any,
    y: Any,
    *,
    trend: TrendChoice = "constant",
    noise: Any = None,
    variance: Any = None,
    restricted: bool = False,
) -> Model:
    """The model for a given kernel, with no search.

    The process `variance` takes its most likely value unless it is given, which it must be
    together with `noise`. Shapes and the other options are those of `fit`.

    >>> model = jkrig.condition(jkrig.kernels.Gaussian([0.5]), [0.0, 0.5, 1.0], [1.0, 3.0, 2.0])
    >>> round(float(model.mean([0.5])), 6)
    3.0
    """
    data, terms, vector = _prepare(kernel, X, y, trend, noise, variance)
    hyper, frame = call_wide(standardise, kernel, _optional(variance), data)
    inflation = np.ones(data.y.shape[1])
    return assemble(hyper, data, frame, terms, inflation, restricted, vector, labels_of(X, y))


def log_likelihood(
    kernel: Kernel,
    X: Any,
    y: Any,
    *,
    trend: TrendChoice = "constant",
    noise: Any = None,
    variance: Any = None,
    restricted: bool = False,
) -> Array:
    """ln p(y | X, kernel) at the best trend coefficients, summed over outputs.

    Without `variance` it is concentrated: −½ (n ln 2πσ² + ln|R| + n), σ² = eᵀR⁻¹e / n.
    `restricted` gives the likelihood of the n − p contrasts that the trend leaves.

    >>> X, y = np.linspace(0, 1, 5), np.array([0.0, 0.8, 1.0, 0.3, -0.6])
    >>> slope = jax.grad(lambda s: jkrig.log_likelihood(jkrig.kernels.Matern52(s), X, y))(0.1)
    >>> bool(slope > 0)
    True
    """
    data, terms, _ = _prepare(kernel, X, y, trend, noise, variance)
    value = call_wide(_total, kernel, _optional(variance), data, terms, restricted=restricted)
    return hand_back(value, kernel, X, y)


def _optional(values: Any) -> Any:
    return None if values is None else as_array(values)


def _prepare(
    kernel: Kernel, X: Any, y: Any, trend: TrendChoice, noise: Any, variance: Any
) -> tuple[Data, Trend, bool]:
    data, vector = read_data(X, y, noise)
    check_kernel(kernel, data.X.shape[1], data.y.shape[1])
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
        terms = independent_terms(terms, Frame.of(points).inputs(points.X, np))
    # Under a transformation the shapes are fixed anyway, and padding would only cost time.
    if not is_traced((kernel, data, variance)):
        data = data.padded(capacity_for(len(data.X)))
    return data, Trend.of(terms), vector


def check_kernel(kernel: Kernel, inputs: int, outputs: int) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be an object such as jkrig.kernels.Gaussian(lengths), not {kernel!r}"
        )
    shape = np.shape(kernel.lengths)
    if shape not in ((), (1,), (inputs,), (outputs, inputs)):
        raise ValueError(
            f"the kernel's lengths have shape {shape}, but the data need ({inputs},), "
            f"or ({outputs}, {inputs}) for one row for each output"
        )
    for name in kernel._parameters():
        value = getattr(kernel, name)
        low, high = kernel.bounds.get(name, (1e-300, np.inf))
        if not is_traced(value) and not np.all((low <= (v := np.asarray(value))) & (v <= high)):
            limits = f"from {low} to {high}" if name in kernel.bounds else "positive"
            raise ValueError(f"the kernel's {name} must be {limits}, not {value}")


def grouped_kernel(kernel: Kernel, groups: int, inputs: int, xp: Any = jnp) -> Kernel:
    """The kernel with a leading axis of groups on every hyperparameter."""
    stacked = xp.ndim(kernel.lengths) == 2

    def lead(leaf: Any) -> Any:
        shape = xp.shape(leaf)
        return xp.broadcast_to(leaf, (groups, *(shape[1:] if stacked else shape)))

    lengths = xp.broadcast_to(kernel.lengths, (groups, inputs))
    return jax.tree.map(lead, kernel)._replace(lengths=lengths)


def standardise(kernel: Kernel, variance: Array | None, data: Data) -> tuple[Hyper, Frame]:
    # No result depends on the frame, so derivatives need not pass through it.
    frame = jax.lax.stop_gradient(Frame.of(data))
    separate = kernel.lengths.ndim == 2 or variance is not None
    groups = data.y.shape[1] if separate else 1
    kernel = grouped_kernel(kernel, groups, data.X.shape[1])._rescaled(1 / frame.scale)
    variance = None if variance is None else variance / frame.y_scale**2
    return Hyper(kernel, jnp.zeros(groups), variance), frame


def _total(
    kernel: Kernel, variance: Array | None, data: Data, trend: Trend, *, restricted: bool
) -> Array:
    hyper, frame = standardise(kernel, variance, data)
    sites = Sites.of(data, frame)

    def one(hyper: Hyper, targets: Targets) -> Array:
        return group_log_likelihood(hyper, sites, trend, targets, restricted=restricted)

    total = over_groups(one, hyper, Targets.grouped(data, frame, len(hyper.nugget))).sum()
    freedom = system.degrees_of_freedom(sites, trend, restricted)
    return total - freedom * jnp.log(frame.y_scale).sum()
