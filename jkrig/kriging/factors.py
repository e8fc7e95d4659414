"""This module factorises a model, and gives its predictions and leave-one-out errors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import PyTree

from jkrig.kriging import system
from jkrig.kriging.coregional import Coregional
from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.system import Hyper, Sites, Solution, Targets
from jkrig.kriging.trends import Trend
from jkrig.numerics import linalg, whitening
from jkrig.numerics.pytree import Pytree, entry
from jkrig.numerics.types import Floats, Namespace


class Factors(Pytree):
    """`Factors` hold one output group's solved kriging system, with K = L Lᵀ and L⁻¹F = Q R."""

    whitener: tuple[Array, ...]  # L⁻¹, in row blocks
    weights: Array  # K⁻¹ (Y − F β)
    coefficients: Array  # β
    projector: Array  # Qᵀ L⁻¹
    trend_whitener: Array  # R⁻ᵀ
    variance: Array
    jitter: Array
    loading: Array | None = None  # With several fidelities, the weights of the queries' trend terms

    @classmethod
    def of(
        cls, solution: Solution, variance: Array, jitter: Array, loading: Array | None = None
    ) -> "Factors":
        W = linalg.invert_lower(solution.L)
        return cls(
            whitener=linalg.row_blocks(W),
            weights=solve_triangular(solution.L, solution.residual, lower=True, trans=1),
            coefficients=solution.coefficients,
            projector=solution.Q.T @ W,
            trend_whitener=solve_triangular(solution.R, jnp.eye(len(solution.R)), trans=1),
            variance=variance,
            jitter=jitter + solution.extra_jitter,
            loading=loading,
        )

    def _loaded(self, basis: Array) -> Array:
        return basis if self.loading is None else basis * self.loading

    def mean(self, cross: Array, basis: Array) -> Array:
        return (self.weights.T @ cross).T + self._loaded(basis) @ self.coefficients

    def whitened(self, cross: Floats) -> list[Array]:
        """Give L⁻¹ `cross`, in the blocks of rows of the whitener."""
        return [block @ cross[: block.shape[1]] for block in self.whitener]

    def _trend_error(self, cross: Array, basis: Array) -> Array:
        return self.projector @ cross - self.trend_whitener @ self._loaded(basis).T

    def unit_variance(self, cross: Array, basis: Array, prior: Array | float = 1.0) -> Array:
        """Give the kriging variance over the process variance.

        This is Eq. 13 of Taflanidis and Medina (2014).
        """
        explained = whitening.explained(self.whitener, cross, prior)
        variance = prior - explained + jnp.sum(self._trend_error(cross, basis) ** 2, axis=0)
        # Rounding may undershoot zero at a training point, where the curvature must survive.
        return variance - jax.lax.stop_gradient(jnp.minimum(variance, 0))

    def unit_covariance(self, prior: Array, cross: Array, basis: Array) -> Array:
        explained = jnp.concatenate(self.whitened(cross))
        trend_error = self._trend_error(cross, basis)
        return prior - explained.T @ explained + trend_error.T @ trend_error

    def row_weights(self, cross: Array, basis: Array) -> Array:
        """Give the (rows, queries) kriging weights, by which the mean sums the observations."""
        plain = linalg.join_blocks(self.whitener).T @ jnp.concatenate(self.whitened(cross))
        return plain - self.projector.T @ self._trend_error(cross, basis)

    def solved(self, Y: Array) -> tuple[Array, Array]:
        """Give the `weights` and the `coefficients` for other observations."""
        W, projected = linalg.join_blocks(self.whitener), self.projector @ Y
        return W.T @ (W @ Y) - self.projector.T @ projected, self.trend_whitener.T @ projected

    def precision(self) -> Array:
        """Give K⁻¹ less its part in the trend's span: the matrix of all leave-one-out formulas."""
        W = linalg.join_blocks(self.whitener)
        return W.T @ W - self.projector.T @ self.projector


def deviation_of(variance: Array) -> Array:
    """Give the square root. Its derivative counts as zero at the kink at a training point."""
    return jnp.sqrt(jnp.where(variance > 0, variance, 1.0)) * (variance > 0)


