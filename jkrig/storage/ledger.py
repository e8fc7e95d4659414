"""A `Ledger` holds every simulation of a study in memory, whether pending or finished."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from statistics import mode
from typing import NamedTuple

import numpy as np

from jkrig.problem.fidelity import FIDELITY
from jkrig.problem.simulations import Simulations, as_run_name, input_as_run

PENDING, OK = "pending", "ok"
NOTES = ("run", "status", "cause")  # These columns of a table are neither inputs nor responses.
MALFORMED = "malformed"  # The set-up is at fault, and not the point.
MISSING, MISSHAPEN, CODE = "missing", "wrong shape", "error code"
INCOMPLETE = "incomplete"  # This marks a row of `data` with a gap, which is no sign of failure.
_DIGITS = 9  # Sums of costs are rounded to so many digits, so that ten runs at 0.1 cost one.


class Outcome(NamedTuple):
    """An `Outcome` holds the results of some runs. A status is "ok", or the kind of failure."""

    ids: np.ndarray
    responses: dict[str, np.ndarray]  # (runs,), or (runs, ...) for an array
    status: list[str]
    causes: list[str]


def has_failed(status: np.ndarray) -> np.ndarray:
    return (status != OK) & (status != PENDING) & (status != INCOMPLETE)


def require_pending(run: int, status: str | None) -> None:
    if status is None:
        raise ValueError(f"no trial {run} has been asked for")
    if status != PENDING:
        raise ValueError(f"trial {run} already has its result")


def with_levels(points: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Give "orders": the points, with a last column of fidelity levels if any is a cheap one."""
    return np.column_stack([points, levels]) if levels.any() else points


@dataclass
class Batch:
    """A `Batch` holds runs booked together: proposals, retries, or the user's own ("seed")."""

    kind: str
    budget: float  # This is the budget at the time when the batch was proposed.
    first: int  # This is the id of its first run.
    points: np.ndarray
    originals: np.ndarray  # These are the ids of each run's first attempt.
    levels: np.ndarray  # 0 for the full simulator
    responses: dict[str, np.ndarray] = field(default_factory=dict)
    # Each is a column of objects, with None where a run has no array.
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    status: np.ndarray = field(init=False)
    causes: np.ndarray = field(init=False)
    finished: int = 0

    def __post_init__(self) -> None:
        self.status = np.full(len(self.points), PENDING, dtype=object)
        self.causes = np.full(len(self.points), "", dtype=object)

    @property
    def ids(self) -> np.ndarray:
        return self.first + np.arange(len(self.points))

    @property
    def were_asked(self) -> np.ndarray:
        """Tell for each run whether the study asked for it. The user's own runs are seeds."""
        return np.full(len(self.points), self.kind != "seed")

    def responses_of(self, row: int) -> dict[str, np.ndarray]:
        every = self.responses.items(), self.arrays.items()
        return {name: own[row] for items in every for name, own in items if own[row] is not None}


