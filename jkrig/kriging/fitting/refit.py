"""This module makes the hyperparameter search a differentiable function of the data."""

from dataclasses import replace
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.common.facade import inner
from jkrig.kriging.adding import checked_noise
from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.factors import over_groups
from jkrig.kriging.fitting.hyperspace import Prior, Space
from jkrig.kriging.fitting.search import TABLE_SEARCH, Search, prior_like
from jkrig.kriging.fitting.solvers import Exact, cost, traced_search
from jkrig.kriging.memory import require_memory
from jkrig.kriging.model import Model
from jkrig.kriging.predictor import table_in
from jkrig.kriging.reading import read_data
from jkrig.kriging.reduced.basis import Basis
from jkrig.kriging.reduced.model import ReducedModel, latent_of, reduced_of, with_latent
from jkrig.kriging.system import Hyper, Sites, Targets
from jkrig.kriging.table import Table, signs_of, to_modelled
from jkrig.kriging.trends import Trend
from jkrig.kriging.variants.ensemble import Ensemble, member_of, mixture
from jkrig.numerics.implicit import as_minimum, sharpened
from jkrig.numerics.multistart import Plan
from jkrig.numerics.precision import call_in_float64, is_traced
from jkrig.numerics.pytree import entry, with_fields
from jkrig.numerics.types import Floats, Tabular

Fitted = TypeVar("Fitted", Model, Ensemble)

_TOLERANCE = 1e-7  # Within this much log likelihood of the optimum, exact Newton steps take over.


def refit(
    model: Fitted,
    X: Tabular,
    y: Tabular,
    *,
    noise: Tabular | None = None,
    mask: Tabular | None = None,
) -> Fitted:
    """Fit again to nearby data, from the hyperparameters of `model`, under any JAX transformation.

    Derivatives in `X` and `y` pass through the hyperparameters by implicit differentiation.

    Args:
        model: From `fit` or `bayesian`. It is closed over, not passed as a traced argument.
        X: Inputs, with the columns of the model's.
        y: Outputs, with the columns of the model's.
        noise: Their variances, if the model has known noise.
        mask: As in `condition`.

    Returns:
        The model at the local optimum of the likelihood. An ensemble's draws all move as that
        optimum does, and keep their scatter; `bayesian` draws them anew. Logarithms,
        components and a noise that varies stay as they were.

    Example:
        >>> X = np.linspace(0, 3, 8)
        >>> model = jkrig.fit(X, np.sin(3 * X), kernel="matern52")
        >>> jax.jacobian(lambda y: jkrig.refit(model, X, y).kernel.lengths)(np.sin(3 * X)).shape
        (1, 8)

    Source:
        Blondel and others (2022), "Efficient and Modular Implicit Differentiation".
    """
    latent, whole = latent_of(model), reduced_of(model) if isinstance(model, ReducedModel) else None
    search_state(latent)
    old = member_of(latent)
    table = table_in(model)
    data, _ = read_data(
        X, y, checked_noise(old, table, noise), labels=(whole or old).labels, mask=mask
    )
    rows = len(data.X) if mask is None else None
    if (data.X.shape[1], data.y.shape[1]) != (old.shape[1], (whole or old.data).y.shape[1]):
        raise ValueError(
            f"X {data.X.shape} and y {data.y.shape} must have the columns of the model's data"
        )
    require_memory(len(data.X), len(old.hyper.nugget))
    if table:
        return _refitted(model, rows, *_modelled(data, table))
    if not whole:
        return _refitted(model, rows, data)
    scores, entries = call_in_float64(_projected, whole.basis, data.y)
    new = _refitted(cast(Model, latent), rows, with_fields(data, y=scores))
    return cast(Fitted, with_latent(cast(ReducedModel, model), new, entries))


