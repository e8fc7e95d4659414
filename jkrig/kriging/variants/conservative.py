"""This module gives conservative surrogates and sample importance (Zhao et al. 2011).

Both are in closed form. Leaving a sample out keeps the correlation's parameters, and estimates the
trend and the process variance again.
"""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy.special import ndtri

from jkrig.common.facade import inner
from jkrig.kriging.factors import Factors, by_output, deviation_of, over_groups
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.model import Model, arrangement_of
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.predictor import table_in
from jkrig.kriging.queries import checked_queries
from jkrig.kriging.reduced.basis import Basis
from jkrig.kriging.reduced.model import ReducedModel, latent_of, reduced_of
from jkrig.kriging.reduced.posterior import Reduced
from jkrig.kriging.system import LEAST_VARIANCE, Targets
from jkrig.kriging.table import from_modelled, with_even_noise
from jkrig.kriging.variants.ensemble import Ensemble, KrigingMixture, member_of, mixed
from jkrig.numerics.linalg import join_blocks
from jkrig.numerics.precision import call_in_float64, to_caller_precision, without_shortcuts
from jkrig.numerics.pytree import Pytree, entry
from jkrig.numerics.tiles import tile_size, tiled
from jkrig.numerics.types import Floats, Tabular

CONSERVATIVE_METHODS = ("weighted", "bound", "margin")

Fitted = Kriging | KrigingMixture


def _leave_one_out(model: Kriging) -> tuple[Array, Array, Array, Array]:
    """Give the AICc of all rows, and three arrays with an entry for each row that is left out.

    They are the AICc without the row, the process variance without it over that with it, and the
    row's precision P_ii.
    """
    data, scaling = model.data, model.scaling
    n, k = data.mask.sum(), data.X.shape[1]

    def one(factors: Factors, targets: Targets) -> tuple[Array, ...]:
        W = join_blocks(factors.whitener)
        shape = factors.weights.shape
        inverse = jnp.sum(W**2, axis=0)[:, None]
        precision = jnp.maximum(inverse - jnp.sum(factors.projector**2, axis=0)[:, None], 1e-12)
        residual = targets.Y - model.sites.basis(model.trend) @ factors.coefficients
        squares = jnp.sum((W @ residual) ** 2, axis=0) + LEAST_VARIANCE
        without = jnp.maximum(squares - factors.weights**2 / precision, 1e-12 * squares)
        volume = -2 * jnp.sum(jnp.log(jnp.diag(W)))
        parts = squares, volume, without, volume + jnp.log(inverse), precision
        return tuple(jnp.broadcast_to(part, shape) for part in parts)

    def criterion(squares: Array, volume: Array, rows: Array) -> Array:
        variance = squares / rows * scaling.y_scale**2
        # The floor keeps this finite with few rows.
        correction = 2 * k * (k + 1) / jnp.maximum(rows - k - 1, 1)
        return 2 * k + rows * (jnp.log(2 * jnp.pi * variance) + 1) + volume + correction

    targets = Targets.grouped(data, scaling, len(model.hyper.nugget))
    squares, volume, without, volumes, precision = map(
        by_output, over_groups(one, model.factors, targets)
    )
    freedom = n - model.restricted * model.trend.mask.sum()
    ratio = without / squares * freedom / jnp.maximum(freedom - 1, 1)
    return criterion(squares, volume, n)[0], criterion(without, volumes, n - 1), ratio, precision


def _over_draws(function: Callable[..., PyTree], model: Fitted, *arrays: Array) -> PyTree:
    """Map over a mixture's draws and the leading axis of `arrays`. One model is a single draw."""
    if isinstance(model, KrigingMixture):
        return jax.lax.map(lambda own: function(*own), (model.members, *arrays))
    return jax.tree.map(lambda leaf: leaf[None], function(model, *entry(arrays, 0)))


def _importance(model: Fitted) -> tuple[Array, Array]:
    whole, without = (part.mean(axis=0) for part in _over_draws(_leave_one_out, model)[:2])
    return whole, jnp.abs(whole - without) / jnp.maximum(jnp.abs(whole), 1e-12)


