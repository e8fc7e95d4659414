"""This module defines the model of very many outputs that users hold."""

from typing import cast

import jax
import numpy as np
from jax import Array

from jkrig.common.facade import inner
from jkrig.kriging.adding import read_rows
from jkrig.kriging.data import Data
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.model import Model, outline, scales_of
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.predictor import rows_in
from jkrig.kriging.reduced.posterior import Reduced
from jkrig.kriging.repeats import merge_repeats
from jkrig.kriging.trends import TrendChoice
from jkrig.kriging.variants.ensemble import Ensemble
from jkrig.numerics.precision import (
    as_given,
    call_in_float64,
    require_host,
    to_caller_precision,
    with_float64,
)
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Tabular


class ReducedModel(Model):
    """A `ReducedModel` predicts through components, whose `kernel` and `jitter` it reports."""

    def leave_one_out(self) -> tuple[Array, Array]:
        moments = call_in_float64(Reduced.leave_one_out, reduced_of(self))
        return cast(tuple[Array, Array], to_caller_precision(moments))

    def add(
        self,
        X: Tabular,
        y: Tabular,
        *,
        noise: Tabular | None = None,
        gradients: Tabular | None = None,
    ) -> "Model":
        """Add rows as `Model.add` does, and keep the basis too."""
        require_host((self, X, y), "`add` to a model with `components`")
        if noise is not None or gradients is not None:
            raise ValueError("a model with `components` takes no known noise and no gradients")
        own, latent = reduced_of(self), latent_of(self)
        new = read_rows(own, own.y.shape[1], X, y)
        rows = Data(self.X, self.y, np.ones(len(self.X))).joined(new)
        rows = merge_repeats(rows, noisy=bool(np.all(np.asarray(latent.noise))))
        added = rows.rows(np.arange(len(self.X), len(rows.X)))
        if not len(added.X):
            return self
        grown = latent.add(added.X, jax.device_get(own.basis).coefficients(added.y))
        return with_latent(self, grown, with_float64(jax.device_put)(rows.y))

    def reserve(self, rows: int) -> Model:
        raise TypeError("a model with `components` has no buffer; fit with components=None")

    @property
    def X(self) -> np.ndarray:
        return latent_of(self).X

    @property
    def y(self) -> np.ndarray:
        return as_given(reduced_of(self).y)

    @property
    def basis(self) -> np.ndarray:
        basis = jax.device_get(reduced_of(self).basis)
        return basis.vectors * basis.unit

    @property
    def method(self) -> str:
        return latent_of(self).method

    @property
    def logs(self) -> dict[str, list[str | int]]:
        return latent_of(self).logs

    @property
    def kernel(self) -> Kernel:
        return latent_of(self).kernel

    @property
    def trend(self) -> TrendChoice:
        return latent_of(self).trend

    @property
    def doubt(self) -> Array:
        return latent_of(self).doubt

    @property
    def variance(self) -> Array:
        return to_caller_precision(call_in_float64(_scales, reduced_of(self)))[0]

    @property
    def noise(self) -> Array:
        return to_caller_precision(call_in_float64(_scales, reduced_of(self)))[1]

    @property
    def jitter(self) -> Array:
        return latent_of(self).jitter

    def _summary(self) -> dict[str, object]:
        own = reduced_of(self)
        errors = own.errors_left_out(own.judged_rows())[0]
        return outline(own.latent if isinstance(own.latent, Kriging) else own.latent.first) | {
            "outputs": own.y.shape[1],
            "components": len(own.basis.vectors),
            "leave-one-out RMSE": np.sqrt(np.mean(errors**2)),
            "truncation RMSE": np.sqrt(np.mean(np.asarray(own.basis.truncation))),
        }


def reduced_of(model: ReducedModel) -> Reduced:
    return cast(Reduced, inner(model))


def latent_of(model: Model | Ensemble) -> Model | Ensemble:
    """Give the model of the components, or the model itself if it has none."""
    if not isinstance(model, ReducedModel):
        return model
    latent, rows = reduced_of(model).latent, rows_in(model)
    return (
        Model(latent, None, rows) if isinstance(latent, Kriging) else Ensemble(latent, None, rows)
    )


def with_latent(model: ReducedModel, latent: Model | Ensemble, y: Tabular) -> ReducedModel:
    return ReducedModel(cast(Kriging, with_fields(reduced_of(model), latent=inner(latent), y=y)))


def _scales(own: Reduced) -> tuple[Array, ...]:
    latent = own.latent
    scales = scales_of(latent) if isinstance(latent, Kriging) else latent.scales()
    return tuple(own.basis.spread(scale) for scale in scales[:2])
