"""The stepper steps a method on the ledger's results, and books what the method asks for."""

import warnings
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from jkrig.common.errors import SimulatorError
from jkrig.learning.doubts import with_doubts
from jkrig.learning.method import Method, Step
from jkrig.learning.noise_checks import undeclared_noise, vetted
from jkrig.learning.stopping import stopped
from jkrig.numerics.code_cache import keep_compiled_code
from jkrig.numerics.precision import with_float64
from jkrig.numerics.threads import blas_threads_for
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import admitted, are_new, leaves_room
from jkrig.optimize.answer import Answer
from jkrig.problem.arrays import with_readings
from jkrig.problem.simulations import NO_POINTS, Simulations
from jkrig.running.question import Question
from jkrig.running.retries import control_run, outage, worth_retrying
from jkrig.storage.ledger import MISSHAPEN, OK, Batch, Ledger, with_levels
from jkrig.surrogate.plateaus import for_results

# A fault in the set-up fails everywhere, so this many retries are enough to tell.
_SET_UP_RETRIES = 3
_LEAST_RESULTS = 3  # A fit needs this many results while more are on their way.
_REFUSALS = 8  # So many steps without a new point let any test of convergence pass.
# With fewer runs than these, in all and for each input, any response may look noisy.
_FIRST_LOOK, _ROWS_BY_INPUT = 100, 20


@dataclass(frozen=True)
class Position:
    """A `Position` is where a search stands. With the ledger, it is all that resuming needs."""

    state: object = None
    # These are the runs that the method has seen.
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    answer: Answer | None = None
    answered_at: int = 0  # This is the number of calls at the time of the answer.
    ended: bool = False
    # These points are proposed until the ledger has more than `booked` runs. So a kill between
    # storing the position and storing the batch changes nothing.
    points: np.ndarray = field(default_factory=lambda: NO_POINTS)
    booked: int = 0
    # The budget cut these off. A larger one runs them first, as if the study had never stopped.
    owed: np.ndarray = field(default_factory=lambda: NO_POINTS)
    # The position was reached with these settings, this budget and runs of this digest.
    search: dict[str, str] = field(default_factory=dict)
    budget: float = np.inf
    digest: str = ""