def _checked(model: Model | Ensemble, *, plain: bool = True) -> Fitted:
    model = latent_of(model)
    own = member_of(model).exact()
    own = with_even_noise(own, table_in(model)) if plain and isinstance(model, Model) else own
    if plain and (own.data.direction is not None or own.hyper.variance is not None):
        raise ValueError("this needs a model without gradients, known noise or a given variance")
    return inner(model) if isinstance(model, Ensemble) else own


def aicc(model: Model | Ensemble) -> Array:
    """The corrected Akaike criterion, with k the number of inputs.

    Args:
        model: One without gradients, known noise or a given variance.

    Returns:
        One number for each output, or component; the smaller the better. An ensemble's is its
        draws' mean.

    Example:
        >>> X = np.linspace(0, 1, 7)
        >>> bool(jkrig.aicc(jkrig.fit(X, np.sin(3 * X))) < jkrig.aicc(jkrig.fit(X, np.sin(9 * X))))
        True

    Source:
        Zhao, Choi, Lee, Lamb and Gorsich (2011), "Conservative Surrogate Model Using Weighted
        Kriging Variance for Sampling-Based RBDO", Eqs. 13 and 14.
    """
    own = _checked(model)
    value = to_caller_precision(call_in_float64(_importance, own))[0]
    if table := table_in(model):  # Densities of an output and of its logarithm are then comparable.
        value += 2 * np.abs(np.asarray(table.signs)) * member_of(model).y.sum(axis=0)
    return value[0] if own.vector else value


def sample_importance(model: Model | Ensemble) -> Array:
    """The relative change in `aicc` when each row is left out.

    Args:
        model: As in `aicc`.

    Returns:
        An array shaped as `model.y`, or with a column for each component.

    Example:
        >>> X = np.linspace(0, 1, 7)
        >>> jkrig.sample_importance(jkrig.fit(X, np.sin(9 * X))).shape
        (7,)

    Source:
        Zhao, Choi, Lee, Lamb and Gorsich (2011), "Conservative Surrogate Model Using Weighted
        Kriging Variance for Sampling-Based RBDO", Eq. 18.
    """
    own = _checked(model)
    _, padded = to_caller_precision(call_in_float64(_importance, own))
    values = padded[member_of(latent_of(model)).value_rows()]
    if rows := arrangement_of(model):
        values = cast(Array, rows.in_order(values, np.zeros(rows.y.shape)))
    return values[:, 0] if own.vector else values


class Conservative(Pytree):
    """A surrogate that errs on one side, made by `conservative`.

    Example:
        >>> X = np.linspace(0, 1, 7)
        >>> jkrig.conservative(jkrig.fit(X, np.sin(9 * X)))(X).shape
        (7,)

    Source:
        Zhao, Choi, Lee, Lamb and Gorsich (2011), "Conservative Surrogate Model Using Weighted
        Kriging Variance for Sampling-Based RBDO".
    """

    _model: Fitted
    _basis: Basis | None
    _signs: Floats | None  # As in `Table`
    _shift: Array  # (outputs,): the constant margin
    _deviations: Array
    _variance_weight: Array  # (draws, outputs): the factor on the model's variance
    _row_weights: Array  # (draws, rows, outputs): the factors on the squared kriging weights
    _weighted: bool = eqx.field(static=True)

    def __call__(self, X: Tabular) -> Array:
        """Predict cautiously.

        Args:
            X: As in `Model.predict`.

        Returns:
            An array shaped as `Model.mean`.
        """
        queries, single = checked_queries(self._model, X)
        with without_shortcuts():
            values = call_in_float64(Conservative._evaluate, self, queries, single=single)
        return to_caller_precision(values, X)

    def _evaluate(self, X: Array, *, single: bool) -> Array:
        values = tiled(self._tile, X, tile_size(self._model.shape[0]))
        values = values[:, 0] if self._model.vector else values
        return values[0] if single else values

    def _tile(self, X: Array) -> Array:
        def moments(model: Kriging, weight: Array, row_weights: Array) -> tuple[Array, Array]:
            mean, variance = model.moments(X)
            added = _added_variance(model, X, row_weights) if self._weighted else 0.0
            return mean, weight * variance + added

        weights = self._variance_weight, self._row_weights
        mean, variance = mixed(*_over_draws(moments, self._model, *weights))
        if self._basis:
            mean, variance = self._basis.moments(mean, variance)
        bound = mean + self._shift + self._deviations * deviation_of(variance)
        return bound if self._signs is None else from_modelled(bound, self._signs)


