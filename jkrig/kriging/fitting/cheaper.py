"""The data of cheaper simulators: checked, and modelled each on its own."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jkrig.kriging.columns import Labels
from jkrig.kriging.data import Data, Scaling, merge_repeats, read_data
from jkrig.kriging.fitting.fidelities import fused, levels_used
from jkrig.kriging.fitting.noise import looks_noisy, prefers_noise
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.posterior import Kriging
from jkrig.numerics.types import Tabular

# `fit_data`, with all chosen that its caller does not give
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
    """A coarse solver often scatters, and nobody need say so."""
    noisy = replace(search, estimate_noise=True)
    first = fit(search=noisy if is_noisy(warm) else search, warm_start=warm)
    if is_noisy(first) or not looks_noisy(first).any():
        return first
    second = fit(search=noisy, warm_start=None)
    return second if prefers_noise(first, second) else first


def with_cheaper(model: Kriging, levels: list[Data], fit: Fitting, search: Search) -> Kriging:
    """Those with more rows count as the cheaper."""
    order = sorted(enumerate(levels, start=1), key=lambda pair: -len(pair[1].X))
    alone = {}
    for level, data in order:
        repeats = len(np.unique(data.X, axis=0)) < len(data.X)
        alone[level] = cheap_model(partial(fit, data), replace(search, estimate_noise=repeats))
    alone[0] = model

    def rest(level: int, data: Data, scaling: Scaling, warm: Kriging | None) -> Kriging:
        own = replace(search, estimate_noise=is_noisy(alone[level]))
        return fit(data, search=own, scaling=scaling, warm_start=warm)

    model = fused(alone, len(alone), rest, {})[0] or model
    for level in np.setdiff1d(list(alone), [0, *levels_used(model)]):
        note = f"cheaper[{level - 1}] is left out: it does not help to predict the rows of `y`"
        warnings.warn(note + ", which are too few to tell" * (len(model.X) < 6), stacklevel=5)
    return model
