"""The kriging model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging import linalg, posterior
from jkrig.kriging.columns import Labels, by_name
from jkrig.kriging.data import Data, Frame, capacity_for, merge_repeats, read_data
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.posterior import Factors, by_output, over_groups
from jkrig.kriging.precision import call_wide, hand_back, is_traced
from jkrig.kriging.predictor import Predictor
from jkrig.kriging.pytree import entry, static
from jkrig.kriging.system import Hyper, Sites, row_scale
from jkrig.kriging.trends import Trend


class Model(Predictor):
    """A universal kriging model: an immutable pytree, made by `fit`, `condition` or `load`."""

    _hyper: Hyper  # With a leading axis of groups: one for each output, or one for all
    _data: Data
    _frame: Frame
    _trend: Trend
    _factors: Factors
    _inflation: Array  # The factor on each output's variance, from calibration
    _restricted: bool = static()
    _vector: bool = static()
    _labels: Labels = static()

    @property
    def _shape(self) -> tuple[int, int]:
        return self._data.X.shape[-2:]

    @property
    def _layout(self) -> tuple[bool, Labels]:
        return self._vector, self._labels

    @property
    def _sites(self) -> Sites:
        return Sites.of(self._data, self._frame)

    @property
    def _output_variance(self) -> Array:
        """(outputs,): what multiplies a unit variance."""
        return self._factors.variance.reshape(-1) * self._inflation * self._frame.y_scale**2

    def _moments(self, X: Array, split: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """`split` holds ready factors of the correlations: (groups, rows, q) and (groups, rows)."""
        Z = self._frame.inputs(X)
        sites = self._sites
        basis = self._trend.basis(Z)

        def one(kernel: Kernel, factors: Factors, split: Any) -> tuple[Array, Array]:
            cross = sites.cross(kernel, Z) if split is None else split[0] * split[1][:, None]
            mean = factors.mean(cross, basis)
            return mean, jnp.broadcast_to(factors.unit_variance(cross, basis)[:, None], mean.shape)

        mean, unit = map(by_output, over_groups(one, self._hyper.kernel, self._factors, split))
        return self._frame.y_centre + self._frame.y_scale * mean, unit * self._output_variance

    def _unit_covariance(self, X: Array) -> Array:
        """(outputs, q, q), over each output's process variance."""
        Z = self._frame.inputs(X)
        sites = self._sites
        basis = self._trend.basis(Z)

        def one(kernel: Kernel, factors: Factors) -> Array:
            return factors.unit_covariance(kernel._matrix(Z, Z), sites.cross(kernel, Z), basis)

        grouped = over_groups(one, self._hyper.kernel, self._factors)
        return jnp.broadcast_to(grouped, (self._data.y.shape[1], len(X), len(X)))

    def _covariance(self, X: Array) -> Array:
        return jnp.moveaxis(self._unit_covariance(X), 0, -1) * self._output_variance

    def _draws(self, X: Array, key: Array, count: int) -> Array:
        unit = self._unit_covariance(X)
        roots, _ = jax.lax.map(linalg.cholesky, unit + 4 * linalg.EPSILON * jnp.eye(len(X)))
        normal = jax.random.normal(key, (count, len(X), len(unit)))
        spread = jnp.einsum("mqr,crm->cqm", roots, normal) * jnp.sqrt(self._output_variance)
        return self._moments(X)[0] + spread

    def leave_one_out(self) -> tuple[Array, Array]:
        """The mean and variance of each row of `y`, predicted from the other rows, in closed form.

        The trend is estimated again; hyperparameters and process variance stay. The variance
        includes the row's noise.
        """
        results = hand_back(call_wide(loo_moments, self))
        rows = slice(None) if is_traced(self._data.mask) else self._values()
        mean, variance = (part[rows, 0] if self._vector else part[rows] for part in results)
        return mean, variance

    def add(self, X: Any, y: Any, *, noise: Any = None, gradients: Any = None) -> "Model":
        """The model with more rows and the same hyperparameters. It runs outside `jit`."""
        if (noise is None) != (self._data.noise is None):
            raise ValueError("give `noise` for the new rows exactly if the model has known noise")
        if gradients is not None and self._data.direction is None:
            raise ValueError("this model was fitted without gradients; fit again to use them")
        X, single = self._queries(X)
        y = by_name("y", y, self._labels.outputs)
        if single:
            if hasattr(gradients, "keys"):
                gradients = by_name("gradients", gradients, self._labels.inputs)
            y = y.reshape(1) if self._vector and y.size == 1 else y.reshape(1, -1)
            gradients = None if gradients is None else np.reshape(gradients, (*y.shape, -1))
        new, _ = read_data(X, y, noise, gradients, self._labels)
        old = self._data.unpadded()
        if new.y.shape[1] != old.y.shape[1]:
            raise ValueError(f"y has {new.y.shape[1]} outputs, but the model has {old.y.shape[1]}")
        if old.direction is not None and new.direction is None:
            new = new._replace(direction=np.zeros_like(new.X))
        ignored = (old.X[0] == old.X).all(axis=0) & (old.X[0] != new.X).any(axis=0)
        if (ignored & (np.asarray(self._hyper.kernel.lengths) > 1e-4).any(axis=0)).any():
            raise ValueError(
                f"input column {np.argmax(ignored)} was constant, so the model has no length for "
                "it; fit again with the new rows"
            )
        data = merge_repeats(old.joined(new), noisy=bool(np.all(np.asarray(self._hyper.nugget))))
        return self._with(data.padded(capacity_for(len(data.X), self._shape[0])))

    def _with(self, data: Data) -> "Model":
        return self._rebuilt(self._hyper, data, self._frame)

    def _rebuilt(self, hyper: Hyper, data: Data, frame: Frame) -> "Model":
        settings = self._restricted, self._vector, self._labels
        return assemble(hyper, data, frame, self._trend, self._inflation, *settings)

    def _values(self) -> np.ndarray:
        return np.flatnonzero(jax.tree.map(np.asarray, self._data).is_value)

    @property
    def X(self) -> np.ndarray:
        """The training inputs, without repeated rows."""
        return np.asarray(self._data.X)[self._values()]

    @property
    def y(self) -> np.ndarray:
        """The training outputs that go with `X`."""
        y = np.asarray(self._data.y)[self._values()]
        return y[:, 0] if self._vector else y

    @property
    def kernel(self) -> Kernel:
        """The kernel in the inputs' units; with a leading axis if each output has its own."""
        return hand_back(call_wide(_kernel, self))

    @property
    def variance(self) -> Array:
        """Each output's process variance."""
        return hand_back(call_wide(_scales, self))[0]

    @property
    def noise(self) -> Array:
        """Each output's estimated noise variance; zero unless fitted with `noise="estimate"`."""
        return hand_back(call_wide(_scales, self))[1]

    @property
    def jitter(self) -> Array:
        """What was added to the diagonal of each output's correlation matrix."""
        return hand_back(call_wide(_scales, self))[2]

    def _summary(self) -> dict[str, Any]:
        if is_traced(self) or np.ndim(self._inflation) != 1:
            return {"arrays": "traced or stacked"}
        return {
            "points": len(self.X),
            "inputs": self._labels.inputs or self._shape[1],
            "outputs": self._labels.outputs or self._data.y.shape[1],
            "leave-one-out RMSE": np.sqrt(np.mean((self.y - self.leave_one_out()[0]) ** 2, axis=0)),
            "kernel": type(self._hyper.kernel).__name__,
            "lengths": self.kernel.lengths,
            "trend terms": len(self._trend.terms()),
            "variance": self.variance,
            "noise": "known" if self._data.noise is not None else self.noise,
            "jitter": self.jitter,
        }


