"""A latent process is seen through values in some rows, and only through bounds in the others.

Expectation propagation turns the bounds into noisy values. The usual fit to those finds better
hyperparameters, for which the bounds are turned again. So it learns even from signs alone which
few directions matter.

Bounds alone would leave the whole of a plateau in doubt, since nothing says how far beyond its
edge the process lies. So rows that are far from the edge get rough values, from a plain model.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist
from scipy.special import log_ndtr

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.posterior import Kriging, moments_on_host
from jkrig.kriging.validation import loo_errors, tuned
from jkrig.numerics.types import Rng
from jkrig.surrogate.modes import models
from jkrig.surrogate.modes.evidence import scored
from jkrig.surrogate.training import GROWTH, capacity_of, suits_linear_trend

# A row is far from the edge beyond so many deviations of the inputs.
_DEEP = 1.0
# Its depth is then known to this share, unless the plain model is twice as sure of it already.
_ROUGHLY = 0.25


class Warm(NamedTuple):
    """A `Warm` is the last fit, with the number of rows at which its search last began anew."""

    model: Kriging
    since: int
    view: int


class Latent(NamedTuple):
    prior: Kriging  # It has seen the values alone.
    rows: Data  # These are the values, and the noisy ones that stand for the bounds.
    # These are the rows' leave-one-out log densities, or for a bound its log probability.
    densities: np.ndarray
    warm: Warm | None = None

    @property
    def score(self) -> float:
        # Leaving one row out does not undo what it did to the hyperparameters.
        return float(self.densities.clip(-(models.ONE_ROW**2)).sum() - tuned(self.prior).sum() / 2)

    def posterior(self) -> Kriging:
        return self.prior.factorised(data=self.rows.padded(capacity_of(len(self.rows.X))))


def latent(
    data: Data,
    signs: np.ndarray,
    scaling: Scaling,
    priors: list[Kriging],
    warm: Warm | None,
    rng: Rng,
    view: int = 0,
) -> Latent:
    """Fit the process, which lies above the `data` where the sign is 1, and below where it is −1.

    The `priors` are plain models of the values, from the best of which the fit starts.
    """
    plain = max((_bounded(own, data, signs) for own in priors), key=lambda own: own.score)
    values = plain.prior.data.unpadded()
    trend = "linear" if suits_linear_trend(np.asarray(values.X)) else "constant"
    values = values.joined(_deep_rows(plain, data, signs, scaling))

    def bounded(like: Kriging) -> Latent:
        return _bounded(models.of_rows(like, values), data, signs)

    best = start = bounded(plain.prior)
    if warm and warm.view == view and (trend == "linear" or len(warm.model.trend.terms()) == 1):
        last = bounded(warm.model)._replace(warm=warm)
        best = max(best, last, key=lambda own: own.score)
        # A model with short lengths puts its bounds' values where they confirm it.
        start = last if len(signs) < GROWTH * warm.since else start
    rows = start.rows if signs.any() else replace(start.rows, noise=None)
    fitted = models.anisotropic(rows, scaling, start.warm and start.warm.model, rng, trend)
    if fitted is None:
        return best
    own = bounded(fitted)
    best = max(best, own, key=lambda own: own.score)
    model = best.warm.model if best.warm else fitted
    return best._replace(warm=Warm(model, start.warm.since if start.warm else len(signs), view))


def _deep_rows(plain: Latent, data: Data, signs: np.ndarray, scaling: Scaling) -> Data:
    mean, variance = (own[:, 0] for own in moments_on_host(plain.posterior(), np.asarray(data.X)))
    steepest = np.max(pdist(mean[:, None]) / pdist(scaling.inputs(data.X, np)).clip(_DEEP))
    depths = signs * (mean - data.y[:, 0])
    noise = (_ROUGHLY * depths) ** 2
    deep = (depths > _DEEP * steepest) & (4 * variance > noise)
    return replace(data.rows(deep), y=mean[deep, None], noise=noise[deep, None])


def _bounded(prior: Kriging, data: Data, signs: np.ndarray) -> Latent:
    others, count = np.flatnonzero(signs), len(prior.X)
    rows, taken = prior.data.unpadded(), others
    if len(others):
        size = capacity_of(len(others))
        rows, places = models.bounded(prior, data.rows(others), signs[others], size, size)
        taken = others[places]
    densities = np.zeros(len(signs))  # A bound that was not taken is as good as certain.
    found = Latent(prior, rows, densities)
    errors, variances = (own[:, 0] for own in loo_errors(found.posterior()))
    densities[signs == 0] = scored(errors, variances)[1][: np.sum(signs == 0)]
    slack = (rows.y[count:, 0] - errors[count:] - data.y[taken, 0]) * signs[taken]
    spread = (variances - np.asarray(rows.noise)[:, 0]).clip(1e-9 * variances)[count:]
    densities[taken] = log_ndtr(slack / np.sqrt(spread))
    return found
