"""The hyperparameter search as a differentiable function of the data."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jkrig.common.facade import inner
from jkrig.kriging.data import Data, Scaling, read_data
from jkrig.kriging.factors import over_groups
from jkrig.kriging.fitting.hyperspace import Space
from jkrig.kriging.fitting.objectives import cost
from jkrig.kriging.fitting.search import Search, prior_like
from jkrig.kriging.model import Model
from jkrig.kriging.system import Hyper, Sites, Targets
from jkrig.kriging.trends import Trend
from jkrig.numerics.precision import call_in_float64, is_traced
from jkrig.numerics.pytree import entry
from jkrig.numerics.types import Tabular


def refit(model: Model, X: Tabular, y: Tabular, *, noise: Tabular | None = None) -> Model:
    """Fit again to nearby data, from the hyperparameters of `model`, under any JAX transformation.

    Derivatives in `X` and `y` pass through the hyperparameters by implicit differentiation.

    Args:
        model: From `fit`. It is closed over, not passed as a traced argument.
        X: Inputs, with the columns of the model's.
        y: Outputs, with the columns of the model's.
        noise: Their variances, if the model has known noise.

    Returns:
        The model at the local optimum of the likelihood.

    Example:
        >>> X = np.linspace(0, 3, 8)
        >>> model = jkrig.fit(X, np.sin(3 * X), kernel="matern52")
        >>> jax.jacobian(lambda y: jkrig.refit(model, X, y).kernel.lengths)(np.sin(3 * X)).shape
        (1, 8)

    Source:
        Blondel and others (2022), "Efficient and Modular Implicit Differentiation".
    """
    space, prior, starts = search_state(model)
    old = inner(model).exact()
    data, _ = read_data(X, y, noise, labels=old.labels)
    if (noise is None) != (old.data.noise is None):
        raise ValueError("give `noise` exactly if the model has known noise")
    if (data.X.shape[1], data.y.shape[1]) != (old.shape[1], old.data.y.shape[1]):
        raise ValueError(
            f"X {data.X.shape} and y {data.y.shape} must have the columns of the model's data"
        )
    parts = starts, prior, data, old.scaling.warp, old.trend
    hyper, scaling = call_in_float64(_search, *parts, space=space, restricted=old.restricted)
    return Model(old.factorised(hyper=hyper, data=data, scaling=scaling))


def search_state(model: Model) -> tuple[Space, tuple, np.ndarray]:
    """The space and prior of the search that made `model`, and each group's point in it."""
    if not isinstance(model, Model) or is_traced(model):
        raise TypeError("this starts from a fitted jkrig.Model that no transformation traces")
    inner(model).require_one_fidelity()
    if inner(model).data.direction is not None:
        raise ValueError("this takes no model with gradients")
    hyper = jax.tree.map(np.asarray, inner(model).hyper)
    groups = [entry(hyper, group) for group in range(len(hyper.nugget))]
    search = Search(estimate_noise=bool(hyper.nugget.all()))
    space, prior = prior_like(groups[0], search, inner(model).scaling.levels)
    return space, prior, np.array([space.encode(group) for group in groups])


def _search(
    starts: Array,
    prior: tuple,
    data: Data,
    warp: Array,
    trend: Trend,
    *,
    space: Space,
    restricted: bool,
) -> tuple:
    scaling = Scaling.of(data, warp, space.levels)

    def objective(vector: Array, parameters: tuple) -> Array:
        prior, sites, trend, targets = parameters
        return cost(vector, prior, (sites, trend, None), targets, space, restricted)

    def one(start: Array, targets: Targets) -> Hyper:
        parameters = prior, Sites.of(data, scaling), trend, targets
        return space.decode(_local_minimum(objective, start, parameters))

    return over_groups(one, starts, Targets.grouped(data, scaling, len(starts))), scaling


def _local_minimum(cost: Callable[[Array, tuple], Array], start: Array, parameters: tuple) -> Array:
    import optimistix as optx  # On first use: it is slow to import.

    fixed = jax.lax.stop_gradient((start, parameters))
    rough = optx.minimise(cost, optx.BFGS(1e-6, 1e-6), *fixed, max_steps=200, throw=False).value
    # A line search stalls in the cost's rounding noise, far short of what derivatives need.
    newton: optx.Newton = optx.Newton(1e-8, 1e-8)
    rough = jax.lax.stop_gradient(rough)
    return optx.root_find(jax.grad(cost), newton, rough, parameters, max_steps=4, throw=False).value
