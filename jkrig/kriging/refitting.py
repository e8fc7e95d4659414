"""The hyperparameter search as a differentiable function of the data."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jkrig.kriging.data import Data, Frame, read_data
from jkrig.kriging.hyperspace import Space
from jkrig.kriging.implicit import newton_minimum
from jkrig.kriging.kernels import BY_NAME
from jkrig.kriging.model import Model
from jkrig.kriging.posterior import over_groups
from jkrig.kriging.precision import call_wide, is_traced
from jkrig.kriging.pytree import entry
from jkrig.kriging.search import Search, cost, space_and_prior
from jkrig.kriging.system import Sites, Targets
from jkrig.kriging.trends import Trend


def refit(model: Model, X: Any, y: Any, *, noise: Any = None) -> Model:
    """Fit again to nearby data, from the hyperparameters of `model`, under any JAX transformation.

    Derivatives in `X` and `y` pass through the hyperparameters by implicit differentiation.
    `model` comes from `fit`, and is closed over, not passed as a traced argument.

    >>> X = np.linspace(0, 3, 8)
    >>> model = jkrig.fit(X, np.sin(3 * X), kernel="matern52")
    >>> jax.jacobian(lambda y: jkrig.refit(model, X, y).kernel.lengths)(np.sin(3 * X)).shape
    (1, 8)
    """
    space, prior, starts = search_state(model)
    data, _ = read_data(X, y, noise, labels=model._labels)
    if (noise is None) != (model._data.noise is None):
        raise ValueError("give `noise` exactly if the model has known noise")
    if (data.X.shape[1], data.y.shape[1]) != (model._shape[1], model._data.y.shape[1]):
        raise ValueError(
            f"X {np.shape(X)} and y {np.shape(y)} must have the columns of the model's data"
        )
    parts = starts, prior, data, model._frame.warp, model._trend
    hyper, frame = call_wide(_search, *parts, space=space, restricted=model._restricted)
    return model._rebuilt(hyper, data, frame)


def search_state(model: Model) -> tuple[Space, tuple, np.ndarray]:
    """The space and prior of the search that made `model`, and each group's point in it."""
    if not isinstance(model, Model) or is_traced(model):
        raise TypeError("this starts from a fitted jkrig.Model that no transformation traces")
    if model._data.direction is not None:
        raise ValueError("this takes no model with gradients")
    hyper = jax.tree.map(np.asarray, model._hyper)
    groups = [entry(hyper, group) for group in range(len(hyper.nugget))]
    usual = groups[0].kernel
    if type(usual) in BY_NAME.values():  # The prior is centred on the defaults, as in `fit`.
        defaults = type(usual)(usual.lengths)
        usual = usual._replace(**{name: getattr(defaults, name) for name in usual._parameters()})
    search = Search(estimate_noise=bool(hyper.nugget.all()))
    space, prior = space_and_prior(usual, hyper.variance is not None, search)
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
    frame = Frame.of(data, warp)

    def objective(vector: Array, parameters: tuple) -> Array:
        prior, sites, trend, targets = parameters
        return cost(vector, prior, (sites, trend, None), targets, space, restricted)

    def one(start: Array, targets: Targets) -> Any:
        parameters = prior, Sites.of(data, frame), trend, targets
        return space.decode(newton_minimum(objective, start, parameters))

    return over_groups(one, starts, Targets.grouped(data, frame, len(starts))), frame
