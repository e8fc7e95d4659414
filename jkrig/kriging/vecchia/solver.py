"""This module offers Vecchia's likelihood, on a sample of its terms, as a `Solver`."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jkrig.kriging import system
from jkrig.kriging.fitting.hyperspace import Prior
from jkrig.kriging.system import Hyper, Sites, Targets
from jkrig.kriging.vecchia.posterior import in_batches
from jkrig.numerics.compiling import Effort
from jkrig.numerics.linalg import plain_cholesky
from jkrig.numerics.pytree import Pytree


class Conditionals(NamedTuple):
    """`Conditionals` describe, for each term, its own row given that row's neighbours."""

    errors: Array  # (terms, outputs)
    unit: Array  # The errors' variance over the process variance
    # This holds two vectors a and b for each term, with the shape (terms, 2, rows). A change dK
    # moves the unit variance by aᵀ dK a, and the size of the errors by −bᵀ dK a.
    lifted: Array


class Terms(Pytree):
    """`Terms` stack the likelihood's terms. Each holds a row's neighbours, and then the row."""

    sites: Sites
    targets: Targets
    effort: ClassVar = Effort.HIGH

    def prepared(self, hyper: Hyper) -> "Terms":
        return self

    def conditionals(self, hyper: Hyper) -> Conditionals:
        def one(sites: Sites, targets: Targets) -> Conditionals:
            L, _ = plain_cholesky(system.covariance(hyper, sites, targets))
            whitened = solve_triangular(L, targets.Y, lower=True)
            errors, unit = whitened[-1] * L[-1, -1], L[-1, -1] ** 2
            L, whitened, own = jax.lax.stop_gradient((L, whitened, errors))
            last = 1.0 * (jnp.arange(len(L)) == len(L) - 1)
            # With several outputs, their combination along this row's error stands for all.
            mixed = whitened @ own / (jnp.linalg.norm(own) + 1e-300) * (1 - last)
            columns = jnp.column_stack([last * L[-1, -1], mixed])
            return Conditionals(errors, unit, solve_triangular(L, columns, lower=True, trans=1).T)

        return in_batches(one, self.sites, self.targets)

    def variances(self, hyper: Hyper, given: Conditionals) -> Array:
        """Give each output's process variance."""
        squares = jnp.sum(given.errors**2 / given.unit[:, None], axis=0)
        return system.process_variance(hyper, squares, len(given.unit))

    def log_likelihood(self, hyper: Hyper) -> tuple[Array, Conditionals]:
        given = self.conditionals(hyper)
        variance = self.variances(hyper, given).mean() * given.unit[:, None]
        return -jnp.sum(jnp.log(variance) + given.errors**2 / variance) / 2, given

    def has_information(self, hyper: Hyper) -> bool:
        return True

    def information(self, prior: Prior, vector: Array, hyper: Hyper, solved: Conditionals) -> Array:
        """Give Fisher's information, from the slopes of each term's mean and log variance."""

        def slopes_of(sites: Sites, targets: Targets, lifted: Array) -> Array:
            def forms(vector: Array) -> Array:
                return lifted @ (
                    system.covariance(prior.decode(vector), sites, targets) @ lifted[0]
                )

            return jax.jacrev(forms)(vector)

        slopes = in_batches(slopes_of, self.sites, self.targets, solved.lifted)
        variance = self.variances(hyper, solved).mean() * solved.unit
        of_mean = slopes[:, 1] / jnp.sqrt(variance)[:, None]
        of_log, known = slopes[:, 0] / solved.unit[:, None], prior.space.select(".variance")
        of_log = of_log + known if known.any() else of_log - of_log.mean(axis=0)
        return solved.errors.shape[1] * (of_log.T @ of_log / 2 + of_mean.T @ of_mean)
