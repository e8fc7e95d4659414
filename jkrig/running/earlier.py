"""A what-if begins with the runs of an earlier study, and is stored inside that study's directory.

The what-ifs of one stored study share their runs, so that no simulation is paid for twice.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import numpy as np

from jkrig.common.facade import inner
from jkrig.learning.filling import unseen_designs
from jkrig.numerics.precision import with_float64
from jkrig.problem.axes import in_users_terms
from jkrig.problem.fidelity import costs_of
from jkrig.problem.simulations import Simulations, places
from jkrig.problem.task import Task
from jkrig.running.results import Reported
from jkrig.running.seeding import seed_batch
from jkrig.storage.definition import axes_of, describe
from jkrig.storage.directory import read_study
from jkrig.storage.fingerprints import digest
from jkrig.storage.ledger import Batch, Ledger
from jkrig.storage.store import FILE

FOLDER = "what-if"
_DIGITS = 12  # So many digits of its question's digest name a what-if's directory.

Asked = TypeVar("Asked", bound=Task)
Table = dict[str, np.ndarray]


class Earlier(NamedTuple):
    """`Earlier` stands for `data` in a study that follows up on this result."""

    result: Reported

    @property
    def _home(self) -> Path | None:
        """Give the folder of the what-ifs. Those of a what-if lie beside it."""
        own = inner(self.result)
        if (directory := own.run.options["directory"]) is None:
            return None
        is_among_them = own.task.is_follow_up and directory.parent.name == FOLDER
        return directory.parent if is_among_them else directory / FOLDER

    @property
    def sources(self) -> list[str]:
        """Say for a report where the runs came from."""
        own = [*inner(self.result).run.sources, "the study of which this is a what-if"]
        return list(dict.fromkeys(own))

    def handed_to(
        self, task: Asked, directory: Path | None, budget: float
    ) -> tuple[Asked, Path | None, Batch | None]:
        """Give the what-if's task, its directory and its first runs."""
        task = replace(task, is_follow_up=True)
        if (home := self._home) and not directory:
            # The same question finds its directory again, and resumes there.
            conditions = np.asarray(task.conditions).tolist()
            directory = home / digest(with_float64(describe)(task), conditions)[:_DIGITS]
        if directory and _has_begun(directory):
            return task, directory, None
        tables = [self.result.simulations, *(_paid_for(home) if home else ())]
        for name in (name for name in task.responses if name not in tables[0]):
            raise ValueError(
                f"the runs so far have not kept the response {name!r}, so it needs a new study"
            )
        ledger = Ledger(task.space.names, costs_of(task.problem.cheaper))
        ledger.batches.append(seeds := cast(Batch, seed_batch(task, _joined(tables, task))))
        runs = ledger.simulations(ledger.finished(), 0)
        for name in unseen_designs(task, runs, 1) if budget < 1 else ():
            raise ValueError(
                f"all runs so far have the same {name!r}, so nothing can be said of another value "
                "without new simulations"
            )
        return replace(task, withheld=self._far_probes(task, runs)), directory, seeds

    @with_float64
    def _far_probes(self, task: Task, runs: Simulations) -> tuple[int, ...]:
        """Find the runs that lie as far out as those which the earlier surrogate left aside."""
        own = inner(self.result)
        space, good, surrogate = own.task.space, own.data.succeeded, own.answer.surrogate
        if not surrogate or space.names != task.space.names:
            return ()
        aside = good.points[places(space.model_inputs(good.points), surrogate.model.X) < 0]
        reach = np.linalg.norm(space.normals(aside), axis=1).min(initial=np.inf)
        is_far = np.linalg.norm(task.space.normals(runs.points), axis=1) >= reach
        is_unfitted = places(space.model_inputs(runs.points), surrogate.model.X) < 0
        return tuple(np.flatnonzero(is_far & is_unfitted & ~runs.failed).tolist())


def _has_begun(directory: Path) -> bool:
    return (directory / FILE).exists() and bool(len(read_study(directory)[1]))


def _paid_for(home: Path) -> Iterator[Table]:
    """Yield the runs that each stored what-if has added to those that it began with."""
    for path in sorted(home.glob(f"*/{FILE}")):
        definition, ledger, _ = read_study(path.parent)
        if (is_own := ledger.column("were_asked")).any():
            table = in_users_terms(ledger.table(), axes_of(definition))
            yield {name: column[is_own] for name, column in table.items()}


def _joined(tables: list[Table], task: Task) -> Table:
    """Join the tables that have the first one's responses, with each of their runs once."""
    first, *others = tables
    if not others:
        return first

    def shared(table: Table) -> set[str]:
        return {n for n, own in first.items() if n in table and table[n].shape[1:] == own.shape[1:]}

    needed = first.keys() & set(task.responses)
    tables = [table for table in tables if needed <= shared(table)]
    names = [name for name in first if all(name in shared(table) for table in tables)]
    joined = {name: np.concatenate([table[name] for table in tables]) for name in names}
    # A what-if of a what-if has some of these runs already. Each is known by all that it holds.
    runs = (digest(*(np.asarray(own).tolist() for own in row)) for row in _rows(joined))
    firsts = np.sort(np.unique(list(runs), return_index=True)[1])
    return {name: column[firsts] for name, column in joined.items()}


def _rows(table: Table) -> Iterator[tuple]:
    """Yield each run without its number, which differs from one study to the next."""
    number = max((name for name in table if name.rstrip("_") == "run"), key=len)
    return zip(*(column for name, column in table.items() if name != number), strict=True)
