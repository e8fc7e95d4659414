"""Strategies see the simulations so far through these types."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jkrig.measures.prediction import Output
from jkrig.numerics.precision import ROUNDING

NO_POINTS = np.empty((0, 0))


def derivative_name(response: str, variable: str) -> str:
    """Name the response under which a derivative is stored."""
    return f"d({response})/d({variable})"


def as_run_name(variable: str) -> str:
    """Name the response that stores an input's value, where it was run otherwise than asked."""
    return f"as run({variable})"


def input_as_run(name: str) -> str | None:
    """Undo `as_run_name`, or give None for a true response."""
    match = re.fullmatch(r"as run\((.*)\)", name, re.DOTALL)
    return match[1] if match else None


def is_derivative(name: str) -> bool:
    return bool(re.fullmatch(r"d\(.*\)/d\(.*\)", name, re.DOTALL))


class Request(NamedTuple):
    """A `Request` holds the points that a step asked for, and the first row that can be theirs."""

    first: int
    points: np.ndarray

    @property
    def rounding(self) -> np.ndarray:
        """Give for each column how far off another machine may put the same points."""
        spread = np.ptp(self.points, axis=0) if len(self.points) else 0.0
        return 1e-7 * spread + ROUNDING * np.abs(self.points).max(axis=0, initial=0)


@dataclass(frozen=True)
class Simulations:
    """`Simulations` have one row for each point tried; a retry replaces its first attempt.

    A row keeps its place from step to step. New ones follow, in the order proposed. All rows are
    of one fidelity, so whatever does not look at `cheaper` speaks of the full simulator alone.
    """

    points: np.ndarray  # (rows, design variables + uncertain inputs)
    responses: dict[str, np.ndarray]
    failed: np.ndarray
    # The budget has so many full runs left, once the running ones are paid for.
    remaining: float = np.inf
    # So many rows are the study's own. They follow those that the user gave as `data`.
    proposed: int = 0
    # In an asynchronous study: the points that are still out; the share of a batch that has come
    # in since the last step; and how many more are likely to while this one computes.
    running: np.ndarray = field(default_factory=lambda: NO_POINTS)
    progress: float = 1.0
    ahead: int = 0
    cost: float = 1.0  # One run costs this share of a full run.
    cheaper: tuple["Simulations", ...] = ()
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # Each row has an array, or None.
    # These are the points as they were asked for, if a file format or a test rig has changed some.
    orders: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: np.ndarray | slice) -> "Simulations":
        responses, arrays = (
            {name: values[rows] for name, values in own.items()}
            for own in (self.responses, self.arrays)
        )
        own: dict = {"points": self.points[rows], "failed": self.failed[rows]}
        own["orders"] = None if self.orders is None else self.orders[rows]
        return replace(self, responses=responses, arrays=arrays, **own)

    @property
    def requested(self) -> np.ndarray:
        """Give each row's point as it was asked for."""
        return self.points if self.orders is None else self.orders

    def columns(self, outputs: Sequence[Output]) -> np.ndarray:
        """Give the responses on their own scales, with the shape (rows, outputs)."""
        return np.column_stack([self.responses[output.response] for output in outputs])

    @property
    def succeeded(self) -> "Simulations":
        return self[~self.failed]

    @property
    def levels(self) -> tuple["Simulations", ...]:
        return self, *self.cheaper

    @property
    def total(self) -> int:
        """Count the finished runs of all levels."""
        return sum(map(len, self.levels))

    @property
    def out(self) -> int:
        """Count the runs of all levels that are still running."""
        return sum(len(level.running) for level in self.levels)

    def worth(self, used: tuple[int, ...] | None = None) -> int:
        """Give the cost of all runs in full runs, old ones included.

        If `used` is given, only those of the cheap levels count.
        """
        levels = self.levels if used is None else [self.levels[level] for level in (0, *used)]
        return int(sum(len(level) * level.cost for level in levels))

    @property
    def spent(self) -> float:
        """Give the cost of the study's own points, finished or not."""
        return sum((level.proposed + len(level.running)) * level.cost for level in self.levels)

    def affordable(self, count: float) -> int:
        return int(max(0, min(count, self.remaining)))

    @property
    def awaited(self) -> np.ndarray:
        """Give the running points, as wide as `points` even if there are none."""
        return self.running.reshape(-1, self.points.shape[1])

    def awaiting(self, runs: Sequence[np.ndarray]) -> "Simulations":
        """Give the simulations with these points of each level running too."""
        full, *cheaper = (
            replace(level, running=np.vstack([level.awaited, points]))
            for level, points in zip(self.levels, runs, strict=True)
        )
        return replace(full, cheaper=tuple(cheaper))

    @property
    def asked(self) -> np.ndarray:
        """Give all points that were asked for: the finished ones, and then the running ones."""
        return np.vstack([self.requested, self.awaited])

    def vacancies(self, batch: int) -> int:
        """Tell how many new points keep a `batch` of workers busy."""
        return max(batch + self.ahead - self.out, 0)

    def rows_of(self, request: Request) -> np.ndarray:
        """Give the row of each point that was asked for, or −1."""
        later, asked = self.requested[request.first :], request.points
        count = min(len(later), len(asked))
        if not count or np.all(np.abs(later[:count] - asked[:count]) <= request.rounding):
            rows = np.append(np.arange(count), np.full(len(asked) - count, -1))
        else:
            rows = places(asked, later)
        return np.where(rows < 0, -1, request.first + rows)

    def results_of(self, request: Request) -> "Simulations | None":
        """Give as many of a request's results as the budget allowed.

        Give None if other points were simulated in their place.
        """
        rows = self.rows_of(request)[: max(len(self) - request.first, 0)]
        return None if np.any(rows < 0) else self[rows]


def places(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Give each point's row `among` others, or −1."""
    index = {point.tobytes(): row for row, point in enumerate(among)}
    return np.array([index.get(point.tobytes(), -1) for point in points], dtype=int)
