"""The concentrated and the restricted likelihood, with a cheap derivative rule."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jkrig.kriging import system
from jkrig.kriging.system import Factorisation, Hyper, Sites, Solution, Targets
from jkrig.kriging.trends import Trend
from jkrig.numerics import linalg


def _log_determinant(triangle: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diag(triangle))))


def _summarise(solution: Solution, restricted: bool) -> tuple[Array, Array]:
    volume = _log_determinant(solution.L) + restricted * _log_determinant(solution.R)
    return volume, jnp.sum(solution.residual**2, axis=0)


@partial(jax.custom_jvp, nondiff_argnums=(4, 5))
def volume_and_squares(
    K: Array, F: Array, Y: Array, term_mask: Array, restricted: bool, factor: Factorisation
) -> tuple[Array, Array]:
    """ln|K|, plus ln|FᵀK⁻¹F| if restricted, and each output's weighted sum of squared residuals."""
    return _summarise(system.solve(K, F, Y, term_mask, factor), restricted)


@volume_and_squares.defjvp
def _volume_and_squares_jvp(
    restricted: bool, factor: Factorisation, primals: tuple, tangents: tuple
) -> tuple:
    # Traces against K⁻¹ replace differentiating through the factorisation. dK is symmetric.
    solution = system.solve(*primals, factor)  # type: ignore[call-arg]
    dK, dF, dY, _ = tangents
    weights = solve_triangular(solution.L, solution.residual, lower=True, trans=1)
    d_volume = linalg.inverse_trace(solution.L, dK)
    if restricted:
        lifted = solve_triangular(solution.L, solution.Q, lower=True, trans=1)
        d_trend = solve_triangular(solution.R, dF.T, trans=1).T
        d_volume += jnp.vdot(lifted, 2 * d_trend - dK @ lifted)
    d_squares = jnp.sum(weights * (2 * (dY - dF @ solution.coefficients) - dK @ weights), axis=0)
    return _summarise(solution, restricted), (d_volume, d_squares)


def group_log_likelihood(
    hyper: Hyper,
    sites: Sites,
    trend: Trend,
    targets: Targets,
    cache: Array | None = None,
    *,
    restricted: bool,
    pooled: bool = False,
    factor: Factorisation = linalg.cholesky,
) -> Array:
    """The log likelihood of one group's standardised outputs.

    `pooled` gives the outputs one process variance, so that the maximum is the minimum of
    |R|^(1/n) Σ σ², Eq. 12 of Taflanidis and Medina (2014).
    """
    K = system.covariance(hyper, sites, targets, cache)
    F = sites.observe(trend.basis)
    volume, squares = volume_and_squares(K, F, targets.Y, trend.mask, restricted, factor)
    if restricted:  # Harville's form, which does not depend on how the terms are scaled.
        volume -= _log_determinant(jnp.linalg.cholesky(F.T @ F + jnp.diag(1 - trend.mask)))
    if pooled:
        squares = jnp.full_like(squares, squares.mean())
    freedom = system.degrees_of_freedom(sites, trend, restricted)
    variance = system.process_variance(hyper, squares, freedom)
    misfit = freedom if hyper.variance is None else squares / variance
    return -0.5 * jnp.sum(freedom * jnp.log(2 * jnp.pi * variance) + volume + misfit)
