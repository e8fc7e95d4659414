"""This module defines `Model`, the kriging model that users hold."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.common.facade import inner
from jkrig.kriging.adding import new_rows, with_rows
from jkrig.kriging.buffer import rows_in_use, with_spare_rows, with_traced_rows
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.kernels import is_general
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.predictor import Predictor, rows_in, table_in
from jkrig.kriging.table import Arrangement, Table, mean_noise, row_noise, user_moments
from jkrig.kriging.trends import TrendChoice
from jkrig.kriging.validation import loo_errors
from jkrig.kriging.vecchia.posterior import NEIGHBOURS, Vecchia
from jkrig.numerics.precision import (
    as_given,
    call_in_float64,
    from_device,
    is_concrete,
    is_traced,
    require_host,
    to_caller_precision,
)
from jkrig.numerics.pytree import with_fields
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
        """Add rows, and keep the kernel.

        The trend and the process variance follow the new rows, and estimated noise keeps its share.
        An output that changes its sign is no longer modelled by its logarithm. In a
        `scan` the model must be a buffer, from `reserve` or a `mask`. Where a traced call cannot
        raise, as when that is full, the model predicts NaN.

        Args:
            X: One point or several, as in `predict`.
            y: Their outputs.
            noise: Their variances, if the model was given those of its rows.
            gradients: Their derivatives, if the model was fitted with some.

        Returns:
            A new model.
        """
        (model, table), rows = self._contents, self._rows
        given = new_rows(model, table, X, y, noise, gradients)
        if is_concrete((model, given)):
            grown = Model(*with_rows(model, table, given))
            if rows is not None:
                return grown
            return grown._buffer(max(model.shape[0], len(inner(grown).data.unpadded().X)))
        self._require_exact("a traced `add`")
        spare = 0 if rows is None else len(given.X)
        parts = call_in_float64(with_traced_rows, model, table, given, spare=spare)
        return Model(*parts, None if rows is None else rows + given.value_count)

    def reserve(self, rows: int) -> "Model":
        """Give the model as a buffer, whose type stays the same as `add` fills it in a `scan`.

        Args:
            rows: How many more it must be able to take. Each derivative takes a row too.

        Returns:
            A model that predicts the same. Under a transformation its `X`, `y` and `leave_one_out`
            have all the buffer's rows, with NaN in those that are unused.
        """
        if not isinstance(rows, int | np.integer) or rows < 0:
            raise ValueError(f"rows must be a whole number, not negative; got {rows!r}")
        self._require_exact("`reserve`")
        mask = self._inner.data.mask
        return self._buffer(
            int(rows + (len(mask) if is_traced(mask) else np.sum(np.asarray(mask))))
        )

    def _buffer(self, capacity: int) -> "Model":
        model, table = self._contents
        if not is_traced(model):  # The padding may be longer than the buffer.
            data = from_device(model.data)
            table = table and with_fields(table, y=np.asarray(table.y)[data.mask > 0])
            model = with_fields(model, data=data.unpadded())
        spare = capacity - model.shape[0]
        return Model(*call_in_float64(with_spare_rows, model, table, spare=spare), None)

    def _require_exact(self, what: str) -> None:
        if isinstance(self._inner, Vecchia):
            raise TypeError(f"{what} needs an exact model, since neighbours are found on the host")

    @property
    def X(self) -> np.ndarray:
        """The training inputs, without repeated rows. A label is its place in `categories`."""
        X, own = _in_use(self, self._inner, self._inner.data.X), arrangement_of(self)
        return own.in_order(X, as_given(own.X)) if own else X

    @property
    def y(self) -> np.ndarray:
        """The training outputs that go with `X`."""
        model, table = self._inner, self._table
        y = _in_use(self, model, (table or model.data).y)
        y = own.in_order(y, as_given(own.y)) if (own := arrangement_of(self)) else y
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
    def trend(self) -> TrendChoice:
        """The trend, as `condition` takes it: a name, or a function of one row."""
        require_host(self._inner.trend, "`trend`")
        return self._inner.trend.choice(self._inner.scaling)

    @property
    def doubt(self) -> Array:
        """Each output's factor on the variance of predictions, which calibration has found."""
        return to_caller_precision(call_in_float64(scales_of, self._inner))[3]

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
            | shown(self.kernel)
            | {
                "leave-one-out RMSE": errors[0] if model.vector else errors,
                "trend terms": len(model.trend.terms()),
                "variance": self.variance,
                "noise, which varies" if varies else "noise": (
                    self.noise if varies or model.data.noise is None else "known"
                ),
                "jitter": self.jitter,
            }
        )


def shown(kernel: Kernel) -> dict[str, object]:
    return {"parameters": repr(kernel)} if is_general(kernel) else {"lengths": kernel.lengths}


def _in_use(model: Predictor, member: Kriging, columns: PyTree) -> PyTree:
    """Give the rows of float64 `columns` that hold the model's values."""
    if not is_traced(member.data):
        rows = member.value_rows()
        return jax.tree.map(lambda own: as_given(own)[rows], columns)
    own = call_in_float64(rows_in_use, columns, member.data, count=rows_in(model))
    return to_caller_precision(own)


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
    scales = table and (call_in_float64(row_noise, member), table.signs)
    results = _in_use(model, member, call_in_float64(_left_out, inner(model), scales))
    results = jax.device_put(results) if jax.enable_x64.value else results
    mean, variance = (part[:, 0] if member.vector else part for part in results)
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
    doubt = 1.0 if model.doubt is None else model.doubt
    scales = variance, variance * model.hyper.nugget, jitter, 0 * variance + doubt
    return tuple(scale[0] if model.vector else scale for scale in scales)
