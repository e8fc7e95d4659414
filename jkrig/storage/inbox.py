"""A worker leaves its results in files, in case the study's process has died."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jkrig.storage.ledger import Outcome

FOLDER = "inbox"


@dataclass(frozen=True)
class Inbox:
    """An `Inbox` has a file for each job, named by its first run's id.

    A worker that cannot see the folder does without it.
    """

    folder: Path

    @contextmanager
    def claimed(self, run: int) -> Iterator[None]:
        """Wait for a worker that a dead study has left on this job."""
        with ExitStack() as stack:
            with suppress(OSError, ImportError):
                import fcntl

                lock = stack.enter_context(open(self.folder / f"{run}.lock", "w"))
                fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def leave(self, outcome: Outcome) -> None:
        responses = {name: values.tolist() for name, values in outcome.responses.items()}
        text = json.dumps([outcome.ids.tolist(), responses, outcome.status, outcome.causes])
        with suppress(OSError):
            (self.folder / f"{outcome.ids[0]}.json").write_text(text)

    def take(self, run: int) -> Outcome | None:
        """Read a job's outcome if it has one. A half-written file is no JSON, and is ignored."""
        with suppress(OSError, ValueError, TypeError, AttributeError):
            text = (self.folder / f"{run}.json").read_text()
            ids, responses, status, causes = json.loads(text)
            columns = {name: np.array(values) for name, values in responses.items()}
            return Outcome(np.array(ids), columns, status, causes)
        return None

    def waiting(self, pending: np.ndarray) -> Iterator[Outcome]:
        names, runs = set(os.listdir(self.folder)) if self.folder.is_dir() else (), pending.tolist()
        left = set(runs)
        for outcome in (self.take(run) for run in runs if f"{run}.json" in names):
            if outcome and left.issuperset(outcome.ids.tolist()):
                left -= set(outcome.ids.tolist())
                yield outcome

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
