"""This module tells whether data are noisy, by the evidence of models with and without noise."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jkrig.kriging.data import Data
from jkrig.kriging.fitting.metric import by_group
from jkrig.kriging.fitting.search import Search, prior_like
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.validation import counted_errors, loo_errors, loo_score, tuned
from jkrig.kriging.vecchia.posterior import Vecchia
from jkrig.numerics.precision import from_device, is_traced, namespace_of
from jkrig.numerics.pytree import entry
from jkrig.numerics.types import Floats

# Noise must gain this much log evidence. With few rows noise and roughness look alike, and few rows
# usually come from simulators, which are exact.
_WORTH_NOISE = 2.0
# Around the kinks of an exact response, noise gains a little with every row beyond the first few.
_WORTH_FOR_EACH_ROW, _FEW_ROWS = 0.14, 40
SURE = 20.0  # Once noise has this much more evidence than it needs, more rows are not tested.
_FAIR, _WILD = 0.2, 25.0  # `_matters` uses these factors on the mean squared error.
# Both are shares of a deviation. An exact model meets its rows within the latter.
_ROUNDING, _LOOSEST = 1e-10, 3e-3
_HINT = 3.0  # The score test hints at noise from this many standard deviations on.


def with_noise_found(
    fit: Callable[..., Kriging], data: Data, search: Search, only_if_hinted: bool = False
) -> tuple[Kriging, Floats]:
    """Give a model with noise in the groups whose evidence favours it, and each group's margin.

    `fit` takes whether to estimate noise, and perhaps a model to start from.
    """
    clashes = np.zeros(data.y.shape[1], bool) if is_traced(data) else _clashes(data)
    if clashes.all():
        return fit(True), np.full(1, np.inf)
    exact = fit(False)
    if only_if_hinted and not clashes.any() and _nugget_score(exact) < _HINT:
        return exact, np.zeros(1)
    noisy = fit(True)
    gains = _gains(noisy, exact, search)
    if not is_traced(gains) and np.any(gains > 0):
        # Without noise the likelihood is the more rugged, and its search may have missed the best.
        again = fit(False, noisy)
        second = _gains(noisy, again, search)
        exact, gains = by_group(second < gains, again, exact), np.minimum(gains, second)
    gains += np.where(clashes.reshape(len(gains), -1).any(axis=1), np.inf, 0.0)
    # An exact search that has failed under a trace gives NaN.
    return by_group(~(gains <= 0), noisy, exact), gains


def _gains(noisy: Kriging, exact: Kriging, search: Search) -> Floats:
    """Give the margin by which each group's log evidence for noise exceeds what it needs."""
    # Both models get the same prior on their lengths, so that the evidence compares only the noise.
    alike = replace(search, noisy_width=search.length_width)
    gains = _log_evidence(noisy, replace(alike, estimate_noise=True))
    gains -= _log_evidence(exact, replace(alike, estimate_noise=False))
    gains -= tuned(noisy) - tuned(exact)  # A learned metric can absorb noise as well.
    rows = exact.shape[0] if is_traced(exact) else len(exact.judged_rows())
    gains -= max(_WORTH_NOISE, _WORTH_FOR_EACH_ROW * (rows - _FEW_ROWS))
    # With a vast variance the jitter acts as noise, and that model only seems to be exact.
    factors, xp = from_device(exact.factors), namespace_of(noisy)
    is_sham = factors.jitter * factors.variance.max(axis=1) > _LOOSEST**2
    return xp.where(is_sham, xp.maximum(gains, SURE), xp.where(_matters(noisy, exact), gains, 0.0))


def _matters(noisy: Kriging, exact: Kriging) -> Floats:
    """Tell by group whether the noise is a fair share of the errors, or prevents wild ones.

    The evidence alone is not enough, since a trace of noise also helps a smooth kernel a little at
    a kink, where the data are exact.
    """
    hyper, factors, unit = from_device((noisy.hyper, noisy.factors, noisy.scaling.y_scale))
    (errors, _, counts), without = counted_errors(noisy), counted_errors(exact)[0]
    squares, rows = (errors / unit) ** 2 + _ROUNDING**2, counts.sum()
    is_fair = (hyper.nugget[:, None] * factors.variance).ravel() > _FAIR * squares.sum(0) / rows
    helps = _WILD * squares.sum(axis=0) < ((without / unit) ** 2).sum(axis=0)
    return (is_fair | helps).reshape(len(hyper.nugget), -1).sum(axis=1) > 0


def _clashes(data: Data) -> np.ndarray:
    """Tell for each output whether two rows at one point differ in it."""
    values = data.rows(data.is_value > 0)
    _, firsts, points = np.unique(values.X, axis=0, return_index=True, return_inverse=True)
    gaps = np.abs(values.y - values.y[firsts[points.ravel()]]).max(axis=0)
    return gaps > 1e-12 * np.ptp(values.y, axis=0)


def _nugget_score(exact: Kriging) -> float:
    """Give Rao's score statistic for a nugget, the largest over the outputs.

    With noise, the rows that the model is surest of would have the largest standardised errors.
    """
    errors, variances = loo_errors(exact)
    weights, squares = variances.min(axis=0) / variances, errors**2 / variances
    excess = squares / (squares.mean(axis=0) + 1e-300) - 1
    scores = np.sum(weights * excess, axis=0) / np.sqrt(2 * np.sum(weights**2, axis=0))
    return scores.max()


def _log_evidence(model: Kriging, search: Search) -> Floats:
    """Give what each group's search has maximised, up to a constant, from the model's factors.

    Vecchia's model has no factors, but so many rows that its leave-one-out densities are not
    optimistic. They are used instead, at the best scale of the variance, as the likelihood is.
    """
    groups = len(model.hyper.nugget)
    if isinstance(model, Vecchia):
        return loo_score(model).reshape(groups, -1).sum(axis=1)
    xp, parts = namespace_of(model), (model.hyper, model.factors, model.data.mask, model.trend.mask)
    hyper, factors, mask, terms = from_device(parts)
    triangles = [block[..., -block.shape[-2] :] for block in factors.whitener]
    triangles += [factors.trend_whitener] * model.restricted
    volume = -2 * sum(xp.log(xp.abs(own.diagonal(0, 1, 2))).sum(axis=1) for own in triangles)
    freedom = mask.sum() - model.restricted * terms.sum()
    each = freedom * xp.log(factors.variance.mean(axis=1)) + volume
    prior = prior_like(entry(hyper, 0), search, model.scaling.levels)
    penalties = [prior.penalty(prior.space.encode(entry(hyper, g)), xp) for g in range(groups)]
    return -factors.variance.shape[1] * each / 2 - xp.stack(penalties)
