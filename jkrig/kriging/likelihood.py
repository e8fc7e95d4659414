"""This module gives the concentrated and restricted likelihoods, with a cheap derivative rule."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jkrig.kriging import system
from jkrig.kriging.system import Factorisation, Hyper, Sites, Solution, Targets
from jkrig.kriging.trends import Trend
from jkrig.numerics import linalg

# What only a derivative needs is computed in the backward pass, which a search often skips.
_when_needed = partial(jax.checkpoint, prevent_cse=False)


def _log_determinant(triangle: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diag(triangle))))


def volume_and_squares(solution: Solution, restricted: bool) -> tuple[Array, Array]:
    """Give ln|K|, plus ln|FᵀK⁻¹F| if restricted, and each output's squared residual eᵀK⁻¹e."""
    volume = _log_determinant(solution.L) + (_log_determinant(solution.R) if restricted else 0)
    return volume, jnp.sum(solution.residual**2, axis=0)


@partial(jax.custom_jvp, nondiff_argnums=(4, 5))
def _solved(
    K: Array, F: Array, Y: Array, term_mask: Array, restricted: bool, factor: Factorisation
) -> tuple[tuple[Array, Array], Solution]:
    """Give `volume_and_squares`, and the solution, which counts as a constant."""
    solution = system.solve(K, F, Y, term_mask, factor)
    return volume_and_squares(solution, restricted), solution


@_solved.defjvp
def _solved_jvp(restricted: bool, factor: Factorisation, primals: tuple, tangents: tuple) -> tuple:
    # Traces against K⁻¹ replace differentiating through the factorisation. dK is symmetric.
    @_when_needed
    def changes(solution: Solution, dK: Array, dF: Array, dY: Array) -> tuple[Array, Array]:
        weights = solve_triangular(solution.L, solution.residual, lower=True, trans=1)
        d_volume = linalg.inverse_trace(solution.L, dK)
        if restricted:
            lifted = solve_triangular(solution.L, solution.Q, lower=True, trans=1)
            d_trend = solve_triangular(solution.R, dF.T, trans=1).T
            d_volume += jnp.vdot(lifted, 2 * d_trend - dK @ lifted)
        d_residual = 2 * (dY - dF @ solution.coefficients) - dK @ weights
        return d_volume, jnp.sum(weights * d_residual, axis=0)

    solution = system.solve(*primals, factor)  # type: ignore[call-arg]
    moved = changes(solution, *tangents[:3]), jax.tree.map(jnp.zeros_like, solution)
    return (volume_and_squares(solution, restricted), solution), moved


def trend_volume(sites: Sites, trend: Trend) -> Array:
    """Give ln|FᵀF| for the trend's design matrix F.

    Adding half of it makes the restricted likelihood Harville's, whatever the scale of the terms.
    """
    F = sites.basis(trend)
    return _log_determinant(jnp.linalg.cholesky(F.T @ F + jnp.diag(1 - trend.mask)))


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
) -> tuple[Array, Solution]:
    """Give the log likelihood of one group's standardised outputs, and the solved system.

    `pooled` gives the outputs one process variance, so that the maximum is the minimum of
    |R|^(1/n) Σ σ², Eq. 12 of Taflanidis and Medina (2014).
    """
    K = _when_needed(system.covariance)(hyper, sites, targets, cache)
    F = sites.basis(trend)
    (volume, squares), solution = _solved(K, F, targets.Y, trend.mask, restricted, factor)
    if pooled:
        squares = jnp.full_like(squares, squares.mean())
    freedom = system.degrees_of_freedom(sites, trend, restricted)
    variance = system.process_variance(hyper, squares, freedom)
    misfit = freedom if hyper.variance is None else squares / variance
    return -0.5 * jnp.sum(freedom * jnp.log(2 * jnp.pi * variance) + volume + misfit), solution
