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
from jkrig.surrogate.modes.jumps import PLANE
from jkrig.surrogate.modes.stack import Member
from jkrig.surrogate.training import capacity_of, suits_linear_trend, warm_search

# Of the rows where other modes govern, the tightest bounds are candidates, and some are taken in.
_CANDIDATES, BOUNDS = 128, 48
# One row counts at most this much for either model, since a mode's first row surprises both.
ONE_ROW = 8.0
PLAIN = 2, 4, PLANE  # A latent process starts from plain models with these of the `LENGTHS`.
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


def anisotropic(
    own: Data, like: Scaling, warm: Kriging | None, rng: Rng, trend: str = "linear"
) -> Kriging | None:
    """Fit the usual anisotropic model, if the rows suffice for it."""
    if not suits_linear_trend(np.asarray(own.X)):
        return None
    rows = len(own.X)
    model = fit_data(
        own,
        kernel="auto",
        trend=trend,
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
    return of_rows(second, replace(own := second.data.unpadded(), noise=0 * own.y))


def of_rows(fitted: Kriging, own: Data) -> Kriging:
    """Give the model of these rows that has the hyperparameters of the `fitted` one."""
    kernel, inputs = fitted.hyper.kernel, fitted.shape[1]
    # The variance is fixed, so that the bounds' noise has a meaning beside it.
    variance = np.asarray(fitted.factors.variance)[:, 0] * np.asarray(fitted.inflation)
    return _stackable(
        fitted,
        Hyper(kernel, np.zeros(1), variance),
        data=own.padded(capacity_of(len(own.X))),
        trend=Trend.of(fitted.trend.terms(), inputs + 1),
        inflation=np.ones(1),
    )


@host_jit
def _posterior(model: Kriging, X: Array) -> tuple[Array, Array]:
    return model.moments(X)[0][:, 0], model.covariance(X)[..., 0]


def bounded(
    model: Kriging,
    others: Data,
    signs: np.ndarray | int,
    candidates: int = _CANDIDATES,
    most: int = BOUNDS,
) -> tuple[Data, np.ndarray]:
    """Give the model's rows, and noisy ones that keep it above (sign 1) or below `others`.

    Only the first `candidates` of the `others` are considered. Also give the places of those taken.
    """
    signs = np.broadcast_to(signs, len(others.X))[:candidates]
    others, size = others.rows(np.arange(len(signs))), len(signs)
    mean, covariance = jax.device_get(_posterior(model, pad_rows(np.asarray(others.X), candidates)))
    rounding = float(np.asarray(model.factors.jitter)[0] * np.asarray(model.output_variance)[0])
    covariance = covariance[:size, :size] * signs * signs[:, None]
    np.fill_diagonal(covariance, covariance.diagonal().clip(0) + 10 * rounding)
    rows, values, noise = propagated(signs * mean[:size], covariance, signs * others.y[:, 0], most)
    sites = replace(others.rows(rows), y=(signs[rows] * values)[:, None], noise=noise[:, None])
    return model.data.unpadded().joined(sites), rows


def of_signs(
    data: Data, scaling: Scaling, depths: np.ndarray, signs: np.ndarray, unit: float
) -> list[Kriging]:
    """Give plain models for a process that is known only to lie beyond the `data`, by `signs`.

    Signs leave its scale free, which would keep every sign in doubt. So one value is fixed, at a
    row that is central in the first design and at a fair share of the greatest of the `depths`.
    """
    Z = scaling.inputs(data.X, np)
    central = np.argsort(np.linalg.norm(Z - np.median(Z[: 2 * Z.shape[1] + 2], axis=0), axis=1))
    surest = central[depths[central] >= depths.max() / 4][:1]
    fixed = data.rows(surest)
    fixed = replace(fixed, y=fixed.y + unit * (signs * depths)[surest, None])
    # A surface that bends at all may well be rough. Only the shortest length can take scattered
    # signs as common, where the others would put a needle through each.
    return [isotropic(fixed, scaling, own, unit, 1e-12 if own > 2 else 1.0) for own in (0, *PLAIN)]


def padding_mode(member: Member, sense: int) -> Member:
    """Make a mode that never governs, as padding."""
    model, rows, in_scores = member
    shift = sense * _NEVER * np.asarray(model.scaling.y_scale)
    scaling = replace(model.scaling, y_centre=np.asarray(model.scaling.y_centre) + shift)
    return Member(replace(model, scaling=scaling), replace(rows, y=rows.y + shift), in_scores)