def assemble(
    hyper: Hyper,
    data: Data,
    frame: Frame,
    trend: Trend,
    inflation: Any,
    restricted: bool,
    vector: bool,
    labels: Labels,
) -> Model:
    parts = call_wide(_factorised, hyper, data, frame, trend, inflation, restricted=restricted)
    return Model(*parts, restricted, vector, labels)


def _factorised(
    hyper: Hyper, data: Data, frame: Frame, trend: Trend, inflation: Array, *, restricted: bool
) -> tuple[Hyper, Data, Frame, Trend, Factors, Array]:
    # All parts come back as float64 JAX arrays, which a float32 `jit` leaves whole.
    factors = posterior.factorise(hyper, data, frame, trend, restricted=restricted)
    return hyper, data, frame, trend, factors, inflation


def loo_moments(model: Model) -> tuple[Array, Array]:
    """(padded rows, outputs) leave-one-out means and variances."""
    data = model._data
    grouped = over_groups(lambda factors: posterior.leave_one_out(factors, data), model._factors)
    error, variance = map(by_output, grouped)
    scale = row_scale(data, model._frame)
    return data.y - error * scale, variance * scale**2 * model._inflation


def _kernel(model: Model) -> Kernel:
    kernel = model._hyper.kernel._rescaled(model._frame.scale)
    return entry(kernel, 0) if len(kernel.lengths) == 1 else kernel


def _scales(model: Model) -> tuple[Array, ...]:
    variance = model._output_variance
    jitter = jnp.broadcast_to(model._factors.jitter, variance.shape)
    scales = variance, variance * model._hyper.nugget, jitter
    return tuple(scale[0] if model._vector else scale for scale in scales)