class Stepper:
    def __init__(self, method: Method, budget: float, retries: int) -> None:
        self.method, self.budget, self.retries = method, budget, retries
        self.position = Position()
        self.ahead = 0  # This many spare points are kept for the workers that finish during a step.
        self.sources: list[str] = []  # These say where the runs of `data` came from.
        self.options: dict[str, object] = {}  # A what-if runs its simulations as these say.
        self._stated, self._has_proposed = method.task, False
        self._next_look: float = _FIRST_LOOK
        keep_compiled_code()

    @property
    def question(self) -> Question:
        return cast(Question, self.method.task)

    def learn_readings(self, ledger: Ledger) -> None:
        """Give the method a task whose measures read single numbers, as far as the runs show.

        They tell which responses are arrays, and which rest on an event's threshold.
        """
        if shapes := ledger.shapes():
            self._stated.require_shapes(shapes)
            runs = ledger.simulations(ledger.finished(), 0)
            task = with_float64(for_results)(self._stated, self.method.task, shapes, runs)
            if task is not self.method.task:
                self.method = type(self.method)(self.method.settings, task)

    def _digest(self, ledger: Ledger, rows: np.ndarray) -> str:
        """Give a digest of all that a state has learnt from these runs."""
        task = self.method.task
        read = [(own.name, [task.shapes[name] for name in own.responses]) for own in task.readings]
        return ledger.digest(rows) + repr(read)

    def _is_overturned(self, ledger: Ledger) -> bool:
        """Tell whether a run that the method saw has since passed a retry, or counts as failed."""
        rows = self.position.rows
        return bool(len(rows)) and self.position.digest != self._digest(ledger, rows)

    def resume(self, stored: Position | None, ledger: Ledger) -> None:
        """Resume from a stored position if it fits, and else from the simulations alone."""
        self.position = Position()
        if stored is None or not np.isin(stored.rows, ledger.finished()).all():
            return
        changed = {name for name, _ in stored.search.items() ^ self.method.search.items()}
        fits = stored.digest == self._digest(ledger, stored.rows)
        if fits and changed <= set(self.method.adjustable):
            converged = stored.answer is not None and stored.answer.success
            stands = not changed and (converged or stored.budget == self.budget)
            self.position = replace(stored, ended=stored.ended and stands)

    def has_ended(self, ledger: Ledger) -> bool:
        idle = not len(ledger.running(self.budget)) and not len(self._unseen(ledger))
        return self.position.ended and idle and not self._is_overturned(ledger)

    def next_batch(self, ledger: Ledger) -> Batch | None:
        """Give the proposals or the retries that can be booked without a step, if any."""
        position, running = self.position, len(ledger.running(self.budget))
        count = ledger.affordable(position.points, self.budget)
        if len(ledger) == position.booked and count:
            batch = ledger.new_batch("proposal", self.budget, position.points[:count])
        elif running and not (self.method.asynchronous and ledger.successes()):
            return None
        elif len(runs := self._failures(ledger)):
            originals = ledger.column("originals")[runs]
            batch = ledger.new_batch("retry", self.budget, ledger.orders(runs), originals)
        else:
            return None
        self._has_proposed = True
        return batch

    def _failures(self, ledger: Ledger) -> np.ndarray:
        levels = range(len(ledger.costs))
        runs = np.array(
            [r for own in levels for r in worth_retrying(ledger, self.retries, own)], int
        )
        if hopeless := ledger.calls() and not ledger.successes():
            # A resumed study may have been mended, and tries all its points again.
            every = ledger.latest(ledger.finished())
            runs = runs[:_SET_UP_RETRIES] if self._has_proposed else every
            runs = runs[(ledger.column("status") != OK)[runs] & ledger.column("were_asked")[runs]]
        elif not len(runs) and not len(ledger.pending()):
            runs = control_run(ledger, again=not self._has_proposed)
        runs = runs[: ledger.affordable(ledger.orders(runs), self.budget)]
        if hopeless and not len(runs):
            causes = [c for c in ledger.column("causes")[ledger.column("levels") == 0] if c]
            kind = "full " * (len(ledger.costs) > 1)
            raise SimulatorError(
                f"all {len(causes)} {kind}simulations failed. The last: {causes[-1]}"
            )
        return runs

    def _unseen(self, ledger: Ledger) -> np.ndarray:
        return np.setdiff1d(ledger.finished(), self.position.rows)

    def _arrived(self, ledger: Ledger) -> np.ndarray:
        """Give the new results. While a retry is pending, failures wait: they may be transient."""
        unseen, running = self._unseen(ledger), ledger.running(self.budget)
        if np.all(ledger.column("originals")[running] == running):
            return unseen
        return unseen[ledger.column("status")[ledger.latest(unseen)] == OK]

    def is_due(self, ledger: Ledger) -> bool:
        """Tell whether to step: once all runs are in or, if asynchronous, once a worker is free."""
        if not (running := len(ledger.running(self.budget))):
            return not (self.has_ended(ledger) or outage(ledger))
        if not self.method.asynchronous or ledger.room(self.budget) < 1:
            return False
        free = running < (self.method.workers or np.inf) + self.ahead
        enough = ledger.successes() >= _LEAST_RESULTS
        return bool(free and enough and len(self._arrived(ledger)))

    @with_float64
    def stepped(self, ledger: Ledger, budget: float) -> Position:
        """Step until the method ends, waits, or asks for runs that the `budget` allows."""
        self.learn_readings(ledger)
        _require_one_grid(ledger)
        if self._is_overturned(ledger):  # The search starts anew, from all the runs.
            self.position = Position(answer=self.position.answer, answered_at=ledger.calls())
        old, task, arrived = self.position, self.method.task, self._arrived(ledger)
        rows = np.append(old.rows, arrived)
        data = with_readings(task, ledger.simulations(rows, budget))
        if out := data.out:
            data = replace(data, progress=len(arrived) / (len(arrived) + out), ahead=self.ahead)
        new = replace(old, rows=rows, booked=len(ledger), digest=self._digest(ledger, rows))
        new = replace(new, search=self.method.search, budget=budget)
        if count := ledger.affordable(old.owed, budget):
            return replace(new, points=old.owed[:count], owed=old.owed[count:], ended=False)
        refusals = 0  # This counts the steps in a row that asked only for what has been simulated.
        while True:
            if starts := new.state is None:
                step = self._start(data, rng := np.random.default_rng(task.seed))
            else:
                rng = np.random.default_rng([task.seed, data.total, refusals])
                with blas_threads_for(data.total):
                    step = self.method.step(new.state, data, rng)
            asked = self._orders(step, data, rng)
            refusals += len(asked) == 0 and any(map(len, (step.points, *step.cheaper)))
            points, owed = np.split(asked, [ledger.affordable(asked, budget)])
            if refusals > _REFUSALS and (latest := step.answer or new.answer):
                step = Step.last(step.state, stopped(latest, "it asks only for runs that it has"))
            if not step.final and data.remaining < 1:
                if step.answer:
                    unit = "full runs" if data.cheaper else "calls"
                    reason = f"the budget of {budget:g} {unit} ran out"
                    step = Step.last(step.state, stopped(step.answer, reason))
                elif data.failed.all():
                    raise ValueError(f"a budget of {budget:g} leaves no simulation to learn from")
            if step.final and step.answer and not out:
                step = step._replace(
                    answer=with_doubts(
                        self.question.completed(step.answer), vetted(task, step.answer, data), data
                    )
                )
            elif step.answer:
                self._warn_of_noise(step.answer, data)
            if step.answer:
                new = replace(new, answer=step.answer, answered_at=ledger.calls())
            # The earlier state is kept, so a resumed study goes on as if it had never stopped.
            if step.final:
                return replace(new, points=NO_POINTS, ended=not out)
            new = replace(new, state=step.state, points=points, owed=owed, ended=False)
            if len(points) or (out and not starts):
                return new

    def _orders(self, step: Step, data: Simulations, rng: Rng) -> np.ndarray:
        """Give a step's allowed and new points, with the full runs first as they take longest."""
        task, parts = self.method.task, []
        for points, done in zip((step.points, *step.cheaper), data.levels, strict=False):
            if len(points) and np.shape(points)[1:] != data.points.shape[1:]:
                raise ValueError(
                    f"{type(self.method).__name__} asked for points of shape {np.shape(points)}, "
                    f"but each needs a row of {list(task.space.names)}"
                )
            points = admitted(task, points, rng).reshape(-1, data.points.shape[1])
            parts.append(points if step.sampled else points[are_new(task, points, done)])
        return with_levels(
            np.vstack(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
        )

    def _warn_of_noise(self, answer: Answer, data: Simulations) -> None:
        """Warn once of undeclared noise, and early, since such a study does not converge."""
        task = self.method.task
        if len(data) >= max(self._next_look, _ROWS_BY_INPUT * len(task.space.inputs)):
            note = undeclared_noise(task, answer, data)
            self._next_look = np.inf if note else 2 * len(data)
            if note:
                warnings.warn(note, stacklevel=1)

    def _start(self, data: Simulations, rng: Rng) -> Step:
        if leaves_room(self.method.task):
            return self.method.start(data, rng)
        return Step.last(
            None, stopped(self.question.unanswered(), "no design keeps the known constraints")
        )


def _require_one_grid(ledger: Ledger) -> None:
    """Raise if most runs differ from each other in shape, which is a fault of the set-up."""
    runs = ledger.latest(ledger.finished())
    runs = runs[ledger.column("levels")[runs] == 0]
    odd = runs[ledger.column("status")[runs] == MISSHAPEN]
    if len(odd) > 2 * max(ledger.successes(), _LEAST_RESULTS):
        raise SimulatorError(
            f"in {len(odd)} of {len(runs)} runs {ledger.column('causes')[odd[-1]]}. Put all runs "
            "on one grid, or raise an exception for one that ends early, and begin a new study"
        )
