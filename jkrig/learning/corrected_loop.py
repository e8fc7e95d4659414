"""A study may end with random runs at its answer's design, which correct the surrogate's values.

The user may ask for them. Otherwise a study falls back on them when it nears its end without
success, and its surrogate has kept being contradicted.
"""

from dataclasses import replace

import numpy as np

from jkrig.learning.checks.correction import Correction
from jkrig.learning.loop import Loop, State
from jkrig.learning.method import Settings, Step
from jkrig.learning.stopping import stopped
from jkrig.learning.tuning import TUNING
from jkrig.numerics.types import Rng
from jkrig.problem.simulations import Simulations


class CorrectedLoop(Loop[Settings]):
    """A `CorrectedLoop` runs the loop on the budget less the correction's share, and then that."""

    def step(self, state: State, data: Simulations, rng: Rng) -> Step[State]:
        asked = self._setting("check") or 0
        wanted, room = self._shares(state, data)
        if (last := state.correction) and len(data.running):
            return Step(state)
        goal = self._setting("tolerance"), asked
        # A larger budget or another setting lets the search go on after its correction.
        has_ended = last and (last.answer.success or room < 1 or self.limit_reached(data))
        is_due = last and has_ended and last.goal == goal
        if last and is_due and (answer := last.applied(self.task_for(state.memory), data, rng)):
            return Step.last(state, answer)
        step = self._watched(super().step(state, replace(data, remaining=room), rng), data)
        if not wanted:
            return step
        if not step.answer or not step.final and room >= 1:
            return step._replace(points=step.points[: int(min(max(room, 0), len(step.points)))])
        if step.answer.success and not asked:
            return step
        spent = "the budget, less the check's share, ran out" if asked else _CONTRADICTED
        final = step.answer if step.final else stopped(step.answer, spent)
        if len(data.running):
            return Step.last(step.state, final)
        task = self.task_for(step.state.memory)
        if not (correction := Correction.of(task, final, data, wanted, goal, rng)):
            note = "; the budget left no calls for the check"
            return Step.last(step.state, replace(final, message=final.message + note))
        state = step.state._replace(correction=correction._replace(is_fallback=not asked))
        return Step(state, correction.request.points, final, sampled=True)

    def _shares(self, state: State, data: Simulations) -> tuple[int, float]:
        """Give the number of runs that are kept for the correction, and those left to the loop."""
        if wanted := self._setting("check"):  # The correction must not starve the search.
            return wanted, data.remaining - min(wanted, (data.spent + data.remaining) // 2)
        left = data.remaining if np.isfinite(data.remaining) else self.call_limit - data.spent
        wanted = int(TUNING.fallback_share * (data.spent + left))
        is_too_late = min(wanted, left) < TUNING.least_corrections
        # An answer that has passed its test needs the runs for its checks.
        if is_too_late or state.settled.passes or not state.drift.persists(len(data)):
            return 0, data.remaining
        return int(min(wanted, left)), max(left - wanted, 0)

    def _watched(self, step: Step[State], data: Simulations) -> Step[State]:
        answer, task = step.answer, self.task_for(step.state.memory)
        # With noise, the surrogate is itself an average of the runs.
        is_exempt = task.problem.noise or not self.space.uncertain
        if is_exempt or step.final or not (answer and answer.surrogate):
            return step
        drift = step.state.drift.after(task, answer, data)
        return step._replace(state=step.state._replace(drift=drift))


_CONTRADICTED = "not converged, since the runs keep contradicting the surrogate"
