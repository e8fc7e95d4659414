"""The one loop: it steps a method on the ledger's results, and books what the method asks for."""

from dataclasses import replace

import numpy as np

from jkrig.common.errors import SimulatorError
from jkrig.numerics.compiling import release_if_crowded
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import admitted, leaves_room
from jkrig.optimize.answer import Answer, no_design
from jkrig.optimize.stopping import stopped
from jkrig.problem.simulations import Simulations
from jkrig.storage.ledger import Batch, Ledger
from jkrig.strategies.method import Method, Step

# A fault in the set-up fails everywhere, so this many retries are enough to tell.
_SET_UP_RETRIES = 3


class Loop:
    """Where the ledger already has a batch, its points stand in for the method's proposal.

    So a resumed study repeats nothing and leaves nothing out, even if another machine or another
    release chose its points, and went on where this one would have stopped.
    """

    def __init__(self, method: Method, budget: float, retries: int) -> None:
        self.method = method
        self.budget = budget
        self.retries = retries
        self.has_proposed = False
        self.restart()

    def restart(self) -> None:
        self.history: list[tuple[int, Answer]] = []
        self.ended = False
        self._last: Step | None = None
        self._digested = 0  # Batches that the method has been stepped past

    @with_float64
    def next_batch(self, ledger: Ledger) -> Batch | None:
        """What to run next, once nothing is pending; None when the study has ended."""
        if self.ended:
            return None
        try:
            batch = self._retries(ledger) or self._proposal(ledger)
        except BaseException:
            self.restart()  # The history and the state may be a step apart.
            raise
        self.has_proposed |= batch is not None
        return batch

    @with_float64
    def catch_up(self, ledger: Ledger) -> None:
        """Step past every stored proposal, with the results and the budget that it had."""
        for index, batch in list(enumerate(ledger.batches))[self._digested :]:
            if batch.kind == "proposal":
                self._advance(ledger, index, batch.budget)
            self._digested = index + 1

    def _retries(self, ledger: Ledger) -> Batch | None:
        if not any(batch.kind == "proposal" for batch in ledger.batches):
            return None
        runs = ledger.worth_retrying(self.retries)
        if not ledger.has_success():
            # A resumed study may have been mended, and tries all its points again.
            runs = runs[:_SET_UP_RETRIES] if self.has_proposed else ledger.latest()
            if not len(ledger.affordable(runs, self.budget)):
                causes = ledger.column("causes")
                raise SimulatorError(
                    f"all {len(causes)} simulations failed. The last: {causes[-1]}"
                )
        if not len(runs := ledger.affordable(runs, self.budget)):
            return None
        points, originals = ledger.column("points"), ledger.column("originals")
        return ledger.new_batch("retry", self.budget, points[runs], originals[runs])

    def _proposal(self, ledger: Ledger) -> Batch | None:
        self.catch_up(ledger)
        step = self._advance(ledger, len(ledger.batches), self.budget)
        if step.final:
            self.ended = True
            return None
        self._digested += 1
        return ledger.new_batch("proposal", self.budget, step.points)

    def _advance(self, ledger: Ledger, batches: int, budget: float) -> Step:
        """Step on the first `batches`, until the method ends or asks for what the budget allows."""
        data, task = ledger.simulations(batches, budget), self.method.task
        release_if_crowded()
        while True:
            if self._last is None or self._last.state is None:
                step = self._start(data, rng := np.random.default_rng(task.seed))
            else:
                rng = np.random.default_rng([task.seed, len(data)])
                step = self.method.step(self._last.state, data, rng)
            count = data.affordable(len(step.points))
            self._last = step = step._replace(points=admitted(task, step.points[:count], rng))
            if not step.final and data.remaining < 1:
                if step.answer:
                    reason = f"the budget of {budget:g} calls ran out"
                    step = Step.last(step.state, stopped(step.answer, reason))
                elif data.failed.all():
                    raise ValueError(f"a budget of {budget:g} leaves no simulation to learn from")
            if step.answer:
                self._remember(ledger.calls(batches), step.answer)
            if step.final or len(step.points):
                return step

    def _start(self, data: Simulations, rng: Rng) -> Step:
        if leaves_room(task := self.method.task):
            return self.method.start(data, rng)
        return Step.last(None, stopped(no_design(task), "no design keeps the known constraints"))

    def _remember(self, calls: int, answer: Answer) -> None:
        if self.history:  # Only the last surrogate is needed, and each holds an n × n factor.
            before, old = self.history[-1]
            self.history[-1] = before, replace(old, surrogate=None)
        self.history.append((calls, answer))

    @property
    def answer(self) -> Answer:
        """The latest. Until the study has ended it is no success, whatever a step has said."""
        answer = self.history[-1][1]
        return answer if self.ended else replace(answer, success=False)
