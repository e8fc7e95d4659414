"""The kriging model as users hold it."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.columns import by_name, numeric
from jkrig.kriging.data import capacity_for, merge_repeats, read_data
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.predictor import Predictor, checked_queries
from jkrig.kriging.validation import loo_errors
from jkrig.kriging.vecchia.posterior import NEIGHBOURS, Vecchia
from jkrig.numerics.precision import call_in_float64, is_traced, to_caller_precision
from jkrig.numerics.types import Tabular


class Model(Predictor[Kriging]):
    """A universal kriging model: an immutable pytree, made by `fit`, `condition` or `load`.

    Example:
        >>> X = np.linspace(0, 3, 12)
        >>> model = jkrig.fit(X, np.sin(X))
        >>> round(float(jax.grad(model.mean)(1.0)), 2)
        0.54

    Source:
        Sacks, Welch, Mitchell and Wynn (1989), "Design and Analysis of Computer Experiments".
    """

    def leave_one_out(self) -> tuple[Array, Array]:
        """Predict each row of `y` from the other rows, in closed form.

        The trend is estimated again; hyperparameters and process variance stay.

        Returns:
            The means and the variances, shaped as `y`. A variance includes its row's noise.
        """
        model = self._inner
        results = to_caller_precision(call_in_float64(type(model).leave_one_out, model))
        rows = slice(None) if is_traced(model.data.mask) else model.value_rows()
        mean, variance = (part[rows, 0] if model.vector else part[rows] for part in results)
        return mean, variance

    def add(
        self,
        X: Tabular,
        y: Tabular,
        *,
        noise: Tabular | None = None,
        gradients: Tabular | None = None,
    ) -> "Model":
        """Add rows, and keep the kernel. It runs outside `jit`.

        The trend and the process variance follow the new rows, and estimated noise keeps its share.

        Args:
            X: One point or several, as in `predict`.
            y: Their outputs.
            noise: Their variances, if the model has known noise.
            gradients: Their derivatives, if the model was fitted with some.

        Returns:
            A new model.
        """
        model = self._inner
        if (noise is None) != (model.data.noise is None):
            raise ValueError(
                "this model has known noise, so give `noise` for the new rows too"
                if noise is None
                else "this model was fitted without known noise, so leave `noise` out"
            )
        if gradients is not None and model.data.direction is None:
            raise ValueError("this model was fitted without gradients; fit again to use them")
        X, single = checked_queries(model, X)
        y = by_name("y", y, model.labels.outputs)
        if single:
            if hasattr(gradients, "keys"):
                gradients = by_name("gradients", gradients, model.labels.inputs)
            y = y.reshape(1) if model.vector and y.size == 1 else y.reshape(1, -1)
            gradients = (
                None if gradients is None else numeric("gradients", gradients).reshape(*y.shape, -1)
            )
        new, _ = read_data(X, y, noise, gradients, model.labels)
        old = model.data.unpadded()
        if new.y.shape[1] != old.y.shape[1]:
            raise ValueError(f"y has {new.y.shape[1]} outputs, but the model has {old.y.shape[1]}")
        if old.direction is not None and new.direction is None:
            new = replace(new, direction=np.zeros_like(new.X))
        if old.level is not None:
            new = replace(new, level=np.zeros(len(new.X), old.level.dtype))
        ignored = (old.X[0] == old.X).all(axis=0) & (old.X[0] != new.X).any(axis=0)
        idle = np.ravel((np.asarray(model.hyper.kernel.lengths) > 1e-4).any(axis=0))
        columns = [own for own, column in model.scaling.numeric.items() if idle[column]]
        ignored &= np.isin(np.arange(len(ignored)), columns)
        if ignored.any():
            raise ValueError(
                f"input column {np.argmax(ignored)} was constant, so the model has no length for "
                "it; fit again with the new rows"
            )
        try:
            data = merge_repeats(
                old.joined(new), noisy=bool(np.all(np.asarray(model.hyper.nugget)))
            )
        except ValueError as error:
            raise ValueError(f"{error}. The added rows count from {len(old.X)}") from None
        data = data.padded(capacity_for(len(data.X), model.shape[0]))
        return Model(model.factorised(data=data))

    @property
    def X(self) -> np.ndarray:
        """The training inputs, without repeated rows. A label is its place in `categories`."""
        return self._inner.X

    @property
    def y(self) -> np.ndarray:
        """The training outputs that go with `X`."""
        return self._inner.y[:, 0] if self._inner.vector else self._inner.y

    @property
    def method(self) -> str:
        """Either "exact", or "vecchia" if it predicts from each query's nearest rows."""
        return "vecchia" if isinstance(self._inner, Vecchia) else "exact"

    @property
    def kernel(self) -> Kernel:
        """The kernel in the inputs' units; with a leading axis if each output has its own.

        A category has one column in it for each label.
        """
        return to_caller_precision(call_in_float64(Kriging.user_kernel, self._inner))

    @property
    def variance(self) -> Array:
        """Each output's process variance."""
        return to_caller_precision(call_in_float64(scales_of, self._inner))[0]

    @property
    def noise(self) -> Array:
        """Each output's estimated noise variance; zero unless `fit` has estimated it."""
        return to_caller_precision(call_in_float64(scales_of, self._inner))[1]

    @property
    def jitter(self) -> Array:
        """What was added to the diagonal of each output's correlation matrix."""
        return to_caller_precision(call_in_float64(scales_of, self._inner))[2]

    def _summary(self) -> dict[str, object]:
        model = self._inner
        if is_traced(model) or np.ndim(model.inflation) != 1:
            return {"arrays": "traced or stacked"}
        errors = np.sqrt(np.mean(loo_errors(model)[0] ** 2, axis=0))
        approximate = {"method": f"vecchia: from {NEIGHBOURS} rows around each query"}
        return (
            outline(model)
            | (approximate if self.method == "vecchia" else {})
            | {
                "lengths": self.kernel.lengths,
                "leave-one-out RMSE": errors[0] if model.vector else errors,
                "trend terms": len(model.trend.terms()),
                "variance": self.variance,
                "noise": "known" if model.data.noise is not None else self.noise,
                "jitter": self.jitter,
            }
        )


def outline(model: Kriging) -> dict[str, object]:
    data = model.data.unpadded()
    cheap = {} if data.level is None else {"cheaper points": np.bincount(data.level)[1:].tolist()}
    return {
        "points": len(model.X),
        **cheap,
        "inputs": model.labels.inputs or model.shape[1],
        "outputs": model.labels.outputs or model.data.y.shape[1],
        "kernel": type(model.hyper.kernel).__name__,
    }


def scales_of(model: Kriging) -> tuple[Array, ...]:
    variance = model.output_variance
    jitter = jnp.broadcast_to(model.factors.jitter, variance.shape)
    scales = variance, variance * model.hyper.nugget, jitter
    return tuple(scale[0] if model.vector else scale for scale in scales)
