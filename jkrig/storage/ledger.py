"""Every simulation of a study, asked for or finished, in memory."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jkrig.problem.fidelity import FIDELITY
from jkrig.problem.simulations import Simulations

PENDING, OK = "pending", "ok"
NOTES = ("run", "status", "cause")  # The columns of a table that are no inputs or responses
MALFORMED = "malformed"  # The set-up is at fault, and not the point
# Failures of one kind that recurred on retry this often, and never passed, are not retried again.
_HOPELESS = 3
_DIGITS = 9  # Of a sum of costs, so that ten runs at 0.1 cost one


class Outcome(NamedTuple):
    """The results of some runs. A status is "ok", or the kind of failure."""

    ids: np.ndarray
    responses: dict[str, np.ndarray]  # (runs,), or (runs, ...) for an array
    status: list[str]
    causes: list[str]


def require_pending(run: int, status: str | None) -> None:
    if status is None:
        raise ValueError(f"no trial {run} has been asked for")
    if status != PENDING:
        raise ValueError(f"trial {run} already has its result")


def with_levels(points: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Orders: the points, and in one more column their levels if any is a cheap one."""
    return np.column_stack([points, levels]) if levels.any() else points


@dataclass
class Batch:
    """Runs asked for together: by the strategy, as retries, or given by the user as seeds."""

    kind: str
    budget: float  # As it was when the batch was proposed
    first: int  # The id of its first run
    points: np.ndarray
    originals: np.ndarray  # Each run's first attempt
    levels: np.ndarray  # 0 for the full simulator
    responses: dict[str, np.ndarray] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # Of objects, None where missing
    status: np.ndarray = field(init=False)
    causes: np.ndarray = field(init=False)
    finished: int = 0

    def __post_init__(self) -> None:
        self.status = np.full(len(self.points), PENDING, dtype=object)
        self.causes = np.full(len(self.points), "", dtype=object)

    @property
    def ids(self) -> np.ndarray:
        return self.first + np.arange(len(self.points))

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

    def column(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(batch, name) for batch in (self._empty, *self.batches)])

    def _joined(self, kind: str, missing: float | None) -> dict[str, np.ndarray]:
        parts = [
            (getattr(batch, kind), np.full(len(batch.points), missing)) for batch in self.batches
        ]
        names = dict.fromkeys(name for own, _ in parts for name in own)
        return {name: np.concatenate([own.get(name, gap) for own, gap in parts]) for name in names}

    def responses(self) -> dict[str, np.ndarray]:
        """Those that are one number."""
        return self._joined("responses", np.nan)

    def arrays(self) -> dict[str, np.ndarray]:
        return self._joined("arrays", None)

    def shapes(self, level: int = 0) -> dict[str, tuple[int, ...]]:
        """Of the responses of the level's first run that succeeded."""
        for batch in self.batches:
            for row in np.flatnonzero((batch.status == OK) & (batch.levels == level)).tolist():
                return {name: np.shape(own) for name, own in batch.responses_of(row).items()}
        return {}

    def pending(self) -> np.ndarray:
        return np.flatnonzero(self.column("status") == PENDING)

    def calls(self) -> int:
        """Finished simulator calls; seeds were paid for elsewhere."""
        return sum(batch.finished for batch in self.batches if batch.kind != "seed")

    def cost(self) -> float:
        """Of those calls, in full runs."""
        paid = (self.column("status") != PENDING)[self.seeds :]
        return round(float(paid @ self.costs[self.column("levels")[self.seeds :]]), _DIGITS)

    @property
    def seeds(self) -> int:
        """They have the first ids."""
        return sum(len(batch.points) for batch in self.batches if batch.kind == "seed")

    def running(self, budget: float) -> np.ndarray:
        """The pending runs, less those that a lowered budget no longer allows."""
        pending = self.pending()
        return pending[: self._covered(self.column("levels")[pending], budget - self.cost())]

    def _covered(self, levels: np.ndarray, room: float) -> int:
        return int(np.sum(np.cumsum(self.costs[levels]).round(_DIGITS) <= round(room, _DIGITS)))

    def room(self, budget: float) -> float:
        out = self.costs[self.column("levels")[self.running(budget)]].sum()
        return round(budget - self.cost() - float(out), _DIGITS)

    def affordable(self, orders: np.ndarray, budget: float) -> int:
        """How many of them, from the first on."""
        return self._covered(self._levels_of(orders), self.room(budget))

    def successes(self, level: int = 0) -> int:
        return int(np.sum((self.column("status") == OK) & (self.column("levels") == level)))

    def finished(self) -> np.ndarray:
        """The first attempts that have a result. Each stands for its point."""
        first = self.column("originals") == np.arange(len(self))
        return np.flatnonzero(first & (self.column("status") != PENDING))

    def latest(self, firsts: np.ndarray) -> np.ndarray:
        """The last finished attempt of each."""
        last, done = np.arange(len(self)), np.flatnonzero(self.column("status") != PENDING)
        np.maximum.at(last, self.column("originals")[done], done)
        return last[firsts]

    def simulations(self, firsts: np.ndarray, budget: float) -> Simulations:
        points, failed = self.column("points"), self.column("status") != OK
        levels, running = self.column("levels"), self.running(budget)
        every = Simulations(
            points, self.responses(), failed, self.room(budget), arrays=self.arrays()
        )

        def of(level: int) -> Simulations:
            own, out = (runs[levels[runs] == level] for runs in (firsts, running))
            proposed, cost = int(np.sum(own >= self.seeds)), float(self.costs[level])
            return replace(
                every[self.latest(own)], proposed=proposed, running=points[out], cost=cost
            )

        return replace(of(0), cheaper=tuple(map(of, range(1, len(self.costs)))))

    def digest(self, firsts: np.ndarray) -> str:
        """Of these runs' points and results, to know them by in another copy of the study."""
        rows = self.latest(firsts)
        columns = [values[rows] for _, values in sorted(self.responses().items())]
        known = (values[~np.isnan(values)].tobytes() for values in columns)
        digest = hashlib.sha256(b"".join([self.column("points")[rows].tobytes(), *known]))
        for _, column in sorted(self.arrays().items()):
            for own in column[rows]:
                digest.update(b"" if own is None else own.tobytes())
        return digest.hexdigest()

    def worth_retrying(self, firsts: np.ndarray, retries: int) -> np.ndarray:
        """Those of these runs that failed, and have attempts left and a hope of passing."""
        status, originals = self.column("status"), self.column("originals")
        retried = np.flatnonzero(originals != np.arange(len(originals)))
        cured = set(status[originals[retried[status[retried] == OK]]])
        recurred = Counter(status[originals[retried]])
        idle = firsts[(firsts >= self.seeds) & ~np.isin(firsts, originals[self.pending()])]
        failed = (latest := self.latest(idle))[status[latest] != OK]
        chosen = []
        for run in failed[np.bincount(originals)[originals[failed]] <= retries]:
            # A kind that has never been cured is tried a few at a time, in case it is hopeless.
            if status[run] in cured or recurred[status[run]] < _HOPELESS:
                recurred[status[run]] += 1
                chosen.append(run)
        return np.array(chosen, dtype=int)

    def table(self) -> dict[str, np.ndarray]:
        """All runs by column. A name that is taken gets an underscore, so that nothing is lost."""
        table = dict(zip(self.names, self.column("points").T, strict=True))
        notes = dict(zip(NOTES, map(self.column, ("ids", "status", "causes")), strict=True))
        notes |= {FIDELITY: self.column("levels")} if len(self.costs) > 1 else {}
        shapes = self.shapes()
        arrays = {name: _stacked(own, shapes.get(name)) for name, own in self.arrays().items()}
        for name, values in (*self.responses().items(), *arrays.items(), *notes.items()):
            while name in table:
                name += "_"
            table[name] = values
        return table


def _stacked(column: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
    """NaN for a run that gave no array, or one of another shape."""
    shape = shape or next(own.shape for own in column if own is not None)
    gap = np.full(shape, np.nan)
    return np.stack([own if np.shape(own) == shape else gap for own in column])
