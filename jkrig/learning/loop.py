"""All default strategies are this loop: fit, assess, check, and then stop or choose more runs."""

from dataclasses import replace
from typing import ClassVar, NamedTuple, cast

import numpy as np
from jaxtyping import PyTree

from jkrig.kriging.trends import TrendChoice
from jkrig.learning.acquisition import Rule, checked, rehearse
from jkrig.learning.assessment import Assessment, Evidence, ResponseModel
from jkrig.learning.checks.correction import Correction
from jkrig.learning.checks.drift import Drift
from jkrig.learning.checks.hindsight import judged_on
from jkrig.learning.checks.record import Refutation
from jkrig.learning.checks.stencil import stencil
from jkrig.learning.levels import Allowance, Runs, completion, first_runs, joined
from jkrig.learning.method import EVERYTHING, STEERING, Method, Settings, Step
from jkrig.learning.stopping import Streak, advice_on_limit, call_limit_reached, stopped
from jkrig.learning.tuning import TUNING
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.surrogate.updating import Fitter, WarmStart, require_model


class State(NamedTuple):
    memory: PyTree  # Each question keeps what it likes here.
    settled: Streak
    warm: WarmStart | None = None
    checks: Refutation = Refutation()
    drift: Drift = Drift()
    correction: Correction | None = None


