"""This module fits by Fisher's scoring on a sample of the terms of Vecchia's likelihood.

With the rows in a random order, each term is the density of one row given its nearest among those
before it. A few thousand terms fix the hyperparameters, however many rows there are.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.correlations import nearness
from jkrig.kriging.data import Data, capacity_for
from jkrig.kriging.fitting.search import USUAL_NUGGET, Search, prior_like, stage_of
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.system import Hyper, Sites, Targets, jitter_for
from jkrig.kriging.validation import loo_errors
from jkrig.kriging.vecchia.posterior import NEIGHBOURS, Local, Vecchia, in_batches
from jkrig.kriging.vecchia.solver import Terms
from jkrig.numerics.compiling import Effort, host_jit
from jkrig.numerics.multistart import Plan
from jkrig.numerics.neighbours import Cells
from jkrig.numerics.pytree import entry, with_fields
from jkrig.numerics.types import Rng

_TERMS = 2048
_GIVEN = 31  # Each term conditions on this many rows.
_ROUNDS = 3  # The metric decides the neighbours, and they decide the metric, so the fit alternates.
_STEPS = 15


def fit_vecchia(data: Data, start: Kriging, search: Search, rng: Rng, all_noisy: bool) -> Vecchia:
    """Fit Vecchia's approximation, beginning from the exact model `start`.

    `start` is a model of some of the rows, with the scaling of all. Its trend is kept. So is its
    choice of which groups have noise, unless `all_noisy` gives noise to all.
    """
    count, groups = len(data.X), len(start.hyper.nugget)
    # A pattern search over so many terms would take hours.
    search = replace(search, method="gradient")
    hyper, factors = jax.tree.map(np.asarray, (start.hyper, start.factors))
    if all_noisy:  # The noise is less than the errors of `start`, or `start` would have found it.
        unit = np.median(loo_errors(start)[1], axis=0) / np.asarray(start.output_variance)
        faint = USUAL_NUGGET * unit.reshape(groups, -1).mean(axis=1)
        hyper = with_fields(hyper, nugget=np.where(hyper.nugget > 0, hyper.nugget, faint))
    jitter = np.full(groups, jitter_for(NEIGHBOURS))
    local = Local(cast(Cells, None), np.empty(0), factors.coefficients, factors.variance, jitter)
    shuffled = data.rows(rng.permutation(count))
    parts: dict = vars(start) | {"data": jax.device_put(shuffled), "factors": local}
    model = Vecchia(**parts)
    Z = jax.device_get(model.scaling).inputs(shuffled.X, np)
    rows = rng.permutation(count)[:_TERMS]

    def fitted(group: int) -> tuple[Hyper, np.ndarray, np.ndarray]:
        own_search = replace(search, estimate_noise=bool(hyper.nugget[group]))
        prior = prior_like(entry(hyper, group), own_search, model.scaling.levels)
        best, vector = np.inf, prior.space.encode(entry(hyper, group))
        stage = stage_of(count, group, groups)
        for _ in range(_ROUNDS):
            tried = nearness(prior.decode(vector, np).kernel, np.eye(Z.shape[1]))
            terms = _terms(model, group, Cells.of(Z @ tried, count), Z[rows] @ tried, rows)
            plan = Plan.of([([vector], 1)], _STEPS, search.tolerance * len(rows))
            # Where a smooth kernel makes an input's length vast, its own metric picks worse rows.
            if not search.run(prior, terms, plan._replace(steps=np.array(0)), stage).value < best:
                break
            value, vector = search.run(prior, terms, plan, stage)
            best = float(value)
            found = (own := prior.decode(vector, np)), tried, np.asarray(_variances(terms, own))
        if best == np.inf:
            raise ValueError("the likelihood is not finite; is the kernel positive definite?")
        return found

    ends, metric, variance = jax.tree.map(lambda *own: np.stack(own), *map(fitted, range(groups)))
    local = with_fields(local, metric=metric, variance=variance)
    return model.factorised(hyper=ends, data=data.padded(capacity_for(count)), factors=local)


@partial(host_jit, effort=Effort.MEDIUM)
def _terms(model: Vecchia, group: Array, cells: Cells, points: Array, rows: Array) -> Terms:
    def one(point: Array, row: Array) -> tuple[Sites, Targets]:
        given, real = cells.around(point, _GIVEN, before=row)
        real = jnp.append(real, 1.0)
        Z, targets = model.observed(group, jnp.append(given, row), real)
        return model.around(Z, Z[-1], real), targets

    return Terms(*in_batches(one, points, rows))


@host_jit
def _variances(terms: Terms, hyper: Hyper) -> Array:
    return terms.variances(hyper, terms.conditionals(hyper))
