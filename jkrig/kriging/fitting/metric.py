"""Starting a learned metric from a plain model, and keeping it only where it validates.

A metric's first directions place the labels of each category in a plane of their own, where like
labels lie close (Zhang, Tao, Chen and Apley 2020). Any further ones are oblique to all inputs.
"""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jkrig.kriging.factors import Factors, over_groups
from jkrig.kriging.fitting.hyperspace import latent_entries
from jkrig.kriging.kernels import Blend, Kernel, LearnedMetric
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.system import Hyper
from jkrig.kriging.validation import loo_score
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Floats

_OBLIQUE = 3
_PROFILE = 64  # Points at which labels are compared
# Places of labels take over from their lengths, and so add this share of their number in freedom.
_LATENT_FREEDOM = 0.25


def direction_count(kernel: Kernel) -> int:
    return np.shape(kernel.directions)[-2] if isinstance(kernel, LearnedMetric) else 0


def with_directions(kernel: Kernel, count: int) -> LearnedMetric:
    """The same blend as a learned metric with `count` directions, of which the new are zero."""
    *groups, inputs = np.shape(kernel.lengths)
    directions = np.zeros((*groups, count, inputs))
    if isinstance(kernel, LearnedMetric):
        directions[..., : direction_count(kernel), :] = kernel.directions
    roughness = np.asarray(cast(Blend, kernel).roughness)
    return LearnedMetric(np.asarray(kernel.lengths), roughness, directions)


def all_directions(model: Kriging) -> int:
    return len(latent_entries(model.scaling.levels)) + min(_OBLIQUE, model.shape[1])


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
    kernel = with_directions(model.hyper.kernel, all_directions(model))
    count, directions = min(_OBLIQUE, model.shape[1]), np.array(kernel.directions)
    moments, axes = np.linalg.eigh(np.asarray(_slope_moments(model)))
    steepest = (axes * np.sqrt(np.maximum(moments, 0))[:, None]).mT[:, ::-1]
    directions[:, -count:] = steepest[:, :count]
    return replace(
        model.hyper, kernel=replace(kernel, lengths=2 * kernel.lengths, directions=directions)
    )


_means = host_jit(lambda model, X: model.moments(X)[0] / jnp.sqrt(model.output_variance))


def latent_start(model: Kriging) -> Hyper:
    """Labels placed by the principal components of what the plain model predicts with each."""
    levels, owners = model.scaling.levels, model.scaling.owners
    entries, groups = latent_entries(levels), len(model.hyper.nugget)
    kernel = with_directions(model.hyper.kernel, len(entries))
    lengths, directions = np.array(kernel.lengths), np.array(kernel.directions)
    for column in np.unique(owners[entries.any(axis=0)]):
        X = np.tile(np.resize(model.X, (_PROFILE, len(levels))), (levels[column], 1))
        X[:, column] = np.repeat(np.arange(levels[column]), _PROFILE)
        means = in_chunks(lambda rows: _means(model, rows), X, size=_PROFILE)
        profiles = np.moveaxis(means.reshape(levels[column], _PROFILE, groups, -1), 2, 0)
        profiles = (profiles - profiles.mean(axis=1, keepdims=True)).reshape(
            groups, len(X) // _PROFILE, -1
        )
        variances, axes = np.linalg.eigh(profiles @ profiles.mT / profiles.shape[-1])
        places = (axes * np.sqrt(variances.clip(0))[:, None]).mT[:, ::-1]
        own = owners == column
        rows = np.flatnonzero(entries[:, own].any(axis=1))
        directions[np.ix_(np.arange(groups), rows, own)] = places[:, : len(rows)]
        lengths[:, own] *= 3
    return replace(model.hyper, kernel=replace(kernel, lengths=lengths, directions=directions))


def better_outputs(model: Kriging, learned: Kriging) -> Kriging:
    """The learned metric for the groups where it validates better, and `model` for the rest."""
    count, latent = direction_count(learned.hyper.kernel), latent_entries(model.scaling.levels)
    plain = replace(model.hyper, kernel=with_directions(model.hyper.kernel, count))
    gain = (loo_score(learned) - loo_score(model)).reshape(len(plain.nugget), -1).sum(axis=1)
    # Leave-one-out flatters fitted hyperparameters, by about one unit for each.
    oblique = (count - len(latent)) * len(model.scaling.scale)
    better = gain > (oblique or _LATENT_FREEDOM * latent.sum())
    if better.all() or not better.any():
        return learned if better.all() else model

    def choose(new: Floats, old: Floats) -> np.ndarray:
        return np.where(better.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return learned.factorised(hyper=jax.tree.map(choose, learned.hyper, plain))
