"""This module gives the posterior of all outputs from that of their components."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.kriging.columns import Labels
from jkrig.kriging.kernels import Gaussian
from jkrig.kriging.paths.prior import Waves
from jkrig.kriging.posterior import Kriging, interval_by_moments
from jkrig.kriging.reduced.basis import Basis
from jkrig.kriging.variants.ensemble import KrigingMixture
from jkrig.numerics.precision import call_in_float64
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

# A path's truncation error has so many waves for each entry, of this standardised length.
_TRUNCATION_WAVES, _TRUNCATION_LENGTH = 32, 0.1


class Reduced(Pytree):
    """A `Reduced` is the `Posterior` of all outputs, expanded from that of their components.

    The truncation error counts as independent between points and between entries.
    """

    latent: Kriging | KrigingMixture
    basis: Basis
    y: Floats  # (rows, entries), with no padding
    labels: Labels = eqx.field(static=True)
    vector: ClassVar = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.latent.shape

    @property
    def rows(self) -> int:
        return len(self.y)

    def moments(self, X: Array) -> tuple[Array, Array]:
        return self.basis.moments(*self.latent.moments(X))

    def covariance(self, X: Array) -> Array:
        own = jnp.all(X[:, None] == X, axis=-1)[..., None] * self.basis.truncation
        return self.basis.spread(self.latent.covariance(X)) + own

    def draws(self, X: Array, key: Array, count: int) -> Array:
        first, second = jax.random.split(key)
        draws = self.basis.expanded(self.latent.draws(X, first, count))
        return draws + jnp.sqrt(self.basis.truncation) * jax.random.normal(second, draws.shape)

    def drawn(self, key: Array, waves: int) -> PyTree:
        """Draw the components, and for the truncation a few waves, since a path must be smooth."""
        (first, second), Z = jax.random.split(key), self._kriging.sites.Z
        short = Gaussian(jnp.full(Z.shape[1], _TRUNCATION_LENGTH))
        rest = Waves.of(short, Z, second, _TRUNCATION_WAVES, self.y.shape[1])
        return self.latent.drawn(first, waves), rest

    def along(self, drawn: PyTree, X: Array) -> Array:
        scaling = self._kriging.scaling
        rest = jnp.sqrt(self.basis.truncation) * drawn[1].at(scaling.inputs(X), scaling.frame)
        return self.basis.expanded(self.latent.along(drawn[0], X)) + rest

    @property
    def _kriging(self) -> Kriging:
        return self.latent if isinstance(self.latent, Kriging) else self.latent.first

    def noise_at(self, X: Array) -> Array:
        return self.basis.spread(self.latent.noise_at(X))

    interval = interval_by_moments

    def leave_one_out(self) -> tuple[Array, Array]:
        """Give the leave-one-out means and variances, without the padding, which comes last."""
        return self.basis.moments(*(part[: len(self.y)] for part in self.latent.leave_one_out()))

    def judged_rows(self) -> np.ndarray:
        latent = self.latent
        return latent.judged_rows() if isinstance(latent, Kriging) else np.arange(len(self.y))

    def errors_left_out(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the rows' leave-one-out errors and variances, as `Kriging.errors_left_out` does."""
        if isinstance(latent := self.latent, Kriging):
            errors, variance = latent.errors_left_out(rows)
            moments = jax.device_get(self.basis).moments(latent.y[rows] - errors, variance)
        else:
            every = jax.device_get(call_in_float64(Reduced.leave_one_out, self))
            moments = np.asarray(every[0])[rows], np.asarray(every[1])[rows]
        return np.asarray(self.y)[rows] - moments[0], np.asarray(moments[1])
