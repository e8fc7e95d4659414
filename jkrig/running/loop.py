"""The one loop: it feeds a strategy the ledger's results, and books what the strategy asks for."""

from dataclasses import replace

import numpy as np

from jkrig.kriging.precision import with_float64
from jkrig.problem.observations import Observations
from jkrig.problem.task import Task
from jkrig.running.errors import SimulatorError
from jkrig.running.ledger import Batch, Ledger
from jkrig.strategies.base import Report, Step, Steps, Strategy, joined


class Loop:
    """Where the ledger already has a batch, its points stand in for the strategy's proposal.

    So a resumed study repeats nothing, even on a machine whose rounding proposes other points.
    """

    def __init__(self, task: Task, strategy: Strategy, budget: float, retries: int) -> None:
        self.task = task
        self.strategy = strategy
        self.budget = budget
        self.retries = retries
        self.has_proposed = False
        self.restart()

    def restart(self) -> None:
        self.history: list[tuple[int, Report]] = []
        self.final: Report | None = None
        self._steps: Steps | None = None
        self._digested = 0  # Batches that the strategy has been told

    @with_float64
    def next_batch(self, ledger: Ledger) -> Batch | None:
        """What to run next, once nothing is pending; None when the study has ended."""
        if self.final:
            return None
        try:
            batch = self._retries(ledger) or self._proposal(ledger)
        except BaseException:
            self.restart()  # An interrupted generator cannot go on, but can be replayed.
            raise
        self.has_proposed |= batch is not None
        return batch

    @with_float64
    def catch_up(self, ledger: Ledger) -> None:
        """Replay the finished batches, to have the best answer so far while runs are pending."""
        if self._steps is None and not self.final:
            last = max(i for i, batch in enumerate(ledger.batches) if batch.kind == "proposal")
            self._proposal(ledger, stop_at=last)

    def _retries(self, ledger: Ledger) -> Batch | None:
        if not any(batch.kind == "proposal" for batch in ledger.batches):
            return None
        room = self.budget - ledger.calls()
        runs = ledger.worth_retrying(self.retries)
        if not ledger.has_success():
            # A fault in the set-up fails everywhere, so a few retries are enough to tell.
            runs = runs[:3] if self.has_proposed else ledger.latest()  # Resumed, perhaps mended
            if room < 1 or not len(runs):
                causes = ledger.column("causes")
                raise SimulatorError(
                    f"all {len(causes)} simulations failed. The last: {causes[-1]}"
                )
        runs = runs[: int(max(0, min(room, len(runs))))]
        if not len(runs):
            return None
        points, originals = ledger.column("points"), ledger.column("originals")
        return ledger.new_batch("retry", self.budget, points[runs], originals[runs])

    def _proposal(self, ledger: Ledger, stop_at: int | None = None) -> Batch | None:
        batches = ledger.batches
        while True:
            known = self._digested
            while known < len(batches) and batches[known].kind != "proposal":
                known += 1
            replaying = known < len(batches)
            data = ledger.observations(known, batches[known].budget if replaying else self.budget)
            try:
                step = self._advance(data)
            except StopIteration as stop:
                self._finish(ledger.calls(known), stop.value)
                return None
            if step.report:
                self._remember(ledger.calls(known), step.report)
            points = step.points[: int(max(0, min(data.remaining, len(step.points))))]
            self._digested = known + bool(len(points))
            if len(points) and known == stop_at:
                return None
            if len(points) and not replaying:
                return ledger.new_batch("proposal", self.budget, points)
            if not len(points) and data.remaining < 1:
                if step.report:
                    self._finish(self.history.pop()[0], self._out_of_budget(step.report))
                    return None
                if data.failed.all():
                    raise ValueError(
                        f"a budget of {self.budget:g} leaves no simulation to learn from"
                    )

    def _advance(self, data: Observations) -> Step:
        if self._steps is not None:
            return self._steps.send(data)
        self._steps = self.strategy._steps(self.task, data, np.random.default_rng(self.task.seed))
        return next(self._steps)

    def _out_of_budget(self, report: Report) -> Report:
        message = joined(f"the budget of {self.budget:g} calls ran out", report.message)
        return replace(report, success=False, message=message)

    def _finish(self, calls: int, report: Report) -> None:
        self.final = report
        self._remember(calls, report)

    def _remember(self, calls: int, report: Report) -> None:
        if self.history:  # Only the last surrogate is needed, and each holds an n × n factor.
            before, old = self.history[-1]
            self.history[-1] = before, replace(old, surrogate=None, sensitivity=dict)
        self.history.append((calls, report))