class Ledger:
    def __init__(self, names: tuple[str, ...], costs: Sequence[float] = (1.0,)) -> None:
        self.names, self.costs = names, np.array(costs)
        self.batches: list[Batch] = []
        self._empty = Batch("", 0, 0, np.empty((0, len(names))), *np.empty((2, 0), dtype=int))

    def __len__(self) -> int:
        return sum(len(batch.points) for batch in self.batches)

    def _levels_of(self, orders: np.ndarray) -> np.ndarray:
        return orders[:, len(self.names) :].sum(axis=1).astype(int)

    def new_batch(
        self, kind: str, budget: float, orders: np.ndarray, originals: np.ndarray | None = None
    ) -> Batch:
        originals = len(self) + np.arange(len(orders)) if originals is None else originals
        points = orders[:, : len(self.names)]
        return Batch(kind, budget, len(self), points, originals, self._levels_of(orders))

    def orders(self, runs: np.ndarray) -> np.ndarray:
        return with_levels(self.column("points")[runs], self.column("levels")[runs])

    def batch_of(self, run: int) -> Batch:
        return next(batch for batch in reversed(self.batches) if batch.first <= run)

    def record(self, outcome: Outcome) -> None:
        batch = self.batch_of(outcome.ids[0])
        rows = outcome.ids - batch.first
        batch.finished += int(np.sum(batch.status[rows] == PENDING))
        batch.status[rows], batch.causes[rows] = outcome.status, outcome.causes
        for name, values in outcome.responses.items():
            if np.ndim(values) > 1:
                column = batch.arrays.setdefault(name, np.full(len(batch.points), None))
                for row, own in zip(rows, values, strict=True):
                    column[row] = own
            else:
                batch.responses.setdefault(name, np.full(len(batch.points), np.nan))[rows] = values

    def amend(self, run: int, status: str, cause: str) -> None:
        batch = self.batch_of(run)
        batch.status[run - batch.first], batch.causes[run - batch.first] = status, cause

    def column(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(batch, name) for batch in (self._empty, *self.batches)])

    def _joined(self, kind: str, missing: float | None) -> dict[str, np.ndarray]:
        parts = [
            (getattr(batch, kind), np.full(len(batch.points), missing)) for batch in self.batches
        ]
        names = dict.fromkeys(name for own, _ in parts for name in own)
        return {name: np.concatenate([own.get(name, gap) for own, gap in parts]) for name in names}

    def responses(self) -> dict[str, np.ndarray]:
        """Give the responses that are one number for each run."""
        return {
            n: own for n, own in self._joined("responses", np.nan).items() if not input_as_run(n)
        }

    def points_as_run(self) -> np.ndarray:
        """Give the points as run, where a format or a test rig changed the values asked for."""
        points, stored = self.column("points"), self._joined("responses", np.nan)
        for place, name in enumerate(map(as_run_name, self.names)):
            if name in stored:
                points[:, place] = np.where(np.isnan(stored[name]), points[:, place], stored[name])
        return points

    def arrays(self) -> dict[str, np.ndarray]:
        return {n: own for n, own in self._joined("arrays", None).items() if not input_as_run(n)}

    def shapes(self, level: int = 0) -> dict[str, tuple[int, ...]]:
        """Give each response's commonest shape among the level's runs that gave all responses."""
        answered = np.isin(self.column("status"), [OK, MISSHAPEN])
        if not (runs := answered & (self.column("levels") == level)).any():
            return {}
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(self.responses(), ())
        for name, column in self.arrays().items():
            # A number where others gave an array is a run with no array.
            if given := [
                np.shape(own) for own in column[runs] if own is not None or name in shapes
            ]:
                shapes[name] = mode(given)
        return shapes

    def pending(self) -> np.ndarray:
        return np.flatnonzero(self.column("status") == PENDING)

    def calls(self) -> int:
        """Count the finished simulator calls, less the user's own runs, which cost nothing."""
        return sum(batch.finished for batch in self.batches if batch.kind != "seed")

    def cost(self) -> float:
        """Give the cost of the finished calls, in units of a full run."""
        paid = (self.column("status") != PENDING) & self.column("were_asked")
        return round(float(paid @ self.costs[self.column("levels")]), _DIGITS)

    def running(self, budget: float) -> np.ndarray:
        """Give the pending runs, less those that a lowered budget no longer allows."""
        pending = self.pending()
        return pending[: self._covered(self.column("levels")[pending], budget - self.cost())]

    def _covered(self, levels: np.ndarray, room: float) -> int:
        return int(np.sum(np.cumsum(self.costs[levels]).round(_DIGITS) <= round(room, _DIGITS)))

    def room(self, budget: float) -> float:
        out = self.costs[self.column("levels")[self.running(budget)]].sum()
        return round(budget - self.cost() - float(out), _DIGITS)

    def affordable(self, orders: np.ndarray, budget: float) -> int:
        """Count how many of the `orders`, from the first on, the budget allows."""
        return self._covered(self._levels_of(orders), self.room(budget))

    def successes(self, level: int = 0) -> int:
        return int(np.sum((self.column("status") == OK) & (self.column("levels") == level)))

    def finished(self) -> np.ndarray:
        """Give the first attempts that have a result. Each stands for its point."""
        first = self.column("originals") == np.arange(len(self))
        status = self.column("status")
        return np.flatnonzero(first & (status != PENDING) & (status != INCOMPLETE))

    def latest(self, firsts: np.ndarray) -> np.ndarray:
        """Give for each point its first attempt that succeeded, or else its last finished one."""
        status, originals = self.column("status"), self.column("originals")
        last, done = np.arange(len(self)), np.flatnonzero(status != PENDING)
        np.maximum.at(last, originals[done], done)
        np.minimum.at(last, originals[worked := np.flatnonzero(status == OK)], worked)
        return last[firsts]

    def simulations(self, firsts: np.ndarray, budget: float) -> Simulations:
        points, failed = self.column("points"), self.column("status") != OK
        levels, running = self.column("levels"), self.running(budget)
        every = Simulations(self.points_as_run(), self.responses(), failed, self.room(budget))
        every = replace(every, arrays=self.arrays(), orders=points)

        def of(level: int) -> Simulations:
            own, out = (runs[levels[runs] == level] for runs in (firsts, running))
            proposed, cost = int(self.column("were_asked")[own].sum()), float(self.costs[level])
            return replace(
                every[self.latest(own)], proposed=proposed, running=points[out], cost=cost
            )

        return replace(of(0), cheaper=tuple(map(of, range(1, len(self.costs)))))

    def digest(self, firsts: np.ndarray) -> str:
        """Give a digest of these runs' points and results, to match them in a copy of the study."""
        rows = self.latest(firsts)
        columns = [values[rows] for _, values in sorted(self.responses().items())]
        known = (values[~np.isnan(values)].tobytes() for values in columns)
        points, worked = self.column("points")[rows], self.column("status")[rows] == OK
        digest = hashlib.sha256(b"".join([points.tobytes(), worked.tobytes(), *known]))
        for _, column in sorted(self.arrays().items()):
            for own in column[rows]:
                digest.update(b"" if own is None else own.tobytes())
        return digest.hexdigest()

    def table(self) -> dict[str, np.ndarray]:
        """Give all runs by column. A name that is taken gets an underscore, so nothing is lost."""
        table = dict(zip(self.names, self.points_as_run().T, strict=True))
        for name, column in self._joined("arrays", None).items():
            if own := input_as_run(name):  # It is a field, of which the points hold the modes.
                table[own] = next(_stacked(column, None))
        notes = dict(zip(NOTES, map(self.column, ("ids", "status", "causes")), strict=True))
        notes |= {FIDELITY: self.column("levels")} if len(self.costs) > 1 else {}
        shapes = self.shapes()
        arrays = [
            (name, part)
            for name, column in self.arrays().items()
            for part in _stacked(column, shapes.get(name))
        ]
        numbers = [(name, own) for name, own in self.responses().items() if not shapes.get(name)]
        lone = [(name, own) for name, own in self.responses().items() if shapes.get(name)]
        for name, values in (*numbers, *arrays, *lone, *notes.items()):
            while name in table:
                name += "_"
            table[name] = values
        return table


def _stacked(column: np.ndarray, shape: tuple[int, ...] | None) -> Iterator[np.ndarray]:
    """Yield the arrays of the usual shape, and then any others flattened. Gaps are NaN."""
    shape = shape or next(own.shape for own in column if own is not None)
    gap = np.full(shape, np.nan)
    yield np.stack([own if np.shape(own) == shape else gap for own in column])
    odd = [np.ravel([] if own is None or own.shape == shape else own) for own in column]
    if size := max(map(len, odd)):
        yield np.stack([np.pad(own, (0, size - len(own)), constant_values=np.nan) for own in odd])
