"""Starting a learned metric from a plain model, and keeping it only where it validates."""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jkrig.kriging.factors import Factors, over_groups
from jkrig.kriging.kernels import Blend, Kernel, LearnedMetric
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.system import Hyper
from jkrig.kriging.validation import loo_score
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.types import Floats


def with_directions(kernel: Kernel) -> LearnedMetric:
    """The same blend as a learned metric, whose directions are zero."""
    return LearnedMetric(np.asarray(kernel.lengths), np.asarray(cast(Blend, kernel).roughness))


@host_jit
def _slope_moments(model: Kriging) -> jax.Array:
    """(groups, inputs, inputs): moments of the slopes that the trend leaves, in units of σ."""
    sites = model.sites

    def one(kernel: Kernel, factors: Factors) -> jax.Array:
        weights = factors.weights[:, 0] / jnp.sqrt(factors.variance[0])
        slopes = jax.grad(lambda Z: jnp.sum(weights @ sites.cross(kernel, Z)))(sites.Z)
        return (slopes.T * sites.mask) @ slopes / sites.mask.sum()

    return over_groups(one, model.hyper.kernel, model.factors)


def oblique_start(model: Kriging) -> Hyper:
    """Directions along which the plain model varies most. Zero ones would be a local optimum."""
    kernel = with_directions(model.hyper.kernel)
    count = kernel.directions.shape[1]
    moments, axes = np.linalg.eigh(np.asarray(_slope_moments(model)))
    directions = (axes * np.sqrt(np.maximum(moments, 0))[:, None]).mT[:, ::-1][:, :count]
    return replace(
        model.hyper, kernel=replace(kernel, lengths=2 * kernel.lengths, directions=directions)
    )


def better_outputs(model: Kriging, learned: Kriging) -> Kriging:
    """The learned metric for the groups where it validates better, and `model` for the rest."""
    plain = replace(model.hyper, kernel=with_directions(model.hyper.kernel))
    gain = (loo_score(learned) - loo_score(model)).reshape(len(plain.nugget), -1).sum(axis=1)
    # Leave-one-out flatters fitted hyperparameters, by about one unit for each.
    better = gain > plain.kernel.directions[0].size  # type: ignore[attr-defined]
    if better.all() or not better.any():
        return learned if better.all() else model

    def choose(new: Floats, old: Floats) -> np.ndarray:
        return np.where(better.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return learned.factorised(hyper=jax.tree.map(choose, learned.hyper, plain))
