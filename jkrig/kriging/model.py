"""This module defines `Model`, the kriging model that users hold."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.common.facade import inner
from jkrig.kriging.adding import with_rows
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.predictor import Predictor, table_in
from jkrig.kriging.table import Arrangement, Table, mean_noise, row_noise, user_moments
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
        return leave_one_out_of(self, self._inner)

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
        An output that changes its sign is no longer modelled by its logarithm.

        Args:
            X: One point or several, as in `predict`.
            y: Their outputs.
            noise: Their variances, if the model was given those of its rows.
            gradients: Their derivatives, if the model was fitted with some.

        Returns:
            A new model.
        """
        return Model(*with_rows(self._inner, self._table, X, y, noise, gradients))

    @property
    def X(self) -> np.ndarray:
        """The training inputs, without repeated rows. A label is its place in `categories`."""
        own = arrangement_of(self)
        return own.in_order(self._inner.X, own.X) if own else self._inner.X

    @property
    def y(self) -> np.ndarray:
        """The training outputs that go with `X`."""
        model, table = self._inner, self._table
        y = np.asarray(table.y)[model.value_rows()] if table else model.y
        y = own.in_order(y, own.y) if (own := arrangement_of(self)) else y
        return y[:, 0] if model.vector else y

    @property
    def method(self) -> str:
        """The method: "exact", "vecchia" (a query's nearest rows) or "subset" (only some rows)."""
        if (own := arrangement_of(self)) and len(own.X):
            return "subset"
        return "vecchia" if isinstance(self._inner, Vecchia) else "exact"

    @property
    def logs(self) -> dict[str, list[str | int]]:
        """The "inputs" and "outputs" that are modelled by their logarithms, by name or column."""
        model = self._inner
        signs = np.asarray(self._table.signs) if self._table else np.zeros(0)
        marks = {"inputs": np.asarray(model.scaling.warp)[1], "outputs": signs}
        return {
            side: [names[place] if names else place for place in np.flatnonzero(own).tolist()]
            for (side, own), names in zip(marks.items(), model.labels[:2], strict=True)
        }

    @property
    def parts(self) -> tuple["Model", ...]:
        """The models that this one is made of, or else this model alone.

        Outputs that are missing in different rows have a part each. So have the full simulator and
        a cheaper one that serves it as an input.
        """
        return (self,)

    @property
    def kernel(self) -> Kernel:
        """The kernel in the inputs' units; with a leading axis if each output has its own.

        A category has one column in it for each label, and the inputs in `logs` count by their
        logarithms.
        """
        return to_caller_precision(call_in_float64(Kriging.user_kernel, self._inner))

    @property
    def variance(self) -> Array:
        """Each output's process variance; for one in `logs`, that of its logarithm."""
        return to_caller_precision(call_in_float64(scales_of, self._inner))[0]

    @property
    def noise(self) -> Array:
        """Each output's noise variance as `fit` has found it, averaged over the rows."""
        if self._table:
            return to_caller_precision(call_in_float64(noise_of, self._inner, self._table))
        return to_caller_precision(call_in_float64(scales_of, self._inner))[1]

    @property
    def jitter(self) -> Array:
        """The jitter that was added to the diagonal of each output's correlation matrix."""
        return to_caller_precision(call_in_float64(scales_of, self._inner))[2]

    def _summary(self) -> dict[str, object]:
        model = self._inner
        if is_traced(model) or np.ndim(model.inflation) != 1:
            return {"arrays": "traced or stacked"}
        y, mean, _ = judged(self)
        errors = np.sqrt(np.mean((y - mean) ** 2, axis=0))
        approximate = {
            "vecchia": {"method": f"vecchia: from {NEIGHBOURS} rows around each query"},
            "subset": {"method": f"subset: from {len(model.X):,} of the rows"},
        }
        varies = bool(self._table and self._table.scatter)
        return (
            outline(model)
            | {"points": len(self.X)}
            | approximate.get(self.method, {})
            | {f"logarithms of {side}": own for side, own in self.logs.items() if own}
            | {
                "lengths": self.kernel.lengths,
                "leave-one-out RMSE": errors[0] if model.vector else errors,
                "trend terms": len(model.trend.terms()),
                "variance": self.variance,
                "noise, which varies" if varies else "noise": (
                    self.noise if varies or model.data.noise is None else "known"
                ),
                "jitter": self.jitter,
            }
        )


def judged(model: Predictor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give (rows, outputs) values, and their leave-one-out means and variances, on the host.

    A model of very many rows gives only a sample of them. NaN marks a missing value.
    """
    own, table = inner(model), table_in(model)
    if not hasattr(own, "judged_rows"):
        whole = cast(Model, model)
        y, mean, variance = np.reshape((whole.y, *whole.leave_one_out()), (3, len(whole.y), -1))
        return y, mean, variance
    rows, (errors, variance) = own.judged_rows(), loo_errors(own)
    values = np.asarray(own.data.y if isinstance(own, Kriging) else own.y)[rows]
    if table is None:
        return values, values - errors, variance
    noise = row_noise(cast(Kriging, own))[rows]
    moments = user_moments(values - errors, variance, noise, np.asarray(table.signs), np)
    return np.asarray(table.y)[rows], *jax.device_get(moments)


def leave_one_out_of(model: Predictor, member: Kriging) -> tuple[Array, Array]:
    """Give the leave-one-out moments of a model or an ensemble, whose rows `member` holds."""
    table = table_in(model)
    scales = table and (row_noise(member), table.signs)
    results = to_caller_precision(call_in_float64(_left_out, inner(model), scales))
    rows = slice(None) if is_traced(member.data.mask) else member.value_rows()
    mean, variance = (part[rows, 0] if member.vector else part[rows] for part in results)
    if (own := arrangement_of(model)) is None:
        return mean, variance
    centre, spread = model.predict(own.X)
    pairs = (mean, centre), (variance, spread + model.noise_at(own.X))
    return cast(tuple[Array, Array], tuple(own.in_order(*pair) for pair in pairs))


def arrangement_of(model: Predictor) -> Arrangement | None:
    return table.arrangement if (table := table_in(model)) else None


def _left_out(model: Kriging, scales: tuple[Array, Array] | None) -> tuple[Array, Array]:
    moments = model.leave_one_out()
    return moments if scales is None else user_moments(*moments, *scales)


def noise_of(model: Kriging, table: Table) -> Array:
    return mean_noise(model, table)[0 if model.vector else slice(None)]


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