def _modelled(data: Data, table: Table) -> tuple[Data, Table]:
    signs = np.asarray(table.signs)
    if not is_traced(data.y) and np.any(is_lost := (signs != 0) & (signs_of(data.y) != signs)):
        raise ValueError(
            f"output {np.argmax(is_lost)} is modelled by its logarithm, but its new values are not "
            "all of the old sign; use `fit`"
        )
    return call_in_float64(
        _on_scales, data, with_fields(table, y=data.y, arrangement=None), signs=tuple(signs)
    )


def _on_scales(data: Data, table: Table, *, signs: tuple[float, ...]) -> tuple[Data, Table]:
    data = to_modelled(data, np.array(signs))
    if table.scatter is not None:
        data = with_fields(data, noise=jnp.exp(table.scatter.moments(jnp.asarray(data.X))[0]))
    return data, table


def _projected(basis: Basis, y: Array) -> tuple[Floats, Array]:
    return basis.coefficients(y), y.astype(float)


def _refitted(model: Fitted, rows: int | None, data: Data, table: Table | None = None) -> Fitted:
    (prior, starts), old = search_state(model), member_of(model).exact()

    def optimum(starts: Floats, own: Data) -> tuple[Array, Scaling]:
        parts = starts, prior, own, old.scaling.warp, old.trend
        return call_in_float64(_search, *parts, restricted=old.restricted)

    if isinstance(model, Model):
        vectors, scaling = optimum(starts, data)
        hyper = call_in_float64(decoded, vectors, prior)
        return Model(old.factorised(hyper=hyper, data=data, scaling=scaling), table, rows)
    hypers = jax.tree.map(np.asarray, inner(model).members.hyper)
    draws = np.array(
        [_encoded(prior.space, entry(hypers, draw)) for draw in range(len(hypers.nugget))]
    )
    before, _ = optimum(np.median(draws, axis=0), old.data.unpadded())
    after, scaling = optimum(before, data)
    moved = call_in_float64(_moved, draws, before, after, prior)
    members = call_in_float64(mixture, with_fields(old, data=data, scaling=scaling), moved)
    return Ensemble(members, table, rows)


def search_state(model: Model | Ensemble) -> tuple[Prior, np.ndarray]:
    """Give the stacked priors of the searches that made `model`, and each group's vector."""
    if is_traced(model):
        raise TypeError("this starts from a fitted jkrig.Model that no transformation traces")
    own = member_of(model)
    own.require_one_fidelity()
    if own.data.direction is not None:
        raise ValueError("this takes no model with gradients")
    hyper = jax.tree.map(np.asarray, own.hyper)
    priors = [
        prior_like(
            entry(hyper, group), replace(TABLE_SEARCH, estimate_noise=is_noisy), own.scaling.levels
        )
        for group, is_noisy in enumerate((hyper.nugget > 0).tolist())
    ]
    space = priors[np.argmax(hyper.nugget)].space
    stacked = jax.tree.map(lambda *own: np.stack(own), *(own.within(space)[0] for own in priors))
    return stacked, _encoded(space, hyper) * stacked.free


def _encoded(space: Space, hyper: Hyper) -> np.ndarray:
    return np.array([space.encode(entry(hyper, group)) for group in range(len(hyper.nugget))])


def decoded(vectors: Array, priors: Prior) -> Hyper:
    return jax.vmap(Prior.decode)(priors, vectors)


def _moved(draws: Array, before: Array, after: Array, prior: Prior) -> Hyper:
    return jax.vmap(decoded, (0, None))(draws + after - before, prior)


def _search(
    starts: Array, prior: Prior, data: Data, warp: Array, trend: Trend, *, restricted: bool
) -> tuple:
    scaling = trend.suiting(Scaling.of(data, warp, prior.space.levels))

    def one(start: Array, prior: Prior, targets: Targets) -> Array:
        problem = prior, Exact(Sites.of(data, scaling), trend, targets, restricted)
        rough = traced_search(*problem, Plan.of([([start], 1)], Search.steps, _TOLERANCE)).point
        fixed = jax.lax.stop_gradient(problem)
        return as_minimum(cost, sharpened(cost, rough, fixed), problem)

    return over_groups(one, starts, prior, Targets.grouped(data, scaling, len(starts))), scaling
