"""Each mode's kriging model passes through the rows where it governs, and is bounded elsewhere."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.kriging.censoring import propagated
from jkrig.kriging.columns import NO_LABELS, Labels
from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.fitting.exact import fit_data
from jkrig.kriging.fitting.metric import all_directions, with_directions
from jkrig.kriging.kernels import Blend
from jkrig.kriging.posterior import UNFACTORISED, Kriging
from jkrig.kriging.system import Hyper
from jkrig.kriging.trends import Trend
from jkrig.kriging.validation import calibrated, loo_densities
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import pad_rows
from jkrig.numerics.types import Rng
from jkrig.surrogate.modes.evidence import LENGTHS
from jkrig.surrogate.modes.jumps import PLANE, Gate
from jkrig.surrogate.modes.stack import Member
from jkrig.surrogate.training import capacity_of, suits_linear_trend, warm_search

# Of the rows where other modes govern, the tightest bounds are candidates, and some are taken in.
_CANDIDATES, BOUNDS = 128, 48
_NEVER = 1e6  # A padding mode lies so many deviations of the response away.


def isotropic(
    own: Data, scaling: Scaling, length_index: int, slope: float, roughness: float = 1e-12
) -> Kriging:
    """Give the process by which the mode was found, which needs no more than one row."""
    rows, inputs = own.X.shape
    length, unit = LENGTHS[length_index], slope * np.sqrt(inputs)
    scaling = replace(scaling, y_centre=own.y.mean(axis=0), y_scale=np.array([unit]))
    kernel = Blend(np.full((1, len(scaling.scale)), length), np.array([roughness]))
    hyper = Hyper(kernel, np.zeros(1), np.array([length**2 / inputs]))
    data = replace(own, noise=0 * own.y).padded(capacity_of(rows))
    parts = hyper, data, scaling, Trend.of([()], inputs + 1), UNFACTORISED, np.ones(1)
    return _stackable(Kriging(*parts, True, False, NO_LABELS), hyper)


def _stackable(model: Kriging, hyper: Hyper, **changes: PyTree) -> Kriging:
    """Give the model without names, and with a kernel of the shape that all modes share."""
    hyper = replace(hyper, kernel=with_directions(hyper.kernel, all_directions(model.scaling)))
    return replace(model, labels=NO_LABELS).factorised(hyper=hyper, **changes)


def anisotropic(own: Data, like: Scaling, warm: Kriging | None, rng: Rng) -> Kriging | None:
    """Fit the usual anisotropic model, if the rows suffice for it."""
    if not suits_linear_trend(np.asarray(own.X)):
        return None
    rows = len(own.X)
    model = fit_data(
        own,
        kernel="auto",
        trend="linear",
        search=warm_search(rows),
        rng=rng,
        warm_start=warm,
        warp=np.asarray(like.warp),
        labels=Labels(categories=tuple(("",) * count or None for count in like.levels) or None),
        capacity=capacity_of(rows),
    )
    return calibrated(model)


def better(first: Kriging, second: Kriging | None) -> Kriging:
    if second is None or loo_densities(second).sum() < loo_densities(first).sum():
        return first
    kernel, inputs = second.hyper.kernel, second.shape[1]
    # The variance is fixed, so that the bounds' noise has a meaning beside it.
    variance = np.asarray(second.factors.variance)[:, 0] * np.asarray(second.inflation)
    return _stackable(
        second,
        Hyper(kernel, np.zeros(1), variance),
        data=replace(second.data, noise=0 * np.asarray(second.data.y)),
        trend=Trend.of(second.trend.terms(), inputs + 1),
        inflation=np.ones(1),
    )


@host_jit
def _posterior(model: Kriging, X: Array) -> tuple[Array, Array]:
    return model.moments(X)[0][:, 0], model.covariance(X)[..., 0]


def bounded(model: Kriging, others: Data, signs: np.ndarray | int) -> Data:
    """Give the model's rows, and noisy ones that keep it above (sign 1) or below `others`.

    Only the first of the `others` are considered.
    """
    signs = np.broadcast_to(signs, len(others.X))[:_CANDIDATES]
    others, size = others.rows(np.arange(len(signs))), len(signs)
    mean, covariance = jax.device_get(
        _posterior(model, pad_rows(np.asarray(others.X), _CANDIDATES))
    )
    rounding = float(np.asarray(model.factors.jitter)[0] * np.asarray(model.output_variance)[0])
    covariance = covariance[:size, :size] * signs * signs[:, None]
    np.fill_diagonal(covariance, covariance.diagonal().clip(0) + 10 * rounding)
    rows, values, noise = propagated(
        signs * mean[:size], covariance, signs * others.y[:, 0], BOUNDS
    )
    sites = replace(others.rows(rows), y=(signs[rows] * values)[:, None], noise=noise[:, None])
    return model.data.unpadded().joined(sites)


def gates(data: Data, scaling: Scaling, gate: Gate, own: np.ndarray) -> list[Member]:
    """Give a process that is positive only at the `own` rows, and then its opposite."""
    # Signs leave its scale free, which would keep every sign in doubt. So one value is fixed.
    signs, surest = np.where(own, 1, -1), np.argsort(gate.depths)[-1:]
    zeros = replace(data, y=0 * data.y)
    fixed = replace(data.rows(surest), y=(signs * gate.depths)[surest, None])
    # A surface that bends at all may well have corners.
    prior = isotropic(
        fixed, scaling, gate.length_index, 1.0, 1e-12 if gate.length_index == PLANE else 1.0
    )
    order = np.argsort(gate.depths)
    rows = bounded(prior, zeros.rows(order), signs[order])
    return [Member(prior, rows, False), Member(prior, replace(rows, y=-rows.y), False)]


def padding_mode(member: Member, sense: int) -> Member:
    """Make a mode that never governs, as padding."""
    model, rows, in_scores = member
    shift = sense * _NEVER * np.asarray(model.scaling.y_scale)
    scaling = replace(model.scaling, y_centre=np.asarray(model.scaling.y_centre) + shift)
    return Member(replace(model, scaling=scaling), replace(rows, y=rows.y + shift), in_scores)
