"""A multi-fidelity surrogate learns from the cheaper simulators too."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.fitting.cheaper import cheap_model, is_noisy
from jkrig.kriging.fitting.exact import fit_data
from jkrig.kriging.fitting.fidelities import Rests, fused, levels_used
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.posterior import Kriging
from jkrig.numerics.types import Rng
from jkrig.problem.simulations import Simulations
from jkrig.surrogate.training import SEARCH, capacity_of, warm_search

_LEAST_ROWS = 4  # A level is modelled once it has so many results.


class WarmLevels(NamedTuple):
    """`WarmLevels` are the models from which the next multi-fidelity fit starts."""

    alone: dict[int, Kriging] = {}
    rests: Rests = {}
    used: tuple[int, ...] = ()


def modelled(data: Simulations) -> list[int]:
    """List the cheap levels that have enough results, the cheapest first."""
    levels = sorted(range(1, len(data.levels)), key=lambda level: data.levels[level].cost)
    return [level for level in levels if len(data.levels[level].succeeded) >= _LEAST_ROWS]


def leading(data: Simulations, warm: WarmLevels | None) -> int:
    """Give the level that tells best on which scales the responses are smooth."""
    useful = [level for level in modelled(data) if warm is None or level in warm.used]
    return max([0, *useful], key=lambda level: len(data.levels[level].succeeded))


def with_levels(
    model: Kriging,
    data: Simulations,
    fit: Callable[..., Kriging],
    kernel: str | Kernel,
    warm: WarmLevels,
    rng: Rng,
) -> tuple[Kriging | None, WarmLevels]:
    """Fuse the cheap levels with `model`, the full simulator's, and give the next warm start.

    The fused model is None if no level helps. `fit` models one level's runs.
    """

    def search_for(rows: int, start: Kriging | None) -> Search:
        return warm_search(rows) if start else SEARCH

    alone = {}
    for level in modelled(data):
        own, start = data.levels[level], warm.alone.get(level)
        alone[level] = cheap_model(partial(fit, own), search_for(len(own), start), start)
    every = alone | {0: model}

    def rest(level: int, rows: Data, scaling: Scaling, start: Kriging | None) -> Kriging:
        search = replace(search_for(len(rows.X), start), estimate_noise=is_noisy(every[level]))
        options: dict = {"scaling": scaling, "warm_start": start, "labels": model.labels}
        size = capacity_of(len(rows.X))
        return fit_data(
            rows, kernel=kernel, trend="auto", search=search, rng=rng, capacity=size, **options
        )

    joint, rests = fused(every, len(data.levels), rest, warm.rests, capacity_of)
    return joint, WarmLevels(alone, rests, tuple(levels_used(joint or model).tolist()))
