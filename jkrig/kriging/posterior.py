"""This module defines the kriging posterior that the package uses, and that `Model` wraps."""

from dataclasses import replace
from typing import Protocol, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.kriging.columns import NO_LABELS, Labels
from jkrig.kriging.coregional import Coregional
from jkrig.kriging.covariances import covariance_matrix, prior_variances, rescaled
from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.factors import (
    Factors,
    by_output,
    deviation_of,
    factorise,
    leave_block_out,
    leave_one_out,
    leave_values_out,
    over_groups,
)
from jkrig.kriging.kernel_algebra import Kernel, Sum, is_stacked
from jkrig.kriging.paths.prior import PriorDraw, prior_rows
from jkrig.kriging.system import Hyper, Sites, Targets, row_scale
from jkrig.kriging.trends import Trend
from jkrig.numerics import linalg
from jkrig.numerics.compiling import Effort, effort_for, host_jit
from jkrig.numerics.precision import (
    call_in_float64,
    host_float64,
    is_concrete,
    is_traced,
    with_float64,
)
from jkrig.numerics.pytree import Pytree, entry, with_fields
from jkrig.numerics.threads import blas_threads_for
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Floats

UNFACTORISED = cast(Factors, None)  # This is a placeholder until `Kriging.factorised` runs.


class Posterior(Protocol):
    """A `Posterior` is one model or a mixture of them. Its queries are (q, inputs), in float64."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of padded rows, and the number of inputs."""

    @property
    def rows(self) -> int:
        """The number of rows that are values. Traced rows all count."""

    @property
    def vector(self) -> bool:
        """Whether users see one output, without an axis for it."""

    @property
    def labels(self) -> Labels: ...

    def moments(self, X: Array) -> tuple[Array, Array]:
        """Give the (q, outputs) means and variances of one tile. XLA drops what is not used."""

    def covariance(self, X: Array) -> Array:
        """Give the covariances between the queries, with the shape (q, q, outputs)."""

    def draws(self, X: Array, key: Array, count: int) -> Array:
        """Give joint draws at the queries, with the shape (count, q, outputs)."""

    def drawn(self, key: Array, waves: int) -> PyTree:
        """Draw what fixes one path, with so many random `waves` for each term of a kernel."""

    def along(self, drawn: PyTree, X: Array) -> Array:
        """Give the (q, outputs) values of the path that was `drawn`."""

    def noise_at(self, X: Array) -> Array:
        """Give the (q, outputs) variances of a new measurement's noise."""

    def interval(self, X: Array, score: Array, measured: bool) -> tuple[Array, Array]:
        """Give the quantiles at the normal scores ∓`score`, of a new measurement if `measured`."""


def normal_interval(mean: Array, variance: Array, score: Array) -> tuple[Array, Array]:
    reach = score * deviation_of(variance)
    return mean - reach, mean + reach


def interval_by_moments(
    model: Posterior, X: Array, score: Array, measured: bool
) -> tuple[Array, Array]:
    """Give `Posterior.interval` where the posterior is normal, or nearly so."""
    mean, variance = model.moments(X)
    return normal_interval(mean, variance + model.noise_at(X) if measured else variance, score)


