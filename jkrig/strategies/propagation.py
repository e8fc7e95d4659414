"""The distribution of each response at one design."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jkrig.estimation.model_error import ScorePosterior, posterior_at
from jkrig.kriging.kernels import Kernel
from jkrig.numerics.precision import ROUNDING
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer, Checks
from jkrig.optimize.curves import Curves
from jkrig.optimize.levels import completion, first_runs, joined
from jkrig.optimize.refinement import refinement
from jkrig.optimize.refutation.probes import Claim
from jkrig.optimize.refutation.record import Refutation
from jkrig.optimize.statistics import STATISTICS, all_accurate, far_share, for_responses
from jkrig.optimize.stopping import Streak, at_call_limit, converged
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.problem.arrays import alike, with_arrays_alike
from jkrig.problem.simulations import Simulations, is_derivative
from jkrig.problem.task import Task
from jkrig.sampling.densities import normal_points
from jkrig.strategies.method import EVERYTHING, STEERING, Method, Step, method_of
from jkrig.strategies.settings import Strategy
from jkrig.surrogate.surrogate import Surrogate, predicted
from jkrig.surrogate.updating import Fitter, WarmStart

_SAMPLES = 1024
# The errors that are allowed, in tolerances, for each of `STATISTICS`. Tails are harder.
_ALLOWED = np.array([1.0, 1.0, 3.0, 3.0])
# Noise counts as a deviation this many times its own, or averaging it would take 250,000 runs.
_NOISE = 40
_UNDERFLOW = 1e-99  # What keeps a constant's deviation differentiable
_GREATEST_NEED = 3  # So that no statistic starves the others
_CRASHES = 1e-3  # With a greater probability of no result, the 1 % tails are not known.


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

    def __post_init__(self) -> None:
        self._require(positive="tolerance initial batch limit")


class _State(NamedTuple):
    responses: tuple[str, ...] = ()
    warm: WarmStart | None = None
    densities: Densities = ()
    settled: Streak = Streak(2)
    refutation: Refutation = Refutation()
    curves: Curves = Curves()


class _Numbers(NamedTuple):
    """What a step knows of the responses that are one number."""

    surrogate: Surrogate
    subproblem: Subproblem  # Without crashes: the statistics are those of the runs with a result.
    posteriors: list[ScorePosterior]
    answer: Answer
    allowed: np.ndarray

    @property
    def needs(self) -> np.ndarray:
        return self.answer.errors / self.allowed


@method_of.register(Propagation)
class PropagationMethod(Method[Propagation, _State]):
    solves = ("propagate",)
    supports = EVERYTHING
    adjustable = (*STEERING, "limit", "tolerance")

    def start(self, data: Simulations, rng: Rng) -> Step[_State]:
        return Step.of(_State(), first_runs(self.task, self._first, data, rng))

    @property
    def _first(self) -> int:
        return self.settings.initial or self.first_batch(max(12, 4 * len(self.space.uncertain)))

    def step(self, state: _State, data: Simulations, rng: Rng) -> Step[_State]:
        settings, (names, arrays) = self.settings, self._responses(data)
        if state.responses != (*names, *arrays):
            state = _State((*names, *arrays))
        task, data = for_responses(self.task, names), with_arrays_alike(data, arrays)
        state = state._replace(refutation=state.refutation.judged(task, data))
        fitted, numbers = state.refutation.fitted(data), None
        if names:
            rival = "additive" if settings.kernel == "auto" else None
            fitter = Fitter(task, settings.kernel, rival=rival)
            surrogate, warm = fitter.fit(fitted, state.warm, rng)
            state = state._replace(warm=warm)
            if rest := completion(task, self._first, surrogate, data, rng):
                return Step.of(state, rest)
            numbers = self._numbers(task, surrogate, state, data, rng)
            state = state._replace(densities=numbers.subproblem.densities)
        curves = state.curves.judged(task, data).updated(task, arrays, fitted, settings.kernel, rng)
        needs = curves.needs(settings.tolerance, _NOISE)
        needs |= zip(map(str, task.objectives), numbers.needs if numbers else (), strict=True)

        refutation, worst = state.refutation, max(needs, key=needs.__getitem__)
        contradicted = refutation.contradicted or curves.contradicted
        settled = state.settled.after(
            all(need <= 1 for need in needs.values()) and not contradicted
        )
        points = data.points[:0]
        if settled.passes and numbers:
            checked = Subproblem.of(task, numbers.surrogate, fitted, state.densities)
            claim = Claim(checked, task.start, numbers.answer.values)
            refutation, points = refutation.probing([claim], data, rng)
        if settled.passes:
            curves, more = curves.probing(task, data, rng)
            points = np.vstack([points, more])
        state = state._replace(settled=settled, refutation=refutation, curves=curves)
        done = settled.complete and not len(points) and not curves.probes
        note = "" if settled.passes else f"the least certain is {worst}"
        answer = numbers.answer if numbers else Answer(task.start, np.empty(0), np.empty(0))
        any_surrogate = answer.surrogate or curves.bands[arrays[0]].curve.surrogate
        answer = replace(
            answer, bands=curves.bands, message=note, fault=self._crash_note(any_surrogate, rng)
        )
        limit = self.call_limit(settings.limit, 100 + 30 * len(self.space.uncertain))
        if numbers and (done or data.remaining < 1 or at_call_limit(answer, data, limit)):
            answer = self._final(answer, numbers.subproblem, numbers.allowed, rng)
        answer = refutation.reported(self.task, answer, data, {})
        answer = replace(answer, checks=Checks(*np.add(answer.checks, curves.checks).tolist()))
        if done:
            return Step.last(state, converged(answer, "the errors are within the tolerance"))
        if final := at_call_limit(answer, data, limit):
            return Step.last(state, final)
        size = data.vacancies(
            settings.batch or max(2, fitted.worth() // (10 if settled.passes else 4))
        )
        count = 0 if settled.passes and len(data.running) else max(size - len(points), 0)
        count = data.affordable(count)
        if worst in arrays or not numbers:
            more = curves.refinement(task, worst, count, fitted, rng)
            return Step(state, np.vstack([points, more]), answer)
        unit, allowance = self.space.to_unit(task.start), self.allowance(count, data, settled)
        shares = numbers.needs.clip(0.01, _GREATEST_NEED)[:, None]
        priorities = zip(numbers.posteriors, shares, strict=True)
        subproblem = replace(numbers.subproblem, surrogate=numbers.surrogate)
        runs = refinement(subproblem, unit[None], priorities, fitted, allowance, rng)
        return Step.of(state, joined(points, runs), answer)

    def _numbers(
        self, task: Task, surrogate: Surrogate, state: _State, data: Simulations, rng: Rng
    ) -> _Numbers:
        unit, fitted = self.space.to_unit(task.start), state.refutation.fitted(data)
        subproblem = Subproblem.of(task, replace(surrogate, crashes=None), fitted, state.densities)
        subproblem = subproblem.adapted(unit, rng)
        # Each score holds its samples, and so only one exists at a time.
        criteria = subproblem.criteria
        posteriors = [posterior_at(own.score(unit, _SAMPLES, rng), unit, rng) for own in criteria]
        values = np.array([posterior.estimates[0].value for posterior in posteriors])
        pairs = zip(criteria, posteriors, strict=True)
        units = [1 / own.scale.slope(posterior.estimates[0]) for own, posterior in pairs]
        errors, noise = np.transpose([(p.deviations[0], p.noise) for p in posteriors]) * units
        answer = Answer(task.start, values, errors, surrogate, subproblem.densities)
        allowed = self._allowed(task, data, values, noise)
        return _Numbers(surrogate, subproblem, posteriors, answer, allowed)

    def _final(
        self, answer: Answer, subproblem: Subproblem, allowed: np.ndarray, rng: Rng
    ) -> Answer:
        """On many more samples. More runs would not mend a tail that even those cannot hold."""
        x, criteria = answer.x, subproblem.criteria
        values, sampling = all_accurate(criteria, x, rng)
        heavy = sampling > allowed
        for place in range(1, len(criteria), len(STATISTICS)):
            heavy[place] |= far_share(criteria[place], x, rng) * values[place] / 2 > allowed[place]
        notes = [
            f"a heavy tail decides {criteria[place].quantity}, which may not even exist"
            for place in np.flatnonzero(heavy)[-1:]
        ]
        exact = np.where(np.abs(values) < _UNDERFLOW, 0.0, values)
        fault = "; ".join(filter(None, [answer.fault, *notes]))
        return replace(answer, values=exact, errors=np.hypot(answer.errors, sampling), fault=fault)

    def _responses(self, data: Simulations) -> tuple[list[str], list[str]]:
        """Numbers and arrays: those that were asked for, or else all that every run has given."""
        good = data.succeeded
        every = [name for name, y in good.responses.items() if np.isfinite(y).all()]
        every += [name for name, column in good.arrays.items() if alike(column).all()]
        if not (names := self.task.responses or [n for n in every if not is_derivative(n)]):
            raise ValueError("no response was given by every run; name some as `responses`")
        arrays = [name for name in names if name in good.arrays and alike(good.arrays[name]).any()]
        return [name for name in names if name not in arrays], arrays

    def _allowed(
        self, task: Task, data: Simulations, values: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        mean, deviation, *_ = values.reshape(-1, len(STATISTICS)).T
        noise = noise.reshape(-1, len(STATISTICS))[:, 0]
        unit = np.maximum(deviation, _NOISE * noise)
        # A response that never moves has no scale, and nothing to learn.
        unit[[not np.ptp(data.succeeded.responses[name]) for name in task.responses]] = np.inf
        return np.outer(self.settings.tolerance * unit + ROUNDING * np.abs(mean), _ALLOWED).ravel()

    def _crash_note(self, surrogate: Surrogate, rng: Rng) -> str:
        if surrogate.crashes is None:
            return ""
        u = normal_points(16 * _SAMPLES, len(self.space.uncertain), rng)
        X = self.space.model_inputs(self.space.points(self.task.start, u))
        share = np.mean(ndtr(predicted(surrogate, X).crash))
        note = f"the simulator gives no result with a probability of {share:.2g}"
        return f"{note}, and the statistics extrapolate there" * bool(share > _CRASHES)
