"""What to simulate at which fidelity: the first design, and what a later batch may spend."""

from typing import NamedTuple

import numpy as np

from jkrig.kriging.fitting.fidelities import levels_used
from jkrig.numerics.types import Rng
from jkrig.optimize.filling import filling_points, first_design, first_size
from jkrig.problem.simulations import Simulations, places
from jkrig.problem.task import Task
from jkrig.surrogate.surrogate import Surrogate

Runs = tuple[np.ndarray, ...]  # Points by level, the full simulator's first

# Of a usual first design's cost: the share of the full simulator, and the most that is staked on
# levels that may prove useless.
_FIRST_FULL, _STAKE = 0.5, 0.15
_LEAST_FULL = 6  # With fewer, no level can prove that it helps.
_MOST_FIRST = 3  # Times the usual number of points
# A surrogate's time grows with the cube of its rows, and soon outweighs that of cheap runs.
_MOST_ROWS = 1280
_GROWTH = 3  # A batch may add one run for so many that there are.


def _first_full(task: Task, wanted: int, data: Simulations) -> int:
    usual = first_size(task, wanted, data)
    return min(usual, max(_LEAST_FULL, int(np.ceil(_FIRST_FULL * usual))))


def first_runs(task: Task, wanted: int, data: Simulations, rng: Rng) -> Runs:
    """What `data` lacks of a first design, which has `wanted` points without cheap levels."""
    if not data.cheaper:
        return (first_design(task, wanted, data, rng),)
    full = first_design(task, _first_full(task, wanted, data), data, rng)
    # Runs at the same points show best how two levels differ.
    shared = np.vstack([full, data.succeeded.points])
    shared = shared[np.isfinite(shared).all(axis=1)]
    shared = shared[np.sort(np.unique(shared, axis=0, return_index=True)[1])][:wanted]
    runs, usual = [full], first_size(task, wanted, data)
    for own in data.cheaper:
        count = min(int(_STAKE * usual / own.cost / len(data.cheaper)), _MOST_FIRST * usual)
        more = filling_points(task, max(count - len(shared) - len(own), 0), rng)
        points = np.vstack([shared[: 0 if own.proposed else None], more])
        runs.append(points[places(points, own.asked) < 0])
    return tuple(runs)


def completion(
    task: Task, wanted: int, surrogate: Surrogate, data: Simulations, rng: Rng
) -> np.ndarray | None:
    """If no cheap level helps, the rest of a usual first design; none while its start is out."""
    if not data.cheaper or len(levels_used(surrogate.model)):
        return None
    if len(data.running):
        return data.points[:0] if len(data) < _first_full(task, wanted, data) else None
    count = first_size(task, wanted, data) - len(data)
    return filling_points(task, count, rng) if data.affordable(count) else None


def open_levels(surrogate: Surrogate, data: Simulations) -> list[int]:
    """Those that a batch may use, the full simulator first."""
    return [0, *levels_used(surrogate.model).tolist()][: 1 if data.total >= _MOST_ROWS else None]


class Allowance(NamedTuple):
    """What a batch may spend."""

    cost: float
    runs: int
    cheap: bool = False

    @classmethod
    def of(cls, count: int, data: Simulations, *, workers: bool, cheap: bool) -> "Allowance":
        """In place of `count` full runs. If that is a number of `workers`, each gets one run."""
        if not (cheap and data.cheaper and count):
            return cls(count, count)
        more = 0 if workers else min(data.total // _GROWTH, _MOST_ROWS - data.total)
        return cls(min(count, data.remaining), max(count, more), True)


def joined(first: np.ndarray, runs: Runs) -> Runs:
    """With some full runs that go first."""
    return np.vstack([first, runs[0]]), *runs[1:]
