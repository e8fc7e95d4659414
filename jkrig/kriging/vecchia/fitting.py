"""Fisher's scoring on a sample of the terms of Vecchia's likelihood.

With the rows in a random order, each term is the density of one row given its nearest among those
before it. A few thousand terms fix the hyperparameters, however many rows there are.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jkrig.kriging import system
from jkrig.kriging.correlations import features
from jkrig.kriging.data import Data, capacity_for
from jkrig.kriging.fitting.hyperspace import HostPrior, Space
from jkrig.kriging.fitting.search import Search, prior_like
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.system import LEAST_VARIANCE, Hyper, Sites, Targets, jitter_for
from jkrig.kriging.vecchia.posterior import NEIGHBOURS, Local, Vecchia, in_batches
from jkrig.numerics import newton
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.linalg import plain_cholesky
from jkrig.numerics.neighbours import Cells
from jkrig.numerics.pytree import entry, with_fields
from jkrig.numerics.types import Rng

_TERMS = 2048
_GIVEN = 31  # Rows that each term conditions on
_ROUNDS = 3  # The metric decides the neighbours, and they the metric.
_STEPS = 15


class Term(NamedTuple):
    """The row itself comes last."""

    sites: Sites
    targets: Targets


def fit_vecchia(data: Data, start: Kriging, search: Search, rng: Rng) -> Vecchia:
    """`start` is an exact model of some of the rows, with the scaling of all. Its trend is kept."""
    count, groups = len(data.X), len(start.hyper.nugget)
    hyper, factors = jax.tree.map(np.asarray, (start.hyper, start.factors))
    jitter = np.full(groups, jitter_for(NEIGHBOURS))
    local = Local(cast(Cells, None), np.empty(0), factors.coefficients, factors.variance, jitter)
    shuffled = data.rows(rng.permutation(count))
    parts: dict = vars(start) | {"data": jax.device_put(shuffled), "factors": local}
    model = Vecchia(**parts)
    Z = jax.device_get(model.scaling).inputs(shuffled.X, np)
    rows = rng.permutation(count)[:_TERMS]
    space, prior = prior_like(entry(hyper, 0), search, model.scaling.levels)

    def fitted(group: int) -> tuple[Hyper, np.ndarray, np.ndarray]:
        best, vector = np.inf, space.encode(entry(hyper, group))
        tell = partial(search.tell, count, group, groups)
        for _ in range(_ROUNDS):
            tried = np.asarray(features(space.decode(vector, np).kernel, np.eye(Z.shape[1]), np))
            terms = _terms(model, group, Cells.of(Z @ tried, count), Z[rows] @ tried, rows)
            objective = _Objective(space, HostPrior(space, *prior), terms, tell)
            # Where a smooth kernel makes an input's length vast, its own metric picks worse rows.
            if not (first := objective(vector))[0] < best:
                break
            limits: dict = {"tolerance": search.tolerance * len(rows), "steps": _STEPS}
            best, vector = newton.descend(objective, vector, first, **limits)
            moments = jax.device_get(_predicted(vector, terms, space)[:2])
            found = space.decode(vector, np), tried, objective.variances(vector, *moments)
        if best == np.inf:
            raise ValueError("the likelihood is not finite; is the kernel positive definite?")
        return found

    hyper, metric, variance = jax.tree.map(lambda *own: np.stack(own), *map(fitted, range(groups)))
    local = with_fields(local, metric=metric, variance=variance)
    return model.factorised(hyper=hyper, data=data.padded(capacity_for(count)), factors=local)


@host_jit
def _terms(model: Vecchia, group: Array, cells: Cells, points: Array, rows: Array) -> Term:
    def one(point: Array, row: Array) -> Term:
        given, real = cells.around(point, _GIVEN, before=row)
        real = jnp.append(real, 1.0)
        Z, targets = model.observed(group, jnp.append(given, row), real)
        return Term(Sites(Z - Z[-1], real, real, None), targets)

    return in_batches(one, points, rows)


@partial(host_jit, static=(2,), hot=True)
def _predicted(vector: Array, terms: Term, space: Space) -> tuple[Array, ...]:
    """Each term's errors e and unit variance v, and the vectors a and b of `_slopes`."""
    hyper = space.decode(vector)

    def one(term: Term) -> tuple[Array, ...]:
        L, _ = plain_cholesky(system.covariance(hyper, *term))
        whitened = solve_triangular(L, term.targets.Y, lower=True)
        errors, last = whitened[-1] * L[-1, -1], 1.0 * (jnp.arange(len(L)) == len(L) - 1)
        # Of several outputs, the mixture in which this row errs stands for all.
        mixed = whitened @ errors / (jnp.linalg.norm(errors) + 1e-300) * (1 - last)
        lifted = solve_triangular(
            L, jnp.column_stack([last * L[-1, -1], mixed]), lower=True, trans=1
        )
        return errors, L[-1, -1] ** 2, lifted.T

    return in_batches(one, terms)


@partial(host_jit, static=(3,), hot=True)
def _slopes(vector: Array, terms: Term, lifted: Array, space: Space) -> Array:
    """Each term's dv = aᵀ dK a and −d|e| = bᵀ dK a, which need no factorisation's derivative."""

    def one(term: Term, lifted: Array) -> Array:
        def forms(vector: Array) -> Array:
            hyper: Hyper = space.decode(vector)
            return lifted @ (system.covariance(hyper, *term) @ lifted[0])

        return jax.jacrev(forms)(vector)

    return in_batches(one, terms, lifted)


@dataclass(frozen=True)
class _Objective:
    space: Space
    prior: HostPrior
    terms: Term
    tell: partial

    def variances(self, vector: np.ndarray, errors: np.ndarray, unit: np.ndarray) -> np.ndarray:
        if len(given := np.exp(vector[self.space.select(".variance")])):
            return given
        return np.mean(errors**2 / unit[:, None], axis=0) + LEAST_VARIANCE

    def __call__(self, vector: np.ndarray) -> newton.Evaluation:
        self.tell()
        *moments, lifted = _predicted(vector, self.terms, self.space)
        errors, unit = map(np.asarray, moments)
        variance = self.variances(vector, errors, unit).mean() * unit
        outputs, scores = errors.shape[1], np.linalg.norm(errors, axis=1) / np.sqrt(variance)
        penalty, slope, curvature = self.prior(vector)
        value = np.sum(outputs * np.log(variance) + scores**2) / 2 + penalty

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            slopes = np.asarray(_slopes(vector, self.terms, lifted, self.space))
            of_mean = slopes[:, 1] / np.sqrt(variance)[:, None]
            of_log, known = slopes[:, 0] / unit[:, None], self.space.select(".variance")
            of_log = of_log + known if known.any() else of_log - of_log.mean(axis=0)
            gradient = (outputs - scores**2) @ of_log / 2 - scores @ of_mean
            information = outputs * (of_log.T @ of_log / 2 + of_mean.T @ of_mean)
            return gradient + slope, information + np.diag(curvature)

        return value if np.isfinite(value) else np.inf, derivatives
