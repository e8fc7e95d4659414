"""These rules share the first design and each later batch among the levels of fidelity."""

from typing import NamedTuple

import numpy as np

from jkrig.kriging.fitting.fidelities import levels_used
from jkrig.kriging.fitting.regression import weights_of
from jkrig.learning.filling import filling_points, first_design, first_size
from jkrig.learning.tuning import TUNING
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import are_new
from jkrig.problem.simulations import Simulations, places
from jkrig.problem.task import Task
from jkrig.surrogate.surrogate import Surrogate

Runs = tuple[np.ndarray, ...]  # `Runs` holds the points of each level, the full simulator's first.


def _first_full(task: Task, wanted: int, data: Simulations) -> int:
    usual = first_size(task, wanted, data)
    return min(usual, max(TUNING.least_full, int(np.ceil(TUNING.first_full * usual))))


def first_runs(task: Task, wanted: int, data: Simulations, rng: Rng) -> Runs:
    """Give what `data` lacks of a first design, which has `wanted` points if no level is cheap."""
    if not data.cheaper:
        return (first_design(task, wanted, data, rng),)
    full = first_design(task, _first_full(task, wanted, data), data, rng)
    # Runs at the same points show best how two levels differ.
    shared = np.vstack([full, data.succeeded.points])
    shared = shared[np.isfinite(shared).all(axis=1)]
    shared = shared[np.sort(np.unique(shared, axis=0, return_index=True)[1])][:wanted]
    runs, usual = [full], first_size(task, wanted, data)
    for own in data.cheaper:
        count = min(
            int(TUNING.stake * usual / own.cost / len(data.cheaper)), TUNING.cheap_factor * usual
        )
        more = filling_points(task, max(count - len(shared) - len(own), 0), rng)
        points = np.vstack([shared[: 0 if own.proposed else None], more])
        runs.append(points[places(points, own.asked) < 0])
    return tuple(runs)


def completion(
    task: Task, wanted: int, surrogate: Surrogate, data: Simulations, rng: Rng
) -> Runs | None:
    """Give the runs that are needed before a search goes on without some level, if any.

    If no cheap level helps, they are the rest of a usual first design. There are no points while
    the start of that design is still running. They are that rest too if an earlier budget has cut
    the design short of a plane, since a surrogate of so few runs would converge on anything.
    """
    used, none = levels_used(surrogate.model), data.points[:0]
    count = data.affordable(max(first_size(task, wanted, data) - len(data), 0))
    if count and len(data) < len(task.space.inputs) + 2 and not (data.cheaper or len(data.running)):
        points = filling_points(task, count, rng)
        if len(points := points[are_new(task, points, data)]):
            return (points,)
    if data.cheaper and not len(used):
        if len(data.running) and len(data) < _first_full(task, wanted, data):
            return (none,)
        count = first_size(task, wanted, data) - len(data)
        if not len(data.running) and data.affordable(count):
            return (filling_points(task, count, rng),)
    twins = [
        none if level in used else _twins(task, surrogate, data, own)
        for level, own in enumerate(data.cheaper, start=1)
    ]
    return (none, *twins) if any(map(len, twins)) else None


def _twins(task: Task, surrogate: Surrogate, data: Simulations, level: Simulations) -> np.ndarray:
    """Give the full runs' points that a level lacks, if it agrees with them at shared points.

    The level may have been left out for its model's errors at those points, which only more runs
    would remove.
    """
    full, cheap = data.succeeded, level.succeeded
    rows = places(full.points, cheap.points)
    full, cheap, lacking = full[rows >= 0], cheap[rows[rows >= 0]], full.points[rows < 0]
    lacking = lacking[np.isfinite(lacking).all(axis=1) & (places(lacking, level.asked) < 0)]
    stake = min(TUNING.stake * data.proposed - level.cost * len(full), data.remaining - 1)
    lacking = lacking[::-1][: int(max(0, min(stake / level.cost, TUNING.most_rows - data.total)))]
    if not (len(lacking) and len(full)):
        return lacking[:0]
    Z = surrogate.model.scaling.inputs(task.space.model_inputs(full.points), np)
    pairs = zip(full.columns(surrogate.outputs).T, cheap.columns(surrogate.outputs).T, strict=True)
    agrees = any(weights_of(Z, y, z[:, None], 0 * z[:, None], None).any() for y, z in pairs)
    return lacking if agrees else lacking[:0]


def open_levels(surrogate: Surrogate, data: Simulations) -> list[int]:
    """List the levels that a batch may use, the full simulator first."""
    return [0, *levels_used(surrogate.model).tolist()][
        : 1 if data.total >= TUNING.most_rows else None
    ]


class Allowance(NamedTuple):
    """An `Allowance` is what a batch may spend."""

    cost: float
    runs: int
    cheap: bool = False

    @classmethod
    def of(cls, count: int, data: Simulations, *, workers: bool, cheap: bool) -> "Allowance":
        """Give the allowance for `count` full runs. If it counts `workers`, each gets one run."""
        if not (cheap and data.cheaper and count):
            return cls(count, count)
        more = (
            0 if workers else min(data.total // TUNING.cheap_factor, TUNING.most_rows - data.total)
        )
        return cls(min(count, data.remaining), max(count, more), True)

    def less(self, count: int) -> "Allowance":
        """Give what is left after `count` full runs."""
        return self._replace(cost=self.cost - count, runs=self.runs - count)


def joined(first: np.ndarray, runs: Runs) -> Runs:
    """Put the full runs `first` in front of the `runs`."""
    return np.vstack([first, runs[0]]), *runs[1:]
