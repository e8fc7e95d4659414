"""`Propagation` learns the distribution of each response at one design."""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from jkrig.estimation.model_error import posterior_at
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.trends import TrendChoice
from jkrig.learning.acquisition import Rule
from jkrig.learning.assessment import Assessment, Evidence, ResponseModel
from jkrig.learning.checks.probes import Claim
from jkrig.learning.checks.record import Refutation
from jkrig.learning.corrected_loop import CorrectedLoop
from jkrig.learning.levels import Allowance, Runs
from jkrig.learning.loop import State
from jkrig.learning.method import Step, method_of
from jkrig.learning.refinement import refinement
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import Streak
from jkrig.learning.tuning import TUNING
from jkrig.numerics.precision import ROUNDING
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import TOLERATED_CRASHES, Answer, crash_share
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.problem.arrays import alike, with_arrays_alike
from jkrig.problem.simulations import Simulations, is_derivative
from jkrig.problem.task import Task
from jkrig.questions.spread.curves import Curves
from jkrig.questions.spread.statistics import (
    STATISTICS,
    all_accurate,
    bounds_of,
    far_share,
    for_responses,
    within_bounds,
)
from jkrig.surrogate.surrogate import Surrogate
from jkrig.surrogate.updating import Fitter

# Smaller values come only from the floor that keeps a constant's deviation differentiable.
_UNDERFLOW = 1e-99


@dataclass(frozen=True, kw_only=True)
class Propagation(Strategy):
    """Simulates where that most reduces the errors of means, deviations and the 1 % tails.

    Args:
        tolerance: It stops when the standard errors of each response's mean and deviation are
            below this share of that deviation, and those of its 1 % and 99 % quantiles below three
            times as much. For an array they are those of each entry's mean and deviation, as a
            share of its greatest deviation.
        initial: The first batch; by default 4 for each random input, and at least 12.
        batch: Later batches; by default a quarter of the points so far.
        kernel: As in `fit`. "auto" also tries "additive".
        limit: The most calls when there is no budget; by default 100 + 30 for each random input.
        trend: As in `fit`, but for "dynamic". A function reads a row of the problem's `inputs`.
        acquisition: A `jkrig.Acquisition`, or a function like one, that chooses the runs.
        asynchronous: Propose a point whenever a worker is free, and keep `batch` runs out; by
            default one for each worker. The result then depends on the order in which runs finish.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"y": p["a"] ** 2}, uncertain={"a": dist.Normal()})
        >>> strategy = jkrig.strategies.Propagation(tolerance=0.01)
        >>> round(jkrig.propagate(problem, strategy=strategy).mean["y"], 2)
        1.0

    Source:
        Oakley and O'Hagan (2002), "Bayesian Inference for the Uncertainty Distribution of Computer
        Model Outputs".
    """

    tolerance: float = 0.002
    initial: int | None = None
    batch: int | None = None
    kernel: str | Kernel = "auto"
    limit: int | None = None
    asynchronous: bool = False
    acquisition: Rule | None = None
    trend: TrendChoice = "auto"

    def __post_init__(self) -> None:
        self._require(positive="tolerance initial batch limit")


class _Memory(NamedTuple):
    numbers: tuple[str, ...] = ()  # These responses are one number each.
    arrays: tuple[str, ...] = ()
    densities: Densities = ()
    curves: Curves = Curves()