class Loop(Method[Settings, State]):
    """A strategy gives its `Loop` an `assess` and sizes, and may replace other public members."""

    supports = EVERYTHING
    adjustable: ClassVar[tuple[str, ...]] = (*STEERING, "limit", "tolerance")
    usual_start: int  # The first design has so many points, unless the user gives `initial`.
    usual_limit: float  # A study with no budget and no `limit` ends after so many calls.
    offered: ClassVar[tuple[str, ...]] = ()  # Its `Candidates` have these optional attributes.

    @property
    def confirmations(self) -> int:
        """Give the number of times in a row that an answer must pass."""
        return TUNING.confirmations

    def assess(self, evidence: Evidence, rng: Rng) -> Assessment:
        raise NotImplementedError

    def first_memory(self, data: Simulations) -> PyTree:
        return None

    def task_for(self, memory: PyTree) -> Task:
        """Give the task with what the runs have shown of it."""
        return self.task

    def model(self, task: Task) -> ResponseModel:
        return Fitter(task, self._setting("kernel"), self.trend("linear"), modes=True)

    def trend(self, usual: str) -> TrendChoice:
        return usual if (own := self._setting("trend")) in (None, "auto") else own

    def lacking(self, evidence: Evidence, rng: Rng) -> Runs | None:
        """Give the rest of the first design, if the surrogate shows that it needs more."""
        return completion(evidence.task, self.first_size, evidence.surrogate, evidence.fitted, rng)

    @property
    def rule(self) -> Rule | None:
        return checked(own) if (own := self._setting("acquisition")) is not None else None

    @property
    def workers(self) -> int | None:
        return self._setting("batch")

    def start(self, data: Simulations, rng: Rng) -> Step[State]:
        checks = Refutation(aside=self.task.withheld)
        state = State(self.first_memory(data), Streak(self.confirmations), checks=checks)
        require_model(self.task, self._setting("kernel"), self.trend("constant"))
        runs = first_runs(self.task, self.first_size, data, rng)
        if (rule := self.rule) and len(runs[0]):
            rehearse(rule, self.task, runs[0], self.offered)
        return Step.of(state, runs)

    def step(self, state: State, data: Simulations, rng: Rng) -> Step[State]:
        # The probes that have come in are judged first, since far ones that agree are not fitted.
        task = self.task_for(state.memory)
        checks = state.checks.judged(task, data)
        settled = state.settled.after(False) if checks.contradicted else state.settled
        fitted, is_first = checks.fitted(data), state.warm is None
        fit = self.model(task).fit(fitted, state.warm, rng) if task.measures else None
        surrogate, warm = cast(PyTree, fit or (None, None))
        levels, splits = (warm.levels.used, warm.splits) if warm else ((), {})
        if (spare := checks.for_modes(task, data, splits)) is not None:
            fewer = replace(state.checks, spare=spare)
            return self.step(state._replace(warm=None, checks=fewer), data, rng)
        state = state._replace(settled=settled, warm=warm, checks=checks)
        evidence = Evidence(task, data, fitted, surrogate, levels, checks, settled, state.memory)
        if surrogate and (rest := self.lacking(evidence, rng)):
            return Step.of(state, rest)

        # A new failure mode is measured by finite differences, while the last answer stands.
        first = stencil(self.space, data, splits)
        if len(first) and not is_first and data.remaining >= 1:
            return Step(state._replace(settled=settled.after(False)), first)

        assessment = self.assess(evidence, rng)
        first = np.vstack([first, assessment.urgent.reshape(-1, first.shape[1])])
        if assessment.passes is not None:
            settled = settled.after(assessment.passes and not (len(first) or checks.contradicted))
            if settled.passes:
                checks, first = assessment.probing(checks, rng)
            elif assessment.is_stalled and not (checks.rounds or len(first)) and data.remaining:
                checks, first = assessment.probing(checks, rng)
                checks = replace(checks, risks=None)  # An answer that passes is probed anew.
        state = state._replace(memory=assessment.memory, settled=settled, checks=checks)

        answer = assessment.answer
        if answer:
            is_done = settled.complete and not len(first) and not data.out
            limit = assessment.limit_reached() or self.limit_reached(data)
            is_last = is_done or limit or data.remaining < 1
            answer = checks.reported(
                task, assessment.final(rng) if is_last else answer, data, splits
            )
            if is_last and not is_done and assessment.rests_on_surrogate:
                answer = self._with_hindsight(answer, assessment, rng)
            if is_last:
                return self._last(state, assessment, answer, is_done, limit)
        runs = self._next_runs(assessment, settled, first, rng)
        return Step.of(state._replace(memory=assessment.memory), runs, answer)

    def _with_hindsight(self, answer: Answer, assessment: Assessment, rng: Rng) -> Answer:
        task, fitted = assessment.task, assessment.evidence.fitted
        half = fitted[: len(fitted) // 2]
        # The error of averaged noise is known, and a half would only add its own.
        if len(half.succeeded) < self.first_size or task.problem.noise:
            return answer
        return judged_on(half, answer, task, self.model(task), self._setting("kernel"), rng)

    def _last(
        self, state: State, assessment: Assessment, answer: Answer, is_done: bool, limit: str
    ) -> Step[State]:
        if is_done:
            return Step.last(state, assessment.concluded(answer))
        if limit:
            advice = "" if assessment.limit_reached() else advice_on_limit(self.task)
            return Step.last(state, stopped(answer, limit, advice))
        return Step(state, answer=answer)  # The study knows its budget, and says that it ran out.

    def _next_runs(
        self, assessment: Assessment, settled: Streak, first: np.ndarray, rng: Rng
    ) -> Runs:
        """Give the `first` points, and as many more as are due."""
        data, rule = assessment.evidence.fitted, self.rule
        size = data.vacancies(self.workers or assessment.batch_size(settled))
        is_tested = len(data.running) or len(first) and not self.workers
        if settled.passes and not settled.complete and (rule or assessment.needs_new_runs):
            # Another rule may miss what decides the answer, so the question's own confirms it.
            count, rule = size, None
        elif settled.complete or settled.passes and is_tested:
            count = 0  # The pending runs put the answer to its next test.
        else:
            count = max(size - len(first), 0)
        if not count:
            return (first,)
        # Only the full simulator can confirm an answer.
        allowance = Allowance.of(count, data, workers=bool(self.workers), cheap=not settled.passes)
        data = replace(data, running=np.vstack([data.awaited, first]))
        return joined(first, assessment.next_runs(rule, allowance, data, rng))

    @property
    def first_size(self) -> int:
        """Give at least the usual size, and enough to give work to all of a `batch` of workers."""
        usual, lattice = self.usual_start, self.space.lattice
        if not self.task.is_fixed:  # Each label is much like a variable of its own.
            usual += int(np.sum(lattice.counts[lattice.labelled] - 1))
        usual *= TUNING.noisy_start if self.task.problem.noise else 1
        if batch := self.workers:
            # The first step comes when a worker is free, and should know half of the usual points.
            usual = (
                max(usual, batch + usual // 2) if self.asynchronous else -(-usual // batch) * batch
            )
        return self._setting("initial") or usual

    @property
    def call_limit(self) -> float:
        factor = TUNING.noisy_limit if self.task.problem.noise else 1
        return self._setting("limit") or factor * self.usual_limit

    def limit_reached(self, data: Simulations) -> str:
        return call_limit_reached(data, self.call_limit)

    def _setting(self, name: str) -> PyTree:
        return getattr(self.settings, name, None)