def _added_variance(model: Kriging, X: Array, row_weights: Array) -> Array:
    """Give the weighted sum of the variances that leaving out each row would add.

    Without row i the variance grows by that row's kriging weight squared over P_ii.
    """
    Z, sites = model.scaling.inputs(X), model.sites

    def one(kernel: Kernel, factors: Factors) -> Array:
        return factors.row_weights(sites.cross(kernel, Z), model.basis(Z)) ** 2

    return jnp.sum(over_groups(one, model.hyper.kernel, model.factors).T * row_weights, axis=1)


def _parts(
    model: Fitted,
    whole: Reduced | None,
    level: float,
    deviations: float,
    sign: Array,
    *,
    method: str,
) -> tuple:
    every = _over_draws(lambda own: own.data, model)
    data, rows = entry(every, 0), jnp.zeros(every.y.shape)
    zero, real = jnp.zeros(()), data.mask[:, None]
    if method == "bound":
        return zero, sign * deviations, rows[:, 0] + 1, rows
    if method == "margin":
        if whole:
            errors = whole.y - whole.leave_one_out()[0]
        else:
            errors = jnp.where(real > 0, data.y - model.leave_one_out()[0], jnp.nan)
        shift = sign * jnp.maximum(jnp.nanquantile(sign * errors, level, axis=0), 0)
        return shift, 0 * sign, rows[:, 0], rows
    _, _, ratio, precision = _over_draws(_leave_one_out, model)
    importance = _importance(model)[1] * real
    # Eq. 20 divides by the importance, so one near zero would take all the weight.
    floor = 0.1 * importance.sum(axis=0) / real.sum() + 1e-300
    weights = real * floor / jnp.maximum(importance, floor)
    weights = ratio * weights / weights.sum(axis=0)
    rows = weights / precision * _over_draws(lambda own: own.prediction_variance, model)[:, None]
    return zero, sign * deviations, weights.sum(axis=1), rows


def conservative(
    model: Model | Ensemble, *, method: str = "weighted", level: float = 0.9, side: str = "above"
) -> Conservative:
    """A differentiable surrogate that stays on one side of the truth.

    Args:
        model: A fitted model, or an ensemble, whose variances include the scatter of its draws.
        method: "bound" adds Φ⁻¹(level) prediction deviations (Eq. 15). "margin" adds that quantile
            of the leave-one-out errors (Eq. 17). "weighted" uses the leave-one-out variances,
            averaged by inverse importance (Eqs. 18–21), which do not vanish at the samples.
        level: The probability of being on that side.
        side: "above" or "below".

    Returns:
        A function of queries, which is called as `model.mean` is.

    Example:
        >>> X = np.linspace(0, 1, 7)
        >>> model = jkrig.fit(X, np.sin(9 * X))
        >>> bool(jkrig.conservative(model)([0.5]) > model.mean([0.5]))
        True

    Source:
        Zhao, Choi, Lee, Lamb and Gorsich (2011), "Conservative Surrogate Model Using Weighted
        Kriging Variance for Sampling-Based RBDO".
    """
    if method not in CONSERVATIVE_METHODS or side not in ("above", "below"):
        raise ValueError(
            f"method must be one of {CONSERVATIVE_METHODS}, and side 'above' or 'below'"
        )
    if not 0.5 <= level < 1:
        raise ValueError(f"level must be at least 0.5 and below 1, not {level}")
    signs = table.signs if (table := table_in(model)) else None
    # A negative output rises as its logarithm falls.
    sign = np.where(signs is not None and np.asarray(signs) < 0, -1.0, 1.0)
    numbers = np.array(level), np.array(ndtri(level)), sign if side == "above" else -sign
    own = _checked(model, plain=method != "bound")
    whole = reduced_of(model) if isinstance(model, ReducedModel) else None
    parts = call_in_float64(_parts, own, whole, *numbers, method=method)
    return Conservative(own, whole.basis if whole else None, signs, *parts, method == "weighted")  # type: ignore[call-arg]
