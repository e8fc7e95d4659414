"""This module defines the cost that a fit minimises, and the one compiled search for it.

A solver, exact or Vecchia's, gives the likelihood. Its gradient always comes from autodiff.
"""

from functools import partial
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree

from jkrig.kriging import system
from jkrig.kriging.correlations import gram_cache, is_radial
from jkrig.kriging.fitting.hyperspace import Prior
from jkrig.kriging.fitting.information import average_information
from jkrig.kriging.likelihood import group_log_likelihood
from jkrig.kriging.own_kernels import needs_plain_inputs
from jkrig.kriging.system import Hyper, Sites, Solution, Targets
from jkrig.kriging.trends import Trend
from jkrig.numerics.compiling import Effort, effort_for, host_jit
from jkrig.numerics.descent import End, descend
from jkrig.numerics.directions import Derivatives, Lbfgs, Newton
from jkrig.numerics.linalg import plain_cholesky
from jkrig.numerics.multistart import Plan, least
from jkrig.numerics.pattern import pattern_search
from jkrig.numerics.pytree import Pytree, with_fields


class Solver(Protocol):
    """A `Solver` is a pytree that gives the likelihood of one group's standardised outputs."""

    @property
    def effort(self) -> Effort:
        """The compiler effort that this solver's search is worth."""

    def prepared(self, hyper: Hyper) -> "Solver":
        """Add what all evaluations of one search can share."""

    def log_likelihood(self, hyper: Hyper) -> tuple[Array, PyTree]:
        """Give the log likelihood up to a constant, and the results that `information` reuses."""

    def has_information(self, hyper: Hyper) -> bool:
        """Tell whether `information` is cheap for this kind of kernel."""

    def information(self, prior: Prior, vector: Array, hyper: Hyper, solved: PyTree) -> Array:
        """Give a positive definite stand-in for the negative Hessian in the `vector` of `hyper`."""


class Exact(Pytree):
    """`Exact` is the `Solver` that factorises the covariance of all rows."""

    sites: Sites
    trend: Trend
    targets: Targets
    restricted: bool = eqx.field(static=True)
    cache: Array | None = None

    @property
    def effort(self) -> Effort:
        # A large search spends its time in LAPACK, and the highest effort gains it little.
        return effort_for(len(self.sites.Z), large=Effort.MEDIUM)

    def prepared(self, hyper: Hyper) -> "Exact":
        cache = gram_cache(hyper.kernel, self.sites.Z) if self.sites.alike else None
        return with_fields(self, cache=cache)

    def log_likelihood(self, hyper: Hyper) -> tuple[Array, Solution]:
        parts = hyper, self.sites, self.trend, self.targets, self.cache
        # Where more jitter would be needed, the search backs away instead.
        return group_log_likelihood(
            *parts, restricted=self.restricted, pooled=True, factor=plain_cholesky
        )

    def has_information(self, hyper: Hyper) -> bool:
        return needs_plain_inputs(hyper.kernel) or self.sites.alike and is_radial(hyper.kernel)

    def information(self, prior: Prior, vector: Array, hyper: Hyper, solved: Solution) -> Array:
        freedom = system.degrees_of_freedom(self.sites, self.trend, self.restricted)
        natural, stretch = jax.jvp(prior.natural, (vector,), (jnp.ones_like(vector),))
        parts = hyper, prior.space, natural, self.sites, self.targets
        return stretch * average_information(*parts, solved, freedom) * stretch[:, None]


def _penalised(vector: Array, prior: Prior, solver: Solver) -> tuple[Array, PyTree]:
    likelihood, solved = solver.log_likelihood(hyper := prior.decode(vector))
    return prior.penalty(vector) - likelihood, (hyper, solved)


def cost(vector: Array, problem: tuple[Prior, Solver]) -> Array:
    """Give the negative log likelihood plus the prior's penalty."""
    return _penalised(vector, *problem)[0]


def _search(prior: Prior, solver: Solver, plan: Plan, by_pattern: bool, _: object = None) -> End:
    example = jax.eval_shape(prior.decode, prior.centre)
    solver, is_informed = solver.prepared(example), solver.has_information(example)

    def objective(vector: Array) -> tuple:
        own = partial(_penalised, prior=prior, solver=solver)
        value, pull_back, solved = jax.vjp(own, vector, has_aux=True)

        def derivatives() -> Derivatives:
            (gradient,) = pull_back(jnp.ones(()))
            if not is_informed:
                return Derivatives(gradient, None)
            information = solver.information(prior, vector, *solved)
            return Derivatives(gradient, information + jnp.diag(prior.curvature(vector)))

        return value, derivatives

    descent = partial(descend, Newton() if is_informed else Lbfgs())
    return least(pattern_search if by_pattern else descent, objective, plan)


def _effort(prior: Prior, solver: Solver, plan: Plan, by_pattern: bool, floor: Effort) -> Effort:
    return floor if solver.effort == Effort.LOW else solver.effort


search = host_jit(_search, static=(3, 4), effort=_effort)


def traced_search(prior: Prior, solver: Solver, plan: Plan, by_pattern: bool = False) -> End:
    """Search under a transformation. No derivative passes through the steps."""
    own = partial(_search, by_pattern=by_pattern)
    # In lockstep, all searches of a batch would take as many steps as the longest. Only a GPU has
    # enough idle cores for that.
    own = sequential_vmap(own) if jax.default_backend() == "cpu" else own
    return own(*jax.lax.stop_gradient(jax.tree.map(jnp.asarray, (prior, solver, plan))))
