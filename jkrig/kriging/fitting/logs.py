"""This module decides by quick trial fits which inputs and outputs to model by logarithms."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jkrig.kriging.posterior import Kriging
from jkrig.kriging.table import from_modelled, row_noise, user_moments
from jkrig.kriging.validation import CLEAR_GAIN, loo_errors, loo_score
from jkrig.numerics.types import Floats

# Errors below this share of a response's deviation are no reason to risk a logarithm in the tails.
_EXACT = 1e-4
# Stretching inputs near zero must gain this much more, since trials on a rough response gain as
# much by chance. It is not tried where a model is already within `_CLOSE` of a deviation.
_WORTH_STRETCHING, _CLOSE = 10.0, 0.01
# A damping or a thickness that starts at zero acts on top of one that is there anyway. So about
# this share of its size is added to it before the logarithm is taken.
OFFSET = 0.1
FAR_BELOW = 1e-3  # Far above its width, asinh is a logarithm.
# Users query beyond a table's rows, by this many of their mean gaps or this share of their range.
_GAPS, _APART = 3, 0.08
_SKEWED = 0.2  # An input whose median is this low in its range was sampled on a log scale.


class Trial(NamedTuple):
    model: Kriging
    logged: np.ndarray  # 1 for each output that is modelled by its logarithm


def density_score(trial: Trial, enough: float = _EXACT) -> np.ndarray:
    """Give each output's leave-one-out log density, on the scale of the output itself."""
    return loo_score(trial.model, enough) - trial.logged * _log_jacobian(trial.model.y)


def error_score(trial: Trial, enough: float = _EXACT) -> np.ndarray:
    """Give the mean of `density_score` and of the log density under a constant error variance.

    The density alone would accept a few huge errors, where the variance is huge too.
    """
    model, (errors, variances) = trial.model, loo_errors(trial.model)
    shift = trial.logged * model.y.max(axis=0)  # Squares of huge or tiny units would overflow.
    unit = np.where(trial.logged, 1.0, np.asarray(model.scaling.y_scale))
    values = from_modelled(model.y - shift, trial.logged, np) / unit
    noise = row_noise(model)[model.value_rows()]
    means = user_moments(model.y - shift - errors, variances, noise, trial.logged, np)[0] / unit
    squares = np.mean((values - means) ** 2, axis=0) + enough**2 * values.var(axis=0) + 1e-300
    even = -len(values) * (np.log(squares) / 2 + shift + np.log(unit))
    return (density_score(trial, enough) + even) / 2


def best_logs(
    fit: Callable[[np.ndarray, np.ndarray], Trial],
    warps: Sequence[np.ndarray],
    harmless: np.ndarray,
    may_log: np.ndarray,
    score: Callable[[Trial], np.ndarray] = density_score,
) -> tuple[np.ndarray, np.ndarray]:
    """Choose one of the inputs' `warps`, and which outputs in `may_log` get a logarithm.

    The first warp is the plain one. Any other than the `harmless` one stretches inputs near zero.
    """
    logs = [0 * may_log, 1 * may_log] if may_log.any() else [0 * may_log]
    if len(warps) * len(logs) == 1:
        return warps[0], logs[0]
    error, found = np.inf, []
    for place, warp in enumerate(warps):
        stretches = place and not np.array_equal(warp, harmless)
        if stretches and error < _CLOSE:
            break
        trials = [fit(warp, own) for own in logs]
        marked = [Trial(own.model, own.logged * may_log) for own in trials]
        scores = np.array([score(own) - CLEAR_GAIN * own.logged for own in marked])
        price = CLEAR_GAIN * place + _WORTH_STRETCHING * stretches
        found.append((scores.max(axis=0).sum() - price, warp, may_log * scores.argmax(axis=0)))
        error = min(error, np.min([_error(trial.model) for trial in trials], axis=0).max())
    return max(found, key=lambda own: own[0])[1:]


def table_warps(X: Floats, levels: tuple[int, ...]) -> tuple[list[np.ndarray], np.ndarray]:
    """Give the `warps` and the `harmless` one of `best_logs`, for a table's inputs."""
    has_sign = np.all(X >= 0, axis=0) | np.all(X <= 0, axis=0)
    has_sign &= (np.array(levels or 0) == 0) & [len(np.unique(own)) > 2 for own in X.T]
    least, middle, most = np.quantile(np.abs(X), [0, 0.5, 1], axis=0)
    # A true logarithm is wild near zero, and so is only for inputs that will not be asked there.
    is_apart = least > np.maximum(_GAPS / len(X), _APART) * (most - least)
    is_skewed = (least > 0) & (middle - least < _SKEWED * (most - least))
    is_clear = has_sign & (is_apart | is_skewed)
    offsets = has_sign * np.maximum(least, OFFSET * middle)
    widths = [
        0 * least,
        is_clear * FAR_BELOW * least,
        np.where(is_clear, FAR_BELOW * least, offsets),
    ]
    warps = [np.stack([0 * least, own]) for own in widths]
    return [own for k, own in enumerate(warps) if not k or (own != warps[k - 1]).any()], warps[1]


def _error(model: Kriging) -> np.ndarray:
    """Give each output's median leave-one-out error, over its standard deviation."""
    return np.median(np.abs(loo_errors(model)[0]), axis=0) / np.asarray(model.scaling.y_scale)


def _log_jacobian(logs: np.ndarray) -> np.ndarray:
    """Give the log Jacobian that puts densities of a response and its logarithm on one scale.

    Values that are practically zero are floored, or those near a minimum of zero would decide
    alone.
    """
    top = logs.max(axis=0)
    least = top + np.log(_EXACT * np.exp(logs - top).std(axis=0) + 1e-300)
    return np.maximum(logs, least).sum(axis=0)
