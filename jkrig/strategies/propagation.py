"""The distribution of each response at one design."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jkrig.estimation.model_error import score_posterior
from jkrig.kriging.kernels import Kernel
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.optimize.levels import completion, first_runs, joined
from jkrig.optimize.refinement import refinement
from jkrig.optimize.refutation.probes import Claim
from jkrig.optimize.refutation.record import Refutation
from jkrig.optimize.statistics import STATISTICS, all_accurate, far_share, for_responses
from jkrig.optimize.stopping import Streak, at_call_limit, converged
from jkrig.optimize.subproblem import Densities, Subproblem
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
            times as much.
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
        settings, names = self.settings, self._responses(data)
        state = state if state.responses == names else _State(names)
        task, unit = for_responses(self.task, names), self.space.to_unit(self.task.start)
        refutation = state.refutation.judged(task, data)
        fitted = refutation.fitted(data)
        rival = "additive" if settings.kernel == "auto" else None
        surrogate, warm = Fitter(task, settings.kernel, rival=rival).fit(fitted, state.warm, rng)
        if (rest := completion(task, self._first, surrogate, data, rng)) is not None:
            return Step(state._replace(warm=warm, refutation=refutation), rest)

        # The statistics are those of the response where the simulator gives one.
        subproblem = Subproblem.of(task, replace(surrogate, crashes=None), fitted, state.densities)
        subproblem = subproblem.adapted(unit, rng)
        scores = [criterion.score(unit, _SAMPLES, rng) for criterion in subproblem.criteria]
        posteriors = [score_posterior(score, unit[None], rng) for score in scores]
        values = np.array([posterior.estimates[0].value for posterior in posteriors])
        units = [1 / s.scale.slope(p.estimates[0]) for s, p in zip(scores, posteriors, strict=True)]
        errors, noise = np.transpose([(p.deviations[0], p.noise) for p in posteriors]) * units
        allowed = self._allowed(task, data, values, noise)
        needs = errors / allowed

        settled = state.settled.after(np.all(needs <= 1) and not refutation.contradictions)
        points = data.points[:0]
        if settled.passes:
            checked = Subproblem.of(task, surrogate, fitted, subproblem.densities)
            refutation, points = refutation.probing([Claim(checked, task.start, values)], data, rng)
        state = _State(names, warm, subproblem.densities, settled, refutation)
        done, worst = settled.complete and not len(points), task.objectives[np.argmax(needs)]
        note = "" if settled.passes else f"the least certain is {worst}"
        answer = Answer(task.start, values, errors, surrogate, subproblem.densities, message=note)
        answer = replace(answer, fault=self._crash_note(surrogate, rng))
        limit = self.call_limit(settings.limit, 100 + 30 * len(self.space.uncertain))
        if done or data.remaining < 1 or at_call_limit(answer, data, limit):
            answer = self._final(answer, subproblem, allowed, rng)
        answer = refutation.reported(self.task, answer, data, {})
        if done:
            return Step.last(state, converged(answer, "the errors are within the tolerance"))
        if final := at_call_limit(answer, data, limit):
            return Step.last(state, final)
        size = data.vacancies(
            settings.batch or max(2, fitted.worth // (10 if settled.passes else 4))
        )
        count = 0 if settled.passes and len(data.running) else max(size - len(points), 0)
        priorities = zip(posteriors, needs.clip(0.01, _GREATEST_NEED)[:, None], strict=True)
        subproblem = replace(subproblem, surrogate=surrogate)
        allowance = self.allowance(data.affordable(count), data, settled)
        more = refinement(subproblem, unit[None], priorities, fitted, allowance, rng)
        return Step.of(state, joined(points, more), answer)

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

    def _responses(self, data: Simulations) -> tuple[str, ...]:
        """Those that were asked for, or else all that every run has given."""
        given = data.succeeded.responses.items()
        every = (name for name, y in given if np.isfinite(y).all() and not is_derivative(name))
        if not (names := tuple(self.task.responses or every)):
            raise ValueError("no response was given by every run; name some as `responses`")
        return names

    def _allowed(
        self, task: Task, data: Simulations, values: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        mean, deviation, *_ = values.reshape(-1, len(STATISTICS)).T
        noise = noise.reshape(-1, len(STATISTICS))[:, 0]
        unit = np.maximum(deviation, _NOISE * noise) + 1e-9 * np.abs(mean)
        # A response that never moves has no scale, and nothing to learn.
        unit[[not np.ptp(data.succeeded.responses[name]) for name in task.responses]] = np.inf
        return self.settings.tolerance * np.outer(unit, _ALLOWED).ravel()

    def _crash_note(self, surrogate: Surrogate, rng: Rng) -> str:
        if surrogate.crashes is None:
            return ""
        u = normal_points(16 * _SAMPLES, len(self.space.uncertain), rng)
        X = self.space.model_inputs(self.space.points(self.task.start, u))
        share = np.mean(ndtr(predicted(surrogate, X).crash))
        note = f"the simulator gives no result with a probability of {share:.2g}"
        return f"{note}, and the statistics extrapolate there" * bool(share > _CRASHES)