def over_groups(function: Callable[..., PyTree], *grouped: PyTree) -> PyTree:
    """Map over the leading axis, one group at a time so that memory holds one."""
    if len(jax.tree.leaves(grouped)[0]) == 1:
        single = function(*entry(grouped, 0))
        return jax.tree.map(lambda leaf: leaf[None], single)
    return jax.lax.map(lambda group: function(*group), grouped)


def by_output(grouped: Array) -> Array:
    """Rearrange an array of the shape (groups, ..., k) to the shape (..., outputs)."""
    moved = jnp.moveaxis(grouped, 0, -2)
    return moved.reshape(*moved.shape[:-2], grouped.shape[0] * grouped.shape[-1])


def factorise(
    hyper: Hyper, data: Data, scaling: Scaling, trend: Trend, restricted: bool | Array
) -> Factors:
    sites = Sites.of(data, scaling)
    F, terms = sites.basis(trend), len(trend.mask)
    freedom = system.degrees_of_freedom(sites, trend, restricted)

    def one(hyper: Hyper, targets: Targets) -> Factors:
        K = system.covariance(hyper, sites, targets)
        own, loading = F, None
        if isinstance(kernel := hyper.kernel, Coregional):
            own, loading = F * kernel.of_terms(data.level, terms), kernel.of_terms(None, terms)
        solution = system.solve(K, own, targets.Y, trend.mask)
        variance = system.process_variance(hyper, jnp.sum(solution.residual**2, 0), freedom)
        return Factors.of(solution, variance, sites.jitter(kernel), loading)

    return over_groups(one, hyper, Targets.grouped(data, scaling, len(hyper.nugget)))


def leave_one_out(factors: Factors, data: Data) -> tuple[Array, Array]:
    """Give one group's standardised leave-one-out errors and their variances."""
    if data.direction is None and data.level is None:
        return leave_values_out(factors)
    # A point is left out together with its derivatives, and with its runs at other fidelities.
    together = jnp.all(data.X[:, None] == data.X, axis=-1) * data.mask * data.mask[:, None]
    inverse = jnp.linalg.inv(factors.precision() * together + jnp.diag(1 - data.mask))
    return inverse @ factors.weights, jnp.diag(inverse)[:, None] * factors.variance


def leave_values_out(factors: Factors, xp: Namespace = jnp) -> tuple[Array, Array]:
    """Give `leave_one_out` where no row is a derivative. A leading axis of groups is allowed."""
    precision = -xp.sum(factors.projector**2, axis=-2)
    for block in factors.whitener:
        known = xp.einsum("...ij,...ij->...j", block, block)
        precision += xp.concatenate([known, 0 * precision[..., block.shape[-1] :]], axis=-1)
    spread = 1 / xp.maximum(precision, 1e-12)[..., None]
    return factors.weights * spread, spread * factors.variance[..., None, :]


def leave_block_out(
    factors: Factors, rows: np.ndarray, freedom: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give all groups' errors and variances, on the host, when `rows` are left out together.

    With the model's degrees of `freedom`, the process variance is estimated without them too.
    """
    trend_part = np.asarray(factors.projector)[..., rows]
    precision = -trend_part.mT @ trend_part
    for block in factors.whitener:
        columns = np.asarray(block)[..., rows[rows < block.shape[-1]]]
        precision[:, : columns.shape[-1], : columns.shape[-1]] += columns.mT @ columns
    values, axes = np.linalg.eigh(precision)
    inverse = axes / np.maximum(values, linalg.EPSILON * values[:, -1:] + 1e-12)[:, None] @ axes.mT
    weights, variance = np.asarray(factors.weights)[:, rows], np.asarray(factors.variance)
    errors = inverse @ weights
    if freedom is not None:
        squares = freedom * variance - np.sum(weights * errors, axis=1)
        variance = np.maximum(squares, linalg.EPSILON * variance) / max(freedom - len(rows), 1)
    return errors, np.diagonal(inverse, axis1=1, axis2=2)[..., None] * variance[:, None]
