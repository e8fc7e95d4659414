"""Any model that a user holds can stand where a study has its own surrogate."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.factors import deviation_of
from jkrig.kriging.posterior import Posterior
from jkrig.measures.prediction import Columns, Prediction, Source
from jkrig.numerics.types import Floats
from jkrig.surrogate.surrogate import Surrogate


class Given(Surrogate):
    """A `Given` reads its columns from its `model`, which is any `Posterior` in users' units."""

    places: tuple[int, ...] = eqx.field(static=True, default=())  # Each column is this output.
    # These (2, columns) are about the responses' means and deviations, on the columns' scales.
    sizes: Floats | None = None
    blur: Floats | float = 0.0  # This deviation adds to each column's.

    def _natural(self, X: Array) -> tuple[Array, Array]:
        model, places = cast(Posterior, self.model), np.array(self.places)
        mean, variance = model.moments(X)
        variance += model.noise_at(X) if self.noise == "random" else 0.0
        return mean[:, places], variance[:, places]

    def predict(self, X: Array, split: tuple[Array, Array] | None = None) -> Prediction:
        """Predict, with a fragility's response as the lognormal that has the model's moments."""
        (mean, variance), is_logged = self._natural(X), jnp.asarray(self.logged) > 0
        # A mean at or below zero counts as the lognormal whose mass is nearly all at zero.
        size = jnp.where(is_logged, jnp.maximum(mean, deviation_of(variance) / 1e3 + 1e-100), 1.0)
        spread = jnp.log1p(variance / size**2)
        mean = jnp.where(is_logged, jnp.log(size) - spread / 2, mean)
        return Prediction(mean, jnp.where(is_logged, spread, variance) + self.blur**2, self.logged)

    def covariance(self, X: Array) -> Array:
        mean, variance = self._natural(X)
        size = jnp.where(self.logged > 0, jnp.sqrt(mean**2 + variance + 1e-200), 1.0)
        return self.model.covariance(X)[..., np.array(self.places)] / size / size[:, None]

    def for_measures(self, by_mode: bool) -> Columns:
        centres = cast(Array, self.sizes)[0]
        return Columns(self.sources, self.logged, centres, self.noise == "random")

    def gathered(self, part: Callable) -> np.ndarray:
        return np.asarray(self.sizes)[1]

    def _of_columns(self, pairs: list[tuple[int, int]]) -> "Given":
        columns = np.array([column for column, _ in pairs])
        return replace(
            self,
            places=tuple(self.places[column] for column in columns),
            sizes=np.asarray(self.sizes)[:, columns],
            logged=np.asarray(self.logged)[columns],
            outputs=(),
            sources=tuple(Source(place) for _, place in pairs),
        )

    @property
    def separable(self) -> bool:
        return False
