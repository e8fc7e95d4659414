"""This module starts a learned metric from a plain model, and keeps it where it validates.

A metric's first directions place the labels of each category in a plane of their own, where like
labels lie close (Zhang, Tao, Chen and Apley 2020). Any further ones are oblique to all inputs.
"""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jkrig.kriging.columns import NO_LABELS
from jkrig.kriging.data import Scaling
from jkrig.kriging.factors import Factors, over_groups
from jkrig.kriging.fitting.hyperspace import latent_entries
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.kernels import Blend, LearnedMetric, is_general
from jkrig.kriging.posterior import Kriging, moments_on_host
from jkrig.kriging.system import Hyper
from jkrig.kriging.validation import loo_score
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.precision import from_device, is_traced, namespace_of
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats

_OBLIQUE = 3
_SURE = 0.01  # No point's variance counts as less than this share of the mean variance.
_PROFILE = 64  # Labels are compared at this many points.
# The labels' latent coordinates take over from their lengths, and so only this share of them counts
# as further degrees of freedom.
_LATENT_FREEDOM = 0.25


def direction_count(kernel: Kernel) -> int:
    is_metric = isinstance(kernel, LearnedMetric) and not is_general(kernel)
    return np.shape(cast(LearnedMetric, kernel).directions)[-2] if is_metric else 0


def is_plain_blend(kernel: Kernel) -> bool:
    return type(kernel) is Blend and not is_general(kernel)


def with_directions(kernel: Kernel, count: int) -> LearnedMetric:
    """Give the same blend as a learned metric with `count` directions, the new ones being zero."""
    *groups, inputs = np.shape((kernel := from_device(kernel)).lengths)
    directions = np.zeros((*groups, count - direction_count(kernel), inputs))
    if isinstance(kernel, LearnedMetric):
        directions = namespace_of(kernel).concatenate([kernel.directions, directions], axis=-2)
    return LearnedMetric(kernel.lengths, cast(Blend, kernel).roughness, directions)


def all_directions(scaling: Scaling) -> int:
    return len(latent_entries(scaling.levels)) + min(_OBLIQUE, scaling.warp.shape[-1])


@host_jit
def _slope_moments(model: Kriging) -> jax.Array:
    """Give the second moments of the detrended mean's gradient, in units of σ.

    The result has the shape (groups, inputs, inputs).
    """
    sites = model.sites

    def one(kernel: Kernel, factors: Factors) -> jax.Array:
        weights = factors.weights[:, 0] / jnp.sqrt(factors.variance[0])
        slopes = jax.grad(lambda Z: jnp.sum(weights @ sites.cross(kernel, Z)))(sites.Z)
        return (slopes.T * sites.mask) @ slopes / sites.mask.sum()

    return over_groups(one, model.hyper.kernel, model.factors)


def oblique_start(model: Kriging) -> Hyper:
    """Start from the directions in which the plain model varies most. Zeros are a local optimum."""
    model = with_fields(model, labels=NO_LABELS, vector=False)  # Names would make it compile again.
    model = jax.lax.stop_gradient(model) if is_traced(model) else model
    xp, count = namespace_of(model), min(_OBLIQUE, model.shape[1])
    kernel = with_directions(model.hyper.kernel, all_directions(model.scaling) - count)
    moments, axes = xp.linalg.eigh(_slope_moments(model))
    steepest = (axes * xp.sqrt(xp.maximum(moments, 0))[:, None]).mT[:, ::-1]
    directions = xp.concatenate([kernel.directions, steepest[:, :count]], axis=1)
    return replace(
        model.hyper, kernel=replace(kernel, lengths=2 * kernel.lengths, directions=directions)
    )


def _label_distances(model: Kriging, column: int) -> np.ndarray:
    """Give the mean squared gaps between labels' predictions, as (groups, labels, labels).

    A point weighs more where both predictions have a small variance.
    """
    count, groups = model.scaling.levels[column], len(model.hyper.nugget)
    rows = model.X[np.linspace(0, len(model.X) - 1, _PROFILE).astype(int)]
    X = np.tile(rows, (count, 1))
    X[:, column] = np.repeat(np.arange(count), _PROFILE)
    mean, variance = moments_on_host(model, X)
    unit = np.asarray(model.output_variance)
    mean, variance = (
        np.moveaxis(part.reshape(count, _PROFILE, groups, -1), 2, 0).reshape(groups, count, 1, -1)
        for part in (mean / np.sqrt(unit), variance / unit)
    )
    weights = 1 / (variance + variance.swapaxes(1, 2) + _SURE * variance.mean() + 1e-300)
    return np.average((mean - mean.swapaxes(1, 2)) ** 2, axis=-1, weights=weights)


def latent_start(model: Kriging) -> Hyper:
    """Place the labels by classical scaling, as far apart as the plain model's predictions are."""
    owners, entries = model.scaling.owners, latent_entries(model.scaling.levels)
    kernel = with_directions(model.hyper.kernel, len(entries))
    lengths, directions = np.array(kernel.lengths), np.array(kernel.directions)
    for column in np.unique(owners[entries.any(axis=0)]):
        own = owners == column
        centring = np.eye(own.sum()) - 1 / own.sum()
        variances, axes = np.linalg.eigh(-centring @ _label_distances(model, column) @ centring / 2)
        places = (axes * np.sqrt(variances.clip(0))[:, None]).mT[:, ::-1]
        rows = np.flatnonzero(entries[:, own].any(axis=1))
        directions[np.ix_(np.arange(len(lengths)), rows, own)] = places[:, : len(rows)]
        lengths[:, own] = 3 * lengths[:, own].max(axis=1, keepdims=True)
    return replace(model.hyper, kernel=replace(kernel, lengths=lengths, directions=directions))


def better_outputs(model: Kriging, learned: Kriging) -> Kriging:
    """Take the `learned` metric for the groups where it validates better, and `model` elsewhere."""
    count, latent = direction_count(learned.hyper.kernel), latent_entries(model.scaling.levels)
    gain = (loo_score(learned) - loo_score(model)).reshape(len(model.hyper.nugget), -1).sum(axis=1)
    # The leave-one-out score is optimistic by about one unit for each fitted hyperparameter.
    oblique = (count - len(latent)) * len(model.scaling.scale)
    return by_group(gain > (oblique or _LATENT_FREEDOM * latent.sum()), learned, model)


def by_group(is_first: Floats, first: Kriging, second: Kriging) -> Kriging:
    """Give each group the hyperparameters of one of two models of the same rows and trend."""
    if not is_traced(is_first) and (is_first.all() or not is_first.any()):
        return first if is_first.all() else second
    hypers = [first.hyper, second.hyper]
    if count := max(direction_count(own.kernel) for own in hypers):
        hypers = [replace(own, kernel=with_directions(own.kernel, count)) for own in hypers]

    def choose(new: Floats, old: Floats) -> Floats:
        return namespace_of(is_first).where(is_first.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return first.factorised(hyper=jax.tree.map(choose, *hypers))
