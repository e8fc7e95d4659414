"""This module chooses a model's form, its logarithms and its trend, by quick trial fits."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.fitting.exact import usual_trend
from jkrig.kriging.fitting.logs import Trial, best_logs, error_score, table_warps
from jkrig.kriging.fitting.noise import with_noise_found
from jkrig.kriging.fitting.search import SMALL, Search
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.table import signs_of, to_modelled
from jkrig.numerics.types import Floats

# A linear trend must gain this much leave-one-out score. Measurements often level off where a plane
# goes on, which no row shows.
_WORTH_A_PLANE = 5.0
_SPARE_ROWS = 3  # Judging a plane takes this many rows beyond one for each input.
# Errors count down to this share of a deviation, since a plane, unlike a logarithm, is worth
# choosing for its last digits.
_ROUNDING = 1e-12
_LEAST_ROWS = 5
_TRIAL_STEPS = 25


class Form(NamedTuple):
    warp: np.ndarray  # As in `Scaling`
    signs: np.ndarray  # As in `Table`
    trend: str | None  # The trend that "auto" stands for
    is_noisy: bool  # Whether the trials had noise
    start: Kriging | None = None  # The chosen trial's model, if it is the best start for the search


class Open(NamedTuple):
    """An `Open` marks the choices that the user has left to the data."""

    noise: bool
    varying: bool = False  # Whether the noise varies
    inputs: bool = False  # Whether to take logarithms of the inputs
    outputs: bool = False
    trend: bool = False


def chosen_form(
    data: Data,
    sample: Data,
    fit: Callable[..., Kriging],
    search: Search,
    choices: Open,
    levels: tuple[int, ...],
) -> Form:
    """Choose the form for `data`, by trials on a `sample` of its values. `fit` is as `fit_data`."""
    rows, inputs = sample.X.shape
    form = Form(np.zeros((2, inputs)), np.zeros(data.y.shape[1]), None, False)
    if rows < _LEAST_ROWS or not (choices.inputs or choices.outputs or choices.trend):
        return form
    values = data.rows(data.is_value > 0)
    warps, harmless = table_warps(values.X, levels) if choices.inputs else ([form.warp], form.warp)
    signs = signs_of(values.y) * choices.outputs * (np.ptp(values.y, axis=0) > 0)
    search = replace(search, starts=1, steps=_TRIAL_STEPS, polish=None)

    def fitted(warp: np.ndarray, logged: np.ndarray, trend: str, **options: object) -> Kriging:
        scaling = Scaling.of(to_modelled(values, signs * logged), warp, levels)
        own = to_modelled(sample, signs * logged)
        return fit(own, scaling=scaling, auto_trend=trend, **options)

    def plain(is_noisy: bool, start: Kriging | None = None) -> Kriging:
        own = replace(search, estimate_noise=is_noisy)
        return fitted(form.warp, form.signs, "constant", search=own, warm_start=start)

    if choices.noise and rows > SMALL:
        first = with_noise_found(plain, sample, search)[0]
    else:  # Among few rows noise may show only in the right form, and so all trials may have some.
        first = plain(search.estimate_noise or choices.noise)
    is_noisy = bool(np.any(first.hyper.nugget))
    same: dict = {"search": replace(search, estimate_noise=is_noisy)}
    # With many rows the likelihood has one optimum, and a search is worth shortening.
    same |= {"warm_start": first} if rows > SMALL else {}

    @cache
    def tried(warp: bytes, logged: tuple[bool, ...], trend: str) -> Trial:
        own = np.frombuffer(warp).reshape(2, inputs), np.array(logged, float)
        is_first = not own[0].any() and not any(logged) and trend == "constant"
        return Trial(first if is_first else fitted(*own, trend, **same), own[1])

    def trial(warp: np.ndarray, logged: np.ndarray, trend: str = "constant") -> Trial:
        return tried(warp.tobytes(), tuple(logged > 0), trend)

    warp, logged = best_logs(trial, warps, harmless, signs != 0, error_score)
    trend = "constant" if choices.trend else usual_trend(len(values.X), inputs)
    if choices.trend and _can_judge_a_plane(sample.X):
        tilted, level = (
            error_score(trial(warp, logged, own), _ROUNDING) for own in ("linear", "constant")
        )
        trend = "linear" if np.mean(tilted - level) > _WORTH_A_PLANE else "constant"
    start = trial(warp, logged, trend).model if rows > SMALL else None
    return Form(warp, signs * logged, trend, is_noisy, start)


def _can_judge_a_plane(X: Floats) -> bool:
    """Tell whether the rows have enough distinct points to validate a linear trend.

    A plane through a few tracks meets them all, and no row left out shows how wrong it is.
    """
    inputs = X.shape[1]
    sides = [X, *(np.delete(X, own, axis=1) for own in range(inputs) if inputs > 1)]
    return all(len(np.unique(own, axis=0)) >= own.shape[1] + _SPARE_ROWS for own in sides)