class _Spread(Assessment[_Memory]):
    """A `_Spread` estimates every statistic, and compares its error with what is allowed."""

    reason = "the errors are within the tolerance"

    def __init__(self, evidence: Evidence, settings: Propagation, rng: Rng) -> None:
        super().__init__(evidence)
        task, data, memory = self.task, evidence.data, self.memory
        answer, self.allowed = Answer(task.start, np.empty(0), np.empty(0)), np.empty(0)
        if memory.numbers:
            answer = self._of_numbers(settings.tolerance, rng)
        curves = memory.curves.judged(task, data)
        curves = curves.updated(task, memory.arrays, evidence.fitted, settings.kernel, rng)
        self.needs = answer.errors / self.allowed
        needs = curves.needs(settings.tolerance) | dict(
            zip(map(str, task.objectives), self.needs, strict=True)
        )
        self.worst = max(needs, key=needs.__getitem__)
        self.passes = all(need <= 1 for need in needs.values()) and not curves.contradicted
        surrogate = answer.surrogate or curves.bands[memory.arrays[0]].curve.surrogate
        note = "" if self.passes else f"the least certain is {self.worst}"
        fault = self._crash_note(surrogate)
        self.answer = replace(
            answer, bands=curves.bands, message=note, fault=fault, checks=curves.checks
        )
        self.memory = memory._replace(densities=answer.densities, curves=curves)

    def _of_numbers(self, tolerance: float, rng: Rng) -> Answer:
        task, surrogate, unit = (
            self.task,
            self.evidence.surrogate,
            self.space.to_unit(self.task.start),
        )
        # The statistics are those of the runs with a result.
        plain = replace(surrogate, crashes=None)
        subproblem = Subproblem.of(task, plain, self.evidence.fitted, self.memory.densities)
        self.subproblem = subproblem = subproblem.adapted(unit, rng)
        # Each score holds its samples, and so only one exists at a time.
        scores = (own.score(unit, TUNING.spread_samples, rng) for own in subproblem.criteria)
        self.posteriors = posteriors = [posterior_at(score, unit, rng) for score in scores]
        values = np.array([posterior.estimates[0].value for posterior in posteriors])
        pairs = zip(subproblem.criteria, posteriors, strict=True)
        units = [1 / own.scale.slope(posterior.estimates[0]) for own, posterior in pairs]
        errors, noise = np.transpose([(p.deviations[0], p.noise) for p in posteriors]) * units

        mean, deviation, *_ = values.reshape(-1, len(STATISTICS)).T
        size = np.maximum(deviation, TUNING.noise_as_spread * noise[:: len(STATISTICS)])
        # A response that never moves has no scale, and nothing to learn.
        good = self.evidence.data.succeeded
        size[[not np.ptp(good.responses[name]) for name in task.responses]] = np.inf
        by_statistic = [1, 1, *[TUNING.tail_tolerances] * 2]
        self.allowed = np.outer(tolerance * size + ROUNDING * np.abs(mean), by_statistic).ravel()
        return Answer(task.start, values, errors, surrogate, subproblem.densities)

    def _crash_note(self, surrogate: Surrogate) -> str:
        share = crash_share(surrogate, self.space, self.task.start)
        note = f"the simulator gives no result with a probability of {share:.2g}"
        return f"{note}, and the statistics extrapolate there" * (share > TOLERATED_CRASHES)

    def claims(self) -> list[Claim]:
        if not self.memory.numbers:
            return []
        answer, evidence = cast(Answer, self.answer), self.evidence
        subproblem = Subproblem.of(self.task, evidence.surrogate, evidence.fitted, answer.densities)
        return [Claim(subproblem, self.task.start, answer.values)]

    def probing(self, checks: Refutation, rng: Rng) -> tuple[Refutation, np.ndarray]:
        checks, points = super().probing(checks, rng)
        curves, more = self.memory.curves.probing(self.task, self.evidence.data, rng)
        self.memory = self.memory._replace(curves=curves)
        return checks, np.vstack([points, more])

    def final(self, rng: Rng) -> Answer:
        """Estimate on many more samples, and report a tail too heavy even for those.

        More runs would not mend such a tail.
        """
        answer, allowed = cast(Answer, self.answer), self.allowed
        if not self.memory.numbers:
            return answer
        x, criteria = answer.x, self.subproblem.criteria
        values, sampling = all_accurate(criteria, x, allowed, rng)
        heavy = sampling > allowed
        for place in range(1, len(criteria), len(STATISTICS)):
            heavy[place] |= far_share(criteria[place], x, rng) * values[place] / 2 > allowed[place]
        notes = [
            f"a heavy tail decides {criteria[place].quantity}, which may not even exist"
            for place in np.flatnonzero(heavy)[-1:]
        ]
        errors = np.hypot(answer.errors, sampling)
        values = within_bounds(values, errors, bounds_of(self.evidence.data, self.memory.numbers))
        exact = np.where(np.abs(values) < _UNDERFLOW, 0.0, values)
        fault = "; ".join(filter(None, [answer.fault, *notes]))
        return replace(answer, values=exact, errors=errors, fault=fault)

    def batch_size(self, settled: Streak) -> int:
        return max(2, self.evidence.fitted.worth() // (10 if settled.passes else 4))

    def next_runs(
        self, rule: Rule | None, allowance: Allowance, data: Simulations, rng: Rng
    ) -> Runs:
        curves = self.memory.curves
        if rule and curves.bands:
            rule = curves.offered_to(rule, self.evidence.surrogate)
        if self.worst in self.memory.arrays:
            count = int(np.ceil(allowance.cost))
            return (curves.refinement(self.task, self.worst, rule, count, data, rng),)
        needs = zip(
            self.posteriors, self.needs.clip(0.01, TUNING.greatest_need)[:, None], strict=True
        )
        subproblem = replace(self.subproblem, surrogate=self.evidence.surrogate)
        unit = self.space.to_unit(self.task.start)
        return refinement(subproblem, unit[None], needs, rule, data, allowance, rng)


@method_of.register(Propagation)
class PropagationMethod(CorrectedLoop[Propagation]):
    solves = ("propagate",)

    def __init__(self, settings: Propagation, task: Task) -> None:
        super().__init__(settings, task)
        inputs = len(self.space.uncertain)
        self.usual_start, self.usual_limit = max(12, 4 * inputs), 100 + 30 * inputs

    def first_memory(self, data: Simulations) -> _Memory:
        return _Memory()

    def task_for(self, memory: _Memory) -> Task:
        return for_responses(self.task, memory.numbers)

    def model(self, task: Task) -> ResponseModel:
        kernel = self.settings.kernel
        rival = "additive" if kernel == "auto" else None
        return Fitter(task, kernel, self.trend("linear"), modes=True, rival=rival)

    def assess(self, evidence: Evidence, rng: Rng) -> Assessment:
        return _Spread(evidence, self.settings, rng)

    def step(self, state: State, data: Simulations, rng: Rng) -> Step[State]:
        """Begin anew whenever the runs show other responses, and then step as any loop does."""
        numbers, arrays = map(tuple, self._responses(data))
        if state.memory[:2] != (numbers, arrays):
            state = State(_Memory(numbers, arrays), state.settled.after(False))
        return super().step(state, with_arrays_alike(data, arrays), rng)

    def _responses(self, data: Simulations) -> tuple[list[str], list[str]]:
        """List the numbers and the arrays that were asked for, or else all that every run gave."""
        good = data.succeeded
        every = [name for name, y in good.responses.items() if np.isfinite(y).all()]
        every += [name for name, column in good.arrays.items() if alike(column).all()]
        if not (names := self.task.responses or [n for n in every if not is_derivative(n)]):
            raise ValueError("no response was given by every run; name some as `responses`")
        arrays = [name for name in names if name in good.arrays and alike(good.arrays[name]).any()]
        return [name for name in names if name not in arrays], arrays
