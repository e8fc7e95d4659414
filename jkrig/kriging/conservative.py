"""Conservative surrogates and sample importance (Zhao et al. 2011), all in closed form.

Leaving a sample out keeps the correlation's parameters, and estimates the trend and the process
variance again.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jkrig.kriging.linalg import join_blocks
from jkrig.kriging.model import Model, loo_moments
from jkrig.kriging.posterior import Factors, by_output, deviation_of, over_groups
from jkrig.kriging.precision import call_wide, hand_back
from jkrig.kriging.pytree import Pytree, static
from jkrig.kriging.system import Targets
from jkrig.kriging.tiles import tile_size, tiled

METHODS = ("weighted", "bound", "margin")


def _leave_one_out(model: Model) -> tuple[Array, Array, Array, Array]:
    """AICc of all rows; and for each row left out, AICc, process variance and precision."""
    data, frame = model._data, model._frame
    n, k = data.mask.sum(), data.X.shape[1]

    def one(factors: Factors, targets: Targets) -> tuple[Array, ...]:
        W = join_blocks(factors.whitener)
        shape = factors.weights.shape
        inverse = jnp.sum(W**2, axis=0)[:, None]
        precision = jnp.maximum(inverse - jnp.sum(factors.projector**2, axis=0)[:, None], 1e-12)
        residual = targets.Y - model._sites.observe(model._trend.basis) @ factors.coefficients
        squares = jnp.sum((W @ residual) ** 2, axis=0) + 1e-24
        without = jnp.maximum(squares - factors.weights**2 / precision, 1e-12 * squares)
        volume = -2 * jnp.sum(jnp.log(jnp.diag(W)))
        parts = squares, volume, without, volume + jnp.log(inverse), precision
        return tuple(jnp.broadcast_to(part, shape) for part in parts)

    def criterion(squares: Array, volume: Array, rows: Array) -> Array:
        variance = squares / rows * frame.y_scale**2
        correction = 2 * k * (k + 1) / jnp.maximum(rows - k - 1, 1)  # Finite with few rows too
        return 2 * k + rows * (jnp.log(2 * jnp.pi * variance) + 1) + volume + correction

    targets = Targets.grouped(data, frame, len(model._hyper.nugget))
    squares, volume, without, volumes, precision = map(
        by_output, over_groups(one, model._factors, targets)
    )
    freedom = n - model._restricted * model._trend.mask.sum()
    ratio = without / squares * freedom / jnp.maximum(freedom - 1, 1)
    return criterion(squares, volume, n)[0], criterion(without, volumes, n - 1), ratio, precision


def _importance(model: Model) -> tuple[Array, Array]:
    whole, without, _, _ = _leave_one_out(model)
    return whole, jnp.abs(whole - without) / jnp.maximum(jnp.abs(whole), 1e-12)


def _checked(model: Model) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"this needs a jkrig.Model, not {type(model).__name__}")
    if model._data.direction is not None or model._hyper.variance is not None:
        raise ValueError("this needs a model without gradients, known noise or a given variance")
    return model


def aicc(model: Model) -> Array:
    """The corrected Akaike criterion of each output, with k the number of inputs (Eqs. 13, 14)."""
    value = hand_back(call_wide(_importance, _checked(model)))[0]
    return value[0] if model._vector else value


def sample_importance(model: Model) -> Array:
    """The relative change in `aicc` when each row of `model.X` is left out (Eq. 18)."""
    values = hand_back(call_wide(_importance, _checked(model)))[1][model._values()]
    return values[:, 0] if model._vector else values


class Conservative(Pytree):
    """A surrogate that errs on one side, made by `conservative`. Call it as `Model.mean`."""

    _model: Model
    _shift: Array  # (outputs,): the constant margin
    _deviations: Array
    _variance_weight: Array  # The factor on the model's variance
    _row_weights: Array  # (rows, outputs): the factors on the squared kriging weights
    _weighted: bool = static()

    def __call__(self, X: Any) -> Array:
        """The cautious prediction at `X`, shaped as `Model.mean`."""
        queries, single = self._model._queries(X)
        return hand_back(call_wide(_evaluate, self, queries, single=single), X)

    def _tile(self, X: Array) -> Array:
        model = self._model
        mean, variance = model._moments(X)
        variance *= self._variance_weight
        if self._weighted:
            # Without row i the variance grows by that row's kriging weight squared over P_ii.
            Z = model._frame.inputs(X)
            sites = model._sites

            def one(kernel: Any, factors: Factors) -> Array:
                return factors.row_weights(sites.cross(kernel, Z), model._trend.basis(Z)) ** 2

            squares = over_groups(one, model._hyper.kernel, model._factors)
            variance += jnp.sum(squares.T * self._row_weights, axis=1)
        return mean + self._shift + self._deviations * deviation_of(variance)


def _evaluate(surrogate: Conservative, X: Array, *, single: bool) -> Array:
    values = tiled(surrogate._tile, X, tile_size(surrogate._model._shape[0]))
    values = values[:, 0] if surrogate._model._vector else values
    return values[0] if single else values


def _parts(model: Model, level: float, deviations: float, sign: float, *, method: str) -> tuple:
    data = model._data
    zero = jnp.zeros(data.y.shape[1])
    rows = jnp.zeros(data.y.shape)
    if method == "bound":
        return zero, sign * deviations, zero + 1, rows
    if method == "margin":
        errors = jnp.where(data.mask[:, None] > 0, sign * (data.y - loo_moments(model)[0]), jnp.nan)
        return sign * jnp.maximum(jnp.nanquantile(errors, level, axis=0), 0), 0 * sign, zero, rows
    _, _, ratio, precision = _leave_one_out(model)
    importance = _importance(model)[1] * data.mask[:, None]
    # Eq. 20 divides by the importance, so one near zero would take all the weight.
    floor = 0.1 * importance.sum(axis=0) / data.mask.sum() + 1e-300
    weights = data.mask[:, None] * floor / jnp.maximum(importance, floor)
    weights = ratio * weights / weights.sum(axis=0)
    rows = weights / precision * model._output_variance
    return zero, sign * deviations, weights.sum(axis=0), rows


def conservative(
    model: Model, *, method: str = "weighted", level: float = 0.9, side: str = "above"
) -> Conservative:
    """A differentiable surrogate that stays `side` ("above" or "below") the truth at `level`.

    "bound" adds Φ⁻¹(level) prediction deviations (Eq. 15). "margin" adds that quantile of the
    leave-one-out errors (Eq. 17). "weighted" uses the leave-one-out variances, averaged by inverse
    importance (Eqs. 18–21), which do not vanish at the samples.

    >>> X = np.linspace(0, 1, 7)
    >>> model = jkrig.fit(X, np.sin(9 * X))
    >>> bool(jkrig.conservative(model)([0.5]) > model.mean([0.5]))
    True
    """
    if method not in METHODS or side not in ("above", "below"):
        raise ValueError(f"method must be one of {METHODS}, and side 'above' or 'below'")
    if not 0.5 <= level < 1:
        raise ValueError(f"level must be at least 0.5 and below 1, not {level}")
    numbers = np.array([level, ndtri(level), 1.0 if side == "above" else -1.0])
    model = model if method == "bound" else _checked(model)
    parts = call_wide(_parts, model, *numbers, method=method)
    return Conservative(model, *parts, method == "weighted")  # type: ignore[call-arg]
