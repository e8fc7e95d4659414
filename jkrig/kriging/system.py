"""This module builds and solves the kriging system, in standardised units.

Each system belongs to one group, which is a set of outputs that share their hyperparameters.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import PyTree

from jkrig.kriging.coregional import Coregional
from jkrig.kriging.correlations import cached_gram
from jkrig.kriging.covariances import covariance_matrix, has_unit_variance, prior_variances
from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.frame import Frame
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.trends import Trend
from jkrig.numerics import linalg
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.precision import from_device, namespace_of
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

# This floor keeps the log variance finite where the trend alone explains the data.
LEAST_VARIANCE = 1e-24


class Hyper(Pytree):
    kernel: Kernel
    nugget: Floats  # Estimated noise variance over process variance
    variance: Floats | None  # The process variance; None concentrates it out


class Sites(Pytree):
    """`Sites` say where the observations are: standardised points, and derivatives' directions."""

    Z: Array
    mask: Floats
    is_value: Floats
    direction: Array | None
    level: Floats | None = None
    frame: Frame | None = None  # Only general kernels and users' functions need it.

    @classmethod
    def of(cls, data: Data, scaling: Scaling) -> "Sites":
        Z = scaling.inputs(data.X, namespace_of(data, scaling))
        if data.direction is None:
            return cls(Z, data.mask, data.mask, None, data.level, scaling.frame)
        steps = _unit_steps(data, scaling)[1]
        return cls(Z, data.mask, data.is_value, steps, data.level, scaling.frame)

    @property
    def alike(self) -> bool:
        """Whether all rows are values of one simulator, and so have one variance."""
        return self.direction is None and self.level is None

    def observe(self, function: Callable[[Array], Array]) -> Array:
        """Give each row's value of `function(Z)`, or its slope if the row is a derivative."""
        if self.direction is None:
            return function(self.Z) * self.mask[:, None]
        value, slope = jax.jvp(function, (self.Z,), (self.direction,))
        return value * self.is_value[:, None] + slope * self.mask[:, None]

    def cross(self, kernel: Kernel, queries: Array, levels: Floats | None = None) -> Array:
        """Give the correlations of the observations with the queries, as (rows, queries)."""
        return self.observe(
            lambda Z: covariance_matrix(kernel, self.frame, Z, queries, self.level, levels)
        )

    def basis(self, trend: Trend) -> Array:
        return self.observe(lambda Z: trend.basis(Z, self.frame))

    def gram(self, kernel: Kernel, cache: Array | None) -> Array:
        if not self.alike:
            return self.observe(lambda Z: self.cross(kernel, Z, self.level).T)
        own = kernel, self.frame, self.Z
        R = covariance_matrix(*own, self.Z) if cache is None else cached_gram(kernel, cache)
        R = R * self.mask * self.mask[:, None]
        # The diagonal is exact, whatever the rounding in the distances.
        return jnp.where(jnp.eye(len(R), dtype=bool), self.mask * prior_variances(*own), R)

    def jitter(self, kernel: Kernel) -> Array:
        """Give the jitter, which is in proportion to the greatest variance of a row."""
        own = jitter_for(jnp.sum(self.mask))
        if has_unit_variance(kernel) or not self.alike:
            return own
        return own * jnp.max(self.mask * prior_variances(kernel, self.frame, self.Z))


def jitter_for(rows: PyTree) -> PyTree:
    """Give ten times the rounding error of an eigenvalue, so that the likelihood stays smooth."""
    return 10 * linalg.EPSILON * rows


@host_jit
def _unit_steps(data: Data, scaling: Scaling) -> tuple[Array, Array]:
    """Give each derivative's standardised unit step: its size in user units, and its direction."""
    _, moved = jax.jvp(scaling.inputs, (data.X,), (data.direction,))
    length = jnp.abs(moved).sum(axis=1, keepdims=True)
    size = 1 / jnp.where(length > 0, length, 1.0)
    return size, moved * size


def row_scale(data: Data, scaling: Scaling) -> Floats:
    """Give one standardised unit of each observation in the user's units, as (rows, outputs)."""
    scale = namespace_of(data, scaling).broadcast_to(scaling.y_scale, data.y.shape)
    return scale if data.direction is None else scale / from_device(_unit_steps(data, scaling)[0])


class Targets(Pytree):
    """`Targets` are a group's observed values (rows, k) and known noise variances (rows,)."""

    Y: Floats
    noise: Floats | None

    @classmethod
    def grouped(cls, data: Data, scaling: Scaling, groups: int) -> "Targets":
        """Give the standardised targets of all groups, stacked on a leading axis."""
        scale = row_scale(data, scaling)
        Y = (data.y - scaling.y_centre * data.is_value[:, None]) / scale * data.mask[:, None]
        noise = None if data.noise is None else (data.noise / scale / scale).T[:groups]
        return cls(Y.reshape(len(Y), groups, -1).swapaxes(0, 1), noise)


def covariance(hyper: Hyper, sites: Sites, targets: Targets, cache: Array | None = None) -> Array:
    """Give the observations' covariance over the process variance. Padding is an identity block."""
    R = sites.gram(hyper.kernel, cache)
    size = 1.0 if sites.alike else jnp.diag(R)
    added = noise_shares(hyper, sites, targets) + sites.jitter(hyper.kernel) * size
    return R + jnp.where(sites.mask > 0, added, 1.0) * jnp.eye(len(R))


def noise_shares(hyper: Hyper, sites: Sites, targets: Targets) -> Floats:
    """Give the rows' variances of noise, over the process variance."""
    noise = hyper.nugget + (
        0.0 if targets.noise is None else targets.noise / cast(Array, hyper.variance)
    )
    if isinstance(hyper.kernel, Coregional):
        return jnp.where(sites.level == 0, noise, jnp.asarray(hyper.kernel.noise)[sites.level])
    return noise


Factorisation = Callable[[Array], tuple[Array, Array]]


class Solution(NamedTuple):
    """A `Solution` is a generalised least squares fit, through K = L Lᵀ and L⁻¹F = Q R."""

    L: Array
    extra_jitter: Array
    Q: Array
    R: Array
    coefficients: Array
    residual: Array  # L⁻¹ (Y − F β)


def solve(
    K: Array, F: Floats, Y: Floats, term_mask: Floats, factor: Factorisation = linalg.cholesky
) -> Solution:
    L, extra = factor(K)
    whitened = solve_triangular(L, jnp.hstack([F, Y]), lower=True)
    F, Y = whitened[:, : F.shape[1]], whitened[:, F.shape[1] :]
    # The extra rows pin the coefficients of padded terms to zero.
    Q, R = jnp.linalg.qr(jnp.vstack([F, jnp.diag(1 - term_mask)]))
    Q = Q[: len(K)]
    projected = Q.T @ Y
    return Solution(L, extra, Q, R, solve_triangular(R, projected), Y - Q @ projected)


def degrees_of_freedom(sites: Sites, trend: Trend, restricted: bool | Array) -> Array:
    return jnp.maximum(sites.mask.sum() - restricted * trend.mask.sum(), 1.0)


def process_variance(hyper: Hyper, squares: Array, freedom: Array | int) -> Array:
    if hyper.variance is not None:
        return jnp.broadcast_to(hyper.variance, squares.shape)
    return squares / freedom + LEAST_VARIANCE