class Kriging(Pytree):
    hyper: Hyper  # It has a leading axis of groups: one for each output, or one for all.
    data: Data
    scaling: Scaling
    trend: Trend
    factors: Factors
    inflation: Floats  # The factor on each output's variance, from calibration
    restricted: bool = eqx.field(static=True)
    vector: bool = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    # This further factor on the prediction variance allows for uncertain hyperparameters.
    doubt: Floats | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.X.shape[-2:]

    @property
    def rows(self) -> int:
        return self.shape[0] if is_traced(self.data) else len(self.value_rows())

    @property
    def sites(self) -> Sites:
        return Sites.of(self.data, self.scaling)

    def basis(self, Z: Array) -> Array:
        return self.trend.basis(Z, self.scaling.frame)

    @property
    def output_variance(self) -> Array:
        """Each output's calibrated process variance, in that output's units."""
        return self.factors.variance.reshape(-1) * self.inflation * self.scaling.y_scale**2

    @property
    def prediction_variance(self) -> Array:
        """Each output's factor on the kriging variance at a query, with `doubt` included."""
        return self.output_variance if self.doubt is None else self.output_variance * self.doubt

    def moments(self, X: Array, split: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """Give the (q, outputs) means and variances.

        `split` may hold two precomputed arrays whose product is the correlations between the rows
        and the queries. Their shapes are (groups, rows, q) and (groups, rows).
        """
        Z = self.scaling.inputs(X)
        sites = self.sites
        basis = self.basis(Z)

        def one(kernel: Kernel, factors: Factors, split: tuple | None) -> tuple[Array, Array]:
            cross = sites.cross(kernel, Z) if split is None else split[0] * split[1][:, None]
            mean = factors.mean(cross, basis)
            unit = factors.unit_variance(cross, basis, prior_variances(kernel, sites.frame, Z))
            return mean, jnp.broadcast_to(unit[:, None], mean.shape)

        mean, unit = map(by_output, over_groups(one, self.hyper.kernel, self.factors, split))
        unit += self._shortfall(unit)
        return mean * self.scaling.y_scale + self.scaling.y_centre, unit * self.prediction_variance

    def _shortfall(self, unit: Array) -> Array:
        """Give what rounding has taken from a unit variance that the jitter keeps above zero.

        A study's model, which has no `doubt`, gets no such floor, since no further run could lower
        it.
        """
        if self.doubt is None:
            return jnp.zeros_like(unit)
        return jax.lax.stop_gradient(jnp.maximum(self.factors.jitter / 10 - unit, 0))

    def unit_covariance(self, X: Array, levels: Array | None = None) -> Array:
        """Give the (outputs, q, q) covariances over each output's process variance.

        With `levels`, some queries are cheap runs. These tell nothing to a model of one fidelity.
        """
        Z = self.scaling.inputs(X)
        sites = self.sites
        basis = self.basis(Z)

        def one(kernel: Kernel, factors: Factors) -> Array:
            prior = covariance_matrix(kernel, sites.frame, Z, Z, levels, levels)
            cross = sites.cross(kernel, Z, levels)
            if levels is None or not isinstance(kernel, Coregional):
                unit = factors.unit_covariance(prior, cross, basis)
                return unit if levels is None else unit * (levels[:, None] + levels == 0)
            factors = with_fields(factors, loading=kernel.of_terms(levels, basis.shape[1]))
            return factors.unit_covariance(prior + jnp.diag(kernel.noise[levels]), cross, basis)

        grouped = over_groups(one, self.hyper.kernel, self.factors)
        return jnp.broadcast_to(grouped, (self.data.y.shape[1], len(X), len(X)))

    def covariance(self, X: Array) -> Array:
        unit = jnp.moveaxis(self.unit_covariance(X), 0, -1)
        unit += jnp.eye(len(X))[..., None] * self._shortfall(jnp.diagonal(unit).T)
        return unit * self.prediction_variance

    def errors(self, X: Array, normals: Array) -> Array:
        """Turn (count, q, outputs) standard normals into joint draws of the prediction error."""
        unit = self.unit_covariance(X)
        roots, _ = jax.lax.map(linalg.cholesky, unit + 4 * linalg.EPSILON * jnp.eye(len(X)))
        return jnp.einsum("mqr,crm->cqm", roots, normals) * jnp.sqrt(self.prediction_variance)

    def draws(self, X: Array, key: Array, count: int) -> Array:
        mean = self.moments(X)[0]
        return mean + self.errors(X, jax.random.normal(key, (count, *mean.shape)))

    def drawn(self, key: Array, waves: int) -> PyTree:
        """Draw the prior, and take its own kriging mean, of its noisy rows, from this model's."""
        sites, groups = self.sites, len(self.hyper.nugget)

        def one(hyper: Hyper, factors: Factors, targets: Targets, key: Array, size: Array) -> tuple:
            prior, rows = prior_rows(hyper, sites, targets, factors.jitter, key, waves)
            weights, coefficients = factors.solved(rows * size)
            return prior, factors.weights - weights, factors.coefficients - coefficients

        targets = Targets.grouped(self.data, self.scaling, groups)
        keys = jax.random.split(key, groups)
        sizes = (jnp.sqrt(self.prediction_variance) / self.scaling.y_scale).reshape(groups, -1)
        return over_groups(one, self.hyper, self.factors, targets, keys, sizes)

    def along(self, drawn: PyTree, X: Array) -> Array:
        prior, weights, coefficients = drawn
        factors = with_fields(self.factors, weights=weights, coefficients=coefficients)
        return with_fields(self, factors=factors).moments(X)[0] + self.prior_at(prior, X)

    def prior_at(self, prior: PriorDraw, X: Array) -> Array:
        Z, frame = self.scaling.inputs(X), self.scaling.frame
        unit = by_output(over_groups(lambda own: own.at(Z, frame), prior))
        return unit * jnp.sqrt(self.prediction_variance)

    def noise_at(self, X: Array) -> Array:
        """Give the noise variance. Known noise is averaged, as it is unknown between the rows."""
        noise, rows = self.output_variance * self.hyper.nugget, self.data.is_full
        if self.data.noise is not None:
            noise += rows @ self.data.noise / rows.sum()
        return jnp.broadcast_to(noise, (len(X), len(noise)))

    interval = interval_by_moments

    def leave_one_out(self) -> tuple[Array, Array]:
        """Give the leave-one-out means and variances, with the shape (padded rows, outputs)."""
        grouped = over_groups(lambda factors: leave_one_out(factors, self.data), self.factors)
        error, variance = map(by_output, grouped)
        scale = row_scale(self.data, self.scaling)
        return -error * scale + self.data.y, variance * scale**2 * self.inflation

    def judged_rows(self) -> np.ndarray:
        """Give the rows by whose leave-one-out errors the model is judged."""
        return self.value_rows()

    def errors_left_out(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the rows' leave-one-out errors (true − predicted) and variances, on the host."""
        mixed = self.data.direction is not None or self.data.level is not None
        if mixed or jax.default_backend() != "cpu":
            mean, variance = jax.device_get(call_in_float64(Kriging.leave_one_out, self))
            return (np.asarray(self.data.y) - mean)[rows], variance[rows]
        factors, unit = jax.tree.map(np.asarray, (self.factors, self.scaling.y_scale))
        error, variance = (np.hstack(list(part))[rows] for part in leave_values_out(factors, np))
        return error * unit, variance * unit**2 * np.asarray(self.inflation)

    def errors_without(self, is_held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give `errors_left_out` of the held-out values, when all held rows leave together."""
        factors, data, unit = jax.tree.map(
            np.asarray, (self.factors, self.data, self.scaling.y_scale)
        )
        rows = np.flatnonzero(is_held * data.mask)
        freedom = data.mask.sum() - self.restricted * np.sum(np.asarray(self.trend.mask))
        found = leave_block_out(factors, rows, freedom if self.hyper.variance is None else None)
        error, variance = (np.hstack(list(part))[data.is_full[rows] > 0] for part in found)
        return error * unit, variance * unit**2 * np.asarray(self.inflation)

    def exact(self) -> "Kriging":
        """Give the model with a factorisation of all its rows, which must be of one fidelity."""
        self.require_one_fidelity()
        return self

    def require_one_fidelity(self) -> None:
        if self.data.level is not None:
            raise ValueError("this needs a model of one fidelity, fitted without `cheaper`")

    def user_kernel(self) -> Kernel:
        """Give the kernel in the inputs' units, without the axis of groups if there is only one."""
        kernel = rescaled(self.hyper.kernel, self.scaling.scale)
        if (groups := len(self.hyper.nugget)) == 1:
            return entry(kernel, 0)
        # With no lengths, only a sum's weights can show that there is such an axis.
        return kernel if is_stacked(kernel) else Sum((kernel,), jnp.ones((groups, 1)))

    def factorised(self, **changes: PyTree) -> "Kriging":
        """Give the model with some fields replaced by `changes`, and factorised anew.

        All its arrays are then float64 on the device, which a float32 `jit` leaves whole.
        """
        # Names and the old factors would only make it compile again.
        bare = with_fields(self, factors=UNFACTORISED, vector=False, labels=NO_LABELS, **changes)
        done = _on_device(bare) if is_concrete(bare) else call_in_float64(_factorised, bare)
        return with_fields(done, vector=self.vector, labels=self.labels)

    def value_rows(self) -> np.ndarray:
        """Give the indices of the rows that are not padding, derivatives or cheap runs."""
        return np.flatnonzero(jax.tree.map(np.asarray, self.data).is_full)

    @property
    def X(self) -> np.ndarray:
        return np.asarray(self.data.X)[self.value_rows()]

    @property
    def y(self) -> np.ndarray:
        return np.asarray(self.data.y)[self.value_rows()]


_moments = host_jit(
    lambda model, X: model.moments(X),
    effort=lambda model, _: effort_for(model.shape[0], large=Effort.MEDIUM),
)


def moments_on_host(model: Kriging, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give `Kriging.moments` of any number of rows, by one program. It needs float64 on."""
    bare = with_fields(model, vector=False, labels=NO_LABELS)
    return in_chunks(lambda rows: _moments(bare, rows), X, size=64)


def _factorised(model: Kriging) -> Kriging:
    parts = model.hyper, model.data, model.scaling, model.trend
    return replace(model, factors=factorise(*parts, model.restricted))


_factors = host_jit(factorise)


@with_float64
def _on_device(model: Kriging) -> Kriging:
    model = jax.device_put(jax.tree.map(host_float64, model))
    with blas_threads_for(model.shape[0]):
        factors = _factors(model.hyper, model.data, model.scaling, model.trend, model.restricted)
        return with_fields(model, factors=jax.block_until_ready(factors))
