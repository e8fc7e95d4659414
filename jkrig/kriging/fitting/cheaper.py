"""This module checks cheaper simulators' data, and uses them as best helps the full one."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jkrig.common.facade import inner
from jkrig.kriging.columns import Labels
from jkrig.kriging.composed import ChainedModel, with_predictions
from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.fitting.calibration import honest
from jkrig.kriging.fitting.fidelities import ENOUGH, fused, levels_used
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.fitting.smoothing import looks_noisy, prefers_noise
from jkrig.kriging.fitting.table_fit import Request, fit_table
from jkrig.kriging.model import Model
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reading import read_data
from jkrig.kriging.repeats import merge_repeats
from jkrig.kriging.validation import CLEAR_GAIN, loo_score, tuned
from jkrig.numerics.seeds import generator
from jkrig.numerics.types import Tabular

# A chain has only the few full rows to learn from, and each hyperparameter raises its leave-one-out
# score by this much through overfitting.
_FLATTERY = 2.0
_MOST_INPUTS = 8  # With more outputs, a cheaper level would add too many inputs for the few rows.

# A `Fitting` is `fit_data` with all arguments bound but those that its caller gives.
Fitting = Callable[..., Kriging]


def read_levels(given: Sequence[tuple[Tabular, Tabular]], full: Data, labels: Labels) -> list[Data]:
    pairs = isinstance(given, list | tuple) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in given
    )
    if not pairs:
        raise TypeError("cheaper must be a list of pairs, such as [(X_coarse, y_coarse)]")
    levels = []
    for place, (X, y) in enumerate(given):
        try:
            data, _ = read_data(X, y, labels=labels)
            shapes = [(own.X.shape[1], own.y.shape[1]) for own in (data, full)]
            if shapes[0] != shapes[1]:
                counts = "it has {} inputs and {} outputs, but the full rows have {} and {}"
                raise ValueError(counts.format(*shapes[0], *shapes[1]))
        except ValueError as error:
            raise ValueError(f"cheaper[{place}]: {error}") from None
        levels.append(merge_repeats(data, noisy=True))
    return levels


def is_noisy(model: Kriging | None) -> bool:
    return model is not None and bool(np.any(model.hyper.nugget))


def cheap_model(fit: Fitting, search: Search, warm: Kriging | None = None) -> Kriging:
    """Fit a cheap level, with noise if that is better, as a coarse solver often has some."""
    noisy = replace(search, estimate_noise=True)
    first = fit(search=noisy if is_noisy(warm) else search, warm_start=warm)
    if is_noisy(first) or not looks_noisy(first).any():
        return first
    second = fit(search=noisy, warm_start=None)
    return second if prefers_noise(first, second) else first


def with_cheaper(full: Data, levels: list[Data], request: Request) -> Model:
    """Model the full simulator with the cheaper levels. More rows mark a level as cheaper."""
    order = sorted(enumerate(levels, start=1), key=lambda pair: -len(pair[1].X))
    # Levels add up only on one scale, and a coarse solver often scatters without anyone saying so.
    plain = request.choices._replace(inputs=False, outputs=False, varying=False)
    search = replace(request.search, restricted=True, estimate_noise=False)
    cheap = replace(request, choices=plain._replace(noise=True), search=search, calibrate=True)
    alone: dict[int, Model] = {}
    helped: dict[int, _Helped] = {}
    for level, data in [*order, (0, full)]:
        own = cheap if level else replace(request, choices=plain, may_shuffle=False)
        alone[level] = fit_table(data, own)
        helped[level] = _best_help(level, data, alone, helped, own, len(levels) + 1)
    model, used = helped[0]
    for level in sorted(set(alone) - {0, *used}):
        note = f"cheaper[{level - 1}] is left out: it does not help to predict the rows of `y`"
        warnings.warn(note + ", which are too few to tell" * (len(model.X) < 6), stacklevel=6)
    return model if used else fit_table(full, request)


class _Helped(NamedTuple):
    model: Model
    used: frozenset[int]  # The cheaper levels that it has learnt from


def _best_help(
    level: int,
    data: Data,
    alone: dict[int, Model],
    cheaper: dict[int, _Helped],
    request: Request,
    count: int,
) -> _Helped:
    """Give one level's model: alone, as a sum of the `cheaper` ones, or as a function of one."""
    rng, best = generator(request.seed), _Helped(alone[level], frozenset())
    # The level that is predicted must be number 0.
    numbered = {own * (own != level): inner(model) for own, model in alone.items()}
    search = replace(request.search, restricted=True)

    def rest(level: int, rows: Data, scaling: Scaling, warm: Kriging | None) -> Kriging:
        own = replace(search, estimate_noise=is_noisy(numbered[level]))
        return request.fit_data(rows, search=own, scaling=scaling, warm_start=warm)

    def calibrate(model: Kriging) -> Kriging:
        # The sum of the levels has one factor for each of them.
        own = honest(replace(model, inflation=np.ones(data.y.shape[1]), doubt=None), search, rng)
        inflation = own.inflation if own.doubt is None else own.inflation * own.doubt
        return replace(own, inflation=inflation, doubt=None)

    summed, rests = fused(numbered, count, rest, {}, calibrate=calibrate) if cheaper else (None, {})
    if summed:
        best = _Helped(Model(summed), frozenset(levels_used(summed).tolist()))
    # Each way is judged by how well it predicts this level's rows, given the cheaper levels.
    unit = np.asarray(numbered[0].scaling.y_scale)
    bar = _score(rests.get(0, numbered[0]), unit) + CLEAR_GAIN
    if data.direction is not None or data.y.shape[1] > _MOST_INPUTS:
        return best
    labels, extra = request.labels, (None,) * data.y.shape[1]
    wider = Labels(None, labels.outputs, labels.categories and labels.categories + extra)
    choices = request.choices._replace(noise=False)
    search = replace(search, estimate_noise=is_noisy(numbered[0]))
    kernel = request.kernel if isinstance(request.kernel, str) else "auto"
    asked = replace(
        request, kernel=kernel, labels=wider, choices=choices, search=search, may_shuffle=True
    )
    if callable(request.trend):  # It reads rows without the cheap outputs.
        asked = replace(asked, trend="auto")
    for other, (below, used) in cheaper.items():
        above = fit_table(replace(data, X=with_predictions(np.asarray(data.X), below)), asked)
        score = _score(inner(above), unit) - _FLATTERY * float(tuned(inner(above)).mean())
        if score > bar:
            best, bar = _Helped(ChainedModel.of(above, below, labels), used | {other}), score
    return best


def _score(model: Kriging, unit: np.ndarray) -> float:
    return np.mean(loo_score(model, ENOUGH * unit / np.asarray(model.scaling.y_scale)))
