"""Factorise once; then means, variances, covariances and leave-one-out errors from the factors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jkrig.kriging import linalg, system
from jkrig.kriging.data import Data, Frame
from jkrig.kriging.pytree import Pytree
from jkrig.kriging.system import Hyper, Sites, Targets
from jkrig.kriging.trends import Trend


class Factors(Pytree):
    """One group's solved system. With K = L Lᵀ and L⁻¹F = Q R:"""

    whitener: tuple[Array, ...]  # L⁻¹, in row blocks
    weights: Array  # K⁻¹ (Y − F β)
    coefficients: Array  # β
    projector: Array  # Qᵀ L⁻¹
    trend_whitener: Array  # R⁻ᵀ
    variance: Array
    jitter: Array

    def mean(self, cross: Array, basis: Array) -> Array:
        return cross.T @ self.weights + basis @ self.coefficients

    def _explained(self, cross: Array) -> list[Array]:
        return [block @ cross[: block.shape[1]] for block in self.whitener]

    def _trend_error(self, cross: Array, basis: Array) -> Array:
        return self.projector @ cross - self.trend_whitener @ basis.T

    def unit_variance(self, cross: Array, basis: Array) -> Array:
        """Eq. 13 of Taflanidis and Medina (2014), over the process variance."""
        explained = sum(jnp.sum(part**2, axis=0) for part in self._explained(cross))
        variance = 1 - explained + jnp.sum(self._trend_error(cross, basis) ** 2, axis=0)
        # Rounding may undershoot zero at a training point, where the curvature must survive.
        return variance - jax.lax.stop_gradient(jnp.minimum(variance, 0))

    def unit_covariance(self, prior: Array, cross: Array, basis: Array) -> Array:
        explained = jnp.concatenate(self._explained(cross))
        trend_error = self._trend_error(cross, basis)
        return prior - explained.T @ explained + trend_error.T @ trend_error

    def precision(self) -> Array:
        """K⁻¹ less its part in the trend's span: the matrix of all leave-one-out formulas."""
        W = linalg.join_blocks(self.whitener)
        return W.T @ W - self.projector.T @ self.projector


def over_groups(function: Callable[..., Any], *grouped: Any) -> Any:
    """Map over the leading axis, one group at a time so that memory holds one."""
    if len(jax.tree.leaves(grouped)[0]) == 1:
        single = function(*jax.tree.map(lambda leaf: leaf[0], grouped))
        return jax.tree.map(lambda leaf: leaf[None], single)
    return jax.lax.map(lambda group: function(*group), grouped)


def by_output(grouped: Array) -> Array:
    """(groups, ..., k) to (..., outputs)."""
    moved = jnp.moveaxis(grouped, 0, -2)
    return moved.reshape(*moved.shape[:-2], grouped.shape[0] * grouped.shape[-1])


def factorise(hyper: Hyper, data: Data, frame: Frame, trend: Trend, *, restricted: bool) -> Factors:
    sites = Sites.of(data, frame)
    F = sites.observe(trend.basis)
    freedom = system.degrees_of_freedom(sites, trend, restricted)

    def one(hyper: Hyper, targets: Targets) -> Factors:
        K = system.covariance(hyper, sites, targets)
        solution = system.solve(K, F, targets.Y, trend.mask)
        W = linalg.invert_lower(solution.L)
        return Factors(
            whitener=linalg.row_blocks(W),
            weights=solve_triangular(solution.L, solution.residual, lower=True, trans=1),
            coefficients=solution.coefficients,
            projector=solution.Q.T @ W,
            trend_whitener=solve_triangular(solution.R, jnp.eye(F.shape[1]), trans=1),
            variance=system.process_variance(hyper, jnp.sum(solution.residual**2, 0), freedom),
            jitter=sites.jitter() + solution.extra_jitter,
        )

    return over_groups(one, hyper, Targets.grouped(data, frame, len(hyper.kernel.lengths)))


def leave_one_out(factors: Factors, data: Data) -> tuple[Array, Array]:
    """One group's standardised errors and variances when each point in turn is left out."""
    padding = 1 - data.mask
    if data.direction is None:
        known = jnp.sum(linalg.join_blocks(factors.whitener) ** 2, axis=0)
        spread = 1 / jnp.maximum(known - jnp.sum(factors.projector**2, 0), 1e-12)
        return factors.weights * spread[:, None], spread[:, None] * factors.variance
    # A point leaves together with its derivatives.
    together = jnp.all(data.X[:, None] == data.X, axis=-1) * data.mask * data.mask[:, None]
    inverse = jnp.linalg.inv(factors.precision() * together + jnp.diag(padding))
    return inverse @ factors.weights, jnp.diag(inverse)[:, None] * factors.variance


def tile_size(rows: int) -> int:
    """Queries for one tile: a few megabytes on a CPU's cache, far more to fill a GPU."""
    elements = 2**19 if jax.default_backend() == "cpu" else 2**25
    return max(256, 2 ** (elements // rows).bit_length() // 2)


def tiled(function: Callable[[Any], Any], queries: Any, tile: int) -> Any:
    """`function` over tiles of rows. Derivatives recompute each tile, so memory stays flat."""
    count = len(jax.tree.leaves(queries)[0])
    if count <= tile:
        return function(queries)
    tiles = -(-count // tile)
    tile = -(-count // tiles)

    def split(rows: Array) -> Array:
        widths = [(0, tiles * tile - count)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, widths, mode="edge").reshape(tiles, tile, *rows.shape[1:])

    results = jax.lax.map(jax.checkpoint(function), jax.tree.map(split, queries))
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], results)
