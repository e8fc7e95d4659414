"""This module runs a study to its end: it sends pending runs out as jobs and records results."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import cast

import jax
import numpy as np

from jkrig.common.entries import grouped
from jkrig.common.errors import SimulatorError
from jkrig.common.progress import progress_line
from jkrig.problem.fidelity import Simulator
from jkrig.problem.problem import simulators_of
from jkrig.problem.task import Task
from jkrig.running.answers import progress_text
from jkrig.running.batching import Batched
from jkrig.running.calling import Call, Wanted
from jkrig.running.command import Command
from jkrig.running.driver import Driver
from jkrig.running.executors import size_of
from jkrig.running.pools import Job, pool_of
from jkrig.running.results import Reported
from jkrig.running.reviewing import set_up_fault
from jkrig.storage.directory import RUNS
from jkrig.storage.ledger import Ledger, Outcome, with_levels

# A vectorised call gets at most this many rows, which bounds what an exception or a kill costs.
_LARGEST_CALL = 4096
# A vectorised batch is split into this many parts if the executor does not tell its size.
_UNKNOWN_WORKERS = 8


def run(
    driver: Driver,
    executor: Executor | None,
    workers: int | None,
    timeout: float | None,
    progress: bool | None,
) -> Reported:
    stepper, call = driver.stepper, _call(driver, timeout)
    known = size_of(executor) if executor else workers or 1
    if (method := stepper.method).asynchronous and known and not method.workers:
        stepper.method = type(method)(replace(method.settings, batch=known), method.task)
    # A cluster may still be growing, towards the batch that the user chose for it.
    parallel = max(known or _UNKNOWN_WORKERS, stepper.method.workers or 1) if executor else known
    with (
        driver.opened(to_run=True),
        progress_line(
            progress, stepper.budget, "in cost" if len(call.simulators) > 1 else "calls"
        ) as show,
        pool_of(call, executor, workers, lambda outcome: record(outcome)) as pool,
    ):
        answer, started = "", set[int]()

        def record(outcome: Outcome) -> None:
            driver.record(outcome)
            show(int(driver.ledger.cost()), answer)
            if fault := set_up_fault(driver.task, driver.ledger, outcome):
                raise SimulatorError(fault)

        if driver.inbox:
            with suppress(OSError):
                driver.inbox.folder.mkdir(exist_ok=True)
        for outcome in _beyond_budget(driver, call):
            record(outcome)
        lately = [0]  # These count the jobs that finished during each of the last steps.
        while True:
            before, ids = stepper.position, driver.advance()
            answer = progress_text(driver.headline())
            show(int(driver.ledger.cost()), answer)
            if not len(ids):
                break
            if stepper.position is not before:
                # If runs are short compared with a step, spare points are kept ready. The lesser
                # of two counts is used, since one slow step, as when it compiles, predicts nothing.
                lately = [*lately[-1:], pool.finished()]
                stepper.ahead = min(*lately, cast(int, parallel))
            new = np.setdiff1d(ids, list(started)).astype(int)
            started = set(ids.tolist())
            pool.start(_jobs(driver.ledger, new, call, cast(int, parallel)))
            pool.collect(every=not stepper.method.asynchronous)
        if driver.inbox and not len(driver.ledger.pending()):
            driver.inbox.clear()
        return driver.result()


def _beyond_budget(driver: Driver, call: Call) -> Iterator[Outcome]:
    """Yield the results of programs that have run, even if the budget has since been lowered."""
    ledger, pending = driver.ledger, driver.ledger.pending()
    lowered = len(ledger.running(driver.stepper.budget)) < len(pending)
    for ids in pending[:, None] if lowered else ():
        if outcome := call.salvaged(ids, ledger.orders(ids)):
            yield outcome


def _call(driver: Driver, timeout: float | None) -> Call:
    task, problem = driver.task, driver.task.problem
    folder = driver.directory / RUNS if driver.directory else None
    simulators = cast(tuple[Simulator, ...], simulators_of(problem))
    if folder is None and any(isinstance(simulator, Command) for simulator in simulators):
        folder = Path(tempfile.mkdtemp(prefix="jkrig-"))
    if problem.jax:
        simulators = tuple(_batched(task, own, not level) for level, own in enumerate(simulators))
    return Call(
        simulators,
        task.space.names,
        Wanted.of(task),
        problem.vectorized or problem.jax,
        bool(jax.enable_x64.value),
        folder,
        timeout,
        driver.inbox,
        task.space.axes,
    )


def _batched(task: Task, simulator: Simulator, is_full: bool) -> Simulator:
    if isinstance(simulator, Command):
        return simulator
    space = task.space
    smooth = [name for name, own in zip(space.names, space.discrete, strict=True) if not own]
    by = grouped({name: 0.0 for name in smooth if name in space.inputs})
    for own in (own for own in space.expansions if own.modes[0] in space.inputs):
        by[own.name] = by.pop(own.group)
    return Batched(simulator, tuple(by) * (is_full and task.problem.gradients), (*task.responses,))


def _jobs(ledger: Ledger, ids: np.ndarray, call: Call, parts: int) -> list[Job]:
    """Group runs into jobs. A vectorised simulator gets each batch in about `parts` jobs."""
    jobs = []
    for batch in (b for b in ledger.batches if len(ids) and b.first + len(b.points) > ids[0]):
        for level, simulator in enumerate(call.simulators):
            own = np.intersect1d(ids, batch.ids[batch.levels == level]) - batch.first
            count = len(own)
            # Retries go one by one, since one bad point fails a whole vectorised call.
            if call.vectorized and not isinstance(simulator, Command) and batch.kind != "retry":
                count = max(min(parts, count), -(-count // _LARGEST_CALL))
            for rows in np.array_split(own, count) if count else []:
                jobs.append((batch.ids[rows], with_levels(batch.points[rows], batch.levels[rows])))
    return jobs
