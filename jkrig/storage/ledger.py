"""Every simulation of a study, asked for or finished, in memory."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jkrig.problem.simulations import Simulations

PENDING, OK = "pending", "ok"
NOTES = ("run", "status", "cause")  # The columns of a table that are no inputs or responses
MALFORMED = "malformed"  # The set-up is at fault, and not the point
# Failures of one kind that recurred on retry this often, and never passed, are not retried again.
_HOPELESS = 3


class Outcome(NamedTuple):
    """The results of some runs. A status is "ok", or the kind of failure."""

    ids: np.ndarray
    responses: dict[str, np.ndarray]
    status: list[str]
    causes: list[str]


@dataclass
class Batch:
    """Runs asked for together: by the strategy, as retries, or given by the user as seeds."""

    kind: str
    budget: float  # As it was when the batch was proposed, so that a replay sees the same
    first: int  # The id of its first run
    points: np.ndarray
    originals: np.ndarray  # Each run's first attempt
    responses: dict[str, np.ndarray] = field(default_factory=dict)
    status: np.ndarray = field(init=False)
    causes: np.ndarray = field(init=False)
    finished: int = 0

    def __post_init__(self) -> None:
        self.status = np.full(len(self.points), PENDING, dtype=object)
        self.causes = np.full(len(self.points), "", dtype=object)

    @property
    def ids(self) -> np.ndarray:
        return self.first + np.arange(len(self.points))


class Ledger:
    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self.batches: list[Batch] = []

    def __len__(self) -> int:
        return sum(len(batch.points) for batch in self.batches)

    def new_batch(
        self, kind: str, budget: float, points: np.ndarray, originals: np.ndarray | None = None
    ) -> Batch:
        ids = len(self) + np.arange(len(points))
        return Batch(kind, budget, len(self), points, ids if originals is None else originals)

    def batch_of(self, run: int) -> Batch:
        return next(batch for batch in reversed(self.batches) if batch.first <= run)

    def record(self, outcome: Outcome) -> None:
        batch = self.batch_of(outcome.ids[0])
        rows = outcome.ids - batch.first
        batch.finished += int(np.sum(batch.status[rows] == PENDING))
        batch.status[rows], batch.causes[rows] = outcome.status, outcome.causes
        for name, values in outcome.responses.items():
            if name not in batch.responses:
                batch.responses[name] = np.full(len(batch.points), np.nan)
            batch.responses[name][rows] = values

    def column(self, name: str, batches: int | None = None) -> np.ndarray:
        empty = Batch("", 0, 0, np.empty((0, len(self.names))), np.empty(0, dtype=int))
        return np.concatenate([getattr(batch, name) for batch in (empty, *self.batches[:batches])])

    def responses(self, batches: int | None = None) -> dict[str, np.ndarray]:
        chosen = self.batches[:batches]
        names = dict.fromkeys(name for batch in chosen for name in batch.responses)
        return {
            name: np.concatenate(
                [b.responses.get(name, np.full(len(b.points), np.nan)) for b in chosen]
            )
            for name in names
        }

    def pending(self) -> np.ndarray:
        """Only the last batch can be unfinished."""
        last = self.batches[-1] if self.batches else None
        return last.ids[last.status == PENDING] if last else np.empty(0, dtype=int)

    def calls(self, batches: int | None = None) -> int:
        """Finished simulator calls; seeds were paid for elsewhere."""
        return sum(batch.finished for batch in self.batches[:batches] if batch.kind != "seed")

    def affordable(self, runs: np.ndarray, budget: float) -> np.ndarray:
        return runs[: int(np.clip(budget - self.calls(), 0, len(runs)))]

    def has_success(self) -> bool:
        return any(OK in batch.status for batch in self.batches)

    def latest(self, batches: int | None = None) -> np.ndarray:
        """The id of each point's last attempt, in the order of first attempts."""
        originals = self.column("originals", batches)
        return len(originals) - 1 - np.unique(originals[::-1], return_index=True)[1]

    def simulations(self, batches: int, budget: float) -> Simulations:
        every = Simulations(
            self.column("points", batches),
            self.responses(batches),
            self.column("status", batches) != OK,
            budget - self.calls(batches),
            sum(len(batch.points) for batch in self.batches[:batches] if batch.kind == "proposal"),
        )
        return every[self.latest(batches)]

    def worth_retrying(self, retries: int) -> np.ndarray:
        """Failed runs of the latest proposal that have attempts left and a hope of passing."""
        status = self.column("status")
        originals = self.column("originals")
        latest = self.latest()
        retried = np.flatnonzero(originals != np.arange(len(originals)))
        cured = set(status[originals[retried[status[retried] == OK]]])
        recurred = Counter(status[originals[retried]])
        since = max((b.first for b in self.batches if b.kind == "proposal"), default=len(self))
        attempts = np.bincount(originals)
        failed = latest[(status[latest] != OK) & (originals[latest] >= since)]
        chosen = []
        for run in failed[attempts[originals[failed]] <= retries]:
            # A kind that has never been cured is tried a few at a time, in case it is hopeless.
            if status[run] in cured or recurred[status[run]] < _HOPELESS:
                recurred[status[run]] += 1
                chosen.append(run)
        return np.array(chosen, dtype=int)

    def table(self) -> dict[str, np.ndarray]:
        """All runs by column. A name that is taken gets an underscore, so that nothing is lost."""
        table = dict(zip(self.names, self.column("points").T, strict=True))
        notes = dict(zip(NOTES, map(self.column, ("ids", "status", "causes")), strict=True))
        for name, values in (*self.responses().items(), *notes.items()):
            while name in table:
                name += "_"
            table[name] = values
        return table
