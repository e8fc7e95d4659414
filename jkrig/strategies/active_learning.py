"""A failure probability by active learning on a kriging model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.limit_state import LimitState
from jkrig.estimation.sample_average import pointwise
from jkrig.kriging.kernels import Kernel
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer, risk_answer
from jkrig.optimize.batches import CANDIDATES, greedy_batch, with_mode_candidates
from jkrig.optimize.levels import Allowance, Runs, completion, first_runs, joined
from jkrig.optimize.refutation.probes import Claim
from jkrig.optimize.refutation.record import Refutation
from jkrig.optimize.refutation.stencil import stencil
from jkrig.optimize.stopping import Streak, at_call_limit, converged
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.measures import NEGLIGIBLE
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.sampling.densities import fit_mixture, resample
from jkrig.sampling.rare import SAMPLERS, USUAL
from jkrig.sampling.statistics import rule_of_three
from jkrig.strategies.method import EVERYTHING, STEERING, Method, Step, method_of
from jkrig.strategies.settings import Strategy
from jkrig.surrogate.surrogate import Surrogate
from jkrig.surrogate.updating import Fitter, WarmStart

# The probability of samples whose sign may be wrong is held to this many half-widths. It guards
# against an interval that is narrow only because joint draws cancel.
_MISCLASSIFIED = 1.5
# Sampling limits the accuracy once its error is this share of the allowed half-width.
_SAMPLING_SHARE = 0.25
# Where no sign is uncertain, the batch is chosen among this share of samples nearest to failure.
_NEAREST = 0.02


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Strategy):
    """Simulates where the sign of the limit state is uncertain, until the interval is narrow.

    Args:
        criterion: "variance" most reduces that of the probability; "u" takes the least
            |mean| / deviation (Echard's U); "eff" the greatest expected feasibility. The batch
            that confirms an answer is always chosen by "variance".
        sampler: "monte_carlo", "importance" or "subset" on the surrogate, or "auto".
        tolerance: It stops when the 95 % interval is within this share of the probability.
        initial: The first batch; by default 2 for each random input and 2 more, at least 12.
        batch: Later batches; by default a tenth of the points so far.
        samples: Samples on the surrogate.
        kernel: As in `fit`.
        limit: The most calls when there is no budget. With noise, the default counts thrice.
        asynchronous: Propose a point whenever a worker is free, and keep `batch` runs out; by
            default one for each worker. The result then depends on the order in which runs finish.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"g": 2 - p["a"]}, uncertain={"a": dist.Normal()})
        >>> fails = jkrig.Probability("g", below=0)
        >>> strategy = jkrig.strategies.ActiveLearning(criterion="u")
        >>> round(jkrig.failure_probability(problem, fails, strategy=strategy).probability, 3)
        0.023

    Source:
        Echard, Gayton and Lemaire (2011), "AK-MCS: An Active Learning Reliability Method Combining
        Kriging and Monte Carlo Simulation".
    """

    criterion: str = "variance"
    sampler: str = "auto"
    tolerance: float = 0.1
    initial: int | None = None
    batch: int | None = None
    samples: int = 16384
    kernel: str | Kernel = "auto"
    limit: int = 600
    asynchronous: bool = False

    def __post_init__(self) -> None:
        positive = "tolerance initial batch samples limit"
        self._require(positive=positive, criterion=("variance", "u", "eff"), sampler=SAMPLERS)


class _State(NamedTuple):
    samples: int
    warm: WarmStart | None = None
    settled: Streak = Streak(2)
    refutation: Refutation = Refutation()
    is_yield: bool = False  # As in `Task`


@method_of.register(ActiveLearning)
class ActiveLearningMethod(Method[ActiveLearning, _State]):
    solves = ("failure_probability",)
    supports = EVERYTHING
    adjustable = (*STEERING, "limit", "tolerance", "criterion")

    def start(self, data: Simulations, rng: Rng) -> Step[_State]:
        return Step.of(_State(self.settings.samples), first_runs(self.task, self._first, data, rng))

    @property
    def _first(self) -> int:
        return self.settings.initial or self.first_batch(max(12, 2 * len(self.space.uncertain) + 2))

    def step(self, state: _State, data: Simulations, rng: Rng) -> Step[_State]:
        settings, task = self.settings, replace(self.task, is_yield=state.is_yield)
        refutation = state.refutation.judged(task, data)
        fitted = refutation.fitted(data)
        surrogate, warm = Fitter(task, settings.kernel, modes=True).fit(fitted, state.warm, rng)
        if rest := completion(task, self._first, surrogate, fitted, rng):
            return Step.of(state._replace(warm=warm, refutation=refutation), rest)
        points = stencil(self.space, data, warm.splits)
        # The last answer stands while a new mode's plane is measured.
        if len(points) and state.warm and data.remaining >= 1:
            unsettled = state.settled.after(False)
            return Step(state._replace(warm=warm, settled=unsettled, refutation=refutation), points)
        limit = self._unsafe_side(surrogate, state, rng)
        task = replace(task, is_yield=limit.integrand.is_yield)
        probability, error, _, terms, _ = limit.estimate
        lower, upper = limit.interval(rng)
        u, weights, _ = limit.samples
        failures = fit_mixture(u, weights * terms[:, 0], rng)
        answer = replace(_answer(task, limit, lower, upper), densities=(failures,))
        answer = replace(answer, surrogate=surrogate)

        allowed = settings.tolerance * max(min(probability, 0.5), NEGLIGIBLE)
        uncertain = weights @ limit.misclassification / (_MISCLASSIFIED * allowed)
        narrow = upper - lower <= 2 * allowed and uncertain <= 1
        more = error > _SAMPLING_SHARE * allowed and uncertain < 2
        samples = min(4 * state.samples, 16 * settings.samples) if more else state.samples
        refuted = len(points) or refutation.contradicted
        settled = state.settled.after((narrow or upper < NEGLIGIBLE) and not refuted)
        if settled.passes:
            subproblem = Subproblem.of(task, surrogate, fitted, (failures,))
            claim = Claim(subproblem, task.start, answer.values)
            refutation, points = refutation.probing([claim], data, rng)
        state = _State(samples, warm, settled, refutation, task.is_yield)
        answer = refutation.reported(task, answer, data, warm.splits)
        if settled.complete and not len(points):
            return Step.last(state, self._conclusion(answer, upper, data, limit.sampler))
        given = None if settings.limit == ActiveLearning.limit else settings.limit
        if final := at_call_limit(answer, data, self.call_limit(given, settings.limit)):
            return Step.last(state, final)
        # Runs that are out will put a settled answer to its second test.
        waiting = settled.passes and len(data.running)
        # Pointwise criteria ignore probability, and may never visit a mode's likeliest point.
        criterion = "variance" if settled.passes else settings.criterion
        taken = len(points) if settings.batch or criterion == settings.criterion else 0
        count = 0 if waiting else self._vacancies(fitted, warm.levels.used, taken)
        if not count:
            return Step(state, points, answer)
        fitted = replace(fitted, running=np.vstack([data.awaited, points]))
        more = self._batch(limit, criterion, fitted, self.allowance(count, data, settled), rng)
        return Step.of(state, joined(points, more), answer)

    def _unsafe_side(self, surrogate: Surrogate, state: _State, rng: Rng) -> LimitState:
        """The event, or its complement if it holds in most runs that give a result.

        Samplers, tolerances and checks all go by the rarer side, whichever the user has named.
        """

        def sampled(is_yield: bool) -> LimitState:
            side = Integrand.of(surrogate, self.task.measures[0], is_yield=is_yield).unsafe()
            return LimitState.sampled(side, self.task.start, self.settings.sampler, samples, rng)

        samples = state.samples
        limit = sampled(state.is_yield)
        excused = 0.0 if state.is_yield else limit.crash_probability
        return sampled(not state.is_yield) if limit.estimate.value - excused > USUAL else limit

    def _vacancies(self, data: Simulations, used: tuple[int, ...], taken: int) -> int:
        """Beside checks, only workers that would stand idle get more."""
        if batch := self.settings.batch:
            return max(data.vacancies(batch) - taken, 0)
        usual = max(2, data.worth(used) // (5 if self.task.problem.noise else 10))
        return 0 if taken else data.vacancies(usual)

    def _batch(
        self, limit: LimitState, criterion: str, data: Simulations, allowance: Allowance, rng: Rng
    ) -> Runs:
        space, surrogate = self.space, limit.integrand.surrogate
        mass = limit.samples.weights * limit.misclassification
        distance = np.abs(limit.margins.system())
        if not mass.sum() > 1e-3 * NEGLIGIBLE:
            mass = 1.0 * (distance <= np.quantile(distance, _NEAREST))
        rows, repeats = np.unique(resample(mass, CANDIDATES, rng), return_counts=True)
        points = space.points(limit.x, limit.samples.u[rows])
        # The kriging model cannot tell where the simulator starts to fail; a random choice must do.
        edge = np.flatnonzero(limit.crashing()[1][rows] > limit.misclassification[rows] / 2)
        share = int(allowance.cost) * repeats[edge].sum() / CANDIDATES
        # Rounding up would give the edge all of a run of single points.
        share = int(np.ceil(share) if data.progress == 1 else share + rng.random())
        at_edge = points[rng.permutation(edge)[:share]]

        contributions = pointwise(limit.integrand, space.model_inputs(points))[1] + 1e-200
        importance = contributions * (repeats / contributions.sum(axis=1))[:, None]
        margin = distance[rows]
        deviation = np.sqrt(limit.margins.variance[rows, limit.margins.governing()[rows]]) + 1e-300
        acquisition = {
            "u": lambda left, at: 1 / (margin[at] / (deviation[at] * left) + 1e-3),
            "eff": lambda left, at: expected_feasibility(margin[at], deviation[at] * left),
        }.get(criterion)
        if not acquisition:
            points, importance = with_mode_candidates(
                space, surrogate, data, points, importance, rng
            )
        left = allowance._replace(cost=allowance.cost - share, runs=allowance.runs - share)
        full, *cheap = greedy_batch(space, surrogate, points, importance, left, data, acquisition)
        full = np.vstack([full, at_edge])
        return full if surrogate.noise else np.unique(full, axis=0), *cheap

    def _conclusion(self, answer: Answer, upper: float, data: Simulations, sampler: str) -> Answer:
        if upper >= NEGLIGIBLE:
            return converged(answer, f"the interval is within the tolerance ({sampler} sampler)")
        # A response that never moved gives no hint of how far failure is: only the count does.
        flat = any(np.ptp(data.succeeded.responses[name]) == 0 for name in self.task.responses)
        upper = rule_of_three(len(data)) if flat else NEGLIGIBLE
        interval, note = (0.0, upper), f"no failure was found; the probability is below {upper:.2g}"
        if answer.is_yield:
            interval = (1 - upper, 1.0)
            note = f"the event always held; the probability that it does not is below {upper:.2g}"
        return converged(replace(answer, interval=interval, message=""), note)


def expected_feasibility(margin: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """E[max(0, 2σ − |g|)] (Bichon et al. 2008), as a second difference of E[max(0, g)]."""
    z = -np.abs(margin) / deviation + np.array([[2.0], [0.0], [-2.0]])
    return deviation * ([1, -2, 1] @ (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)))


def _answer(task: Task, unsafe: LimitState, lower: float, upper: float) -> Answer:
    """The event's probability, from that of the `unsafe` side and its interval."""
    probability, crashes = unsafe.estimate.value, unsafe.crash_probability
    percent = round(100 * crashes / (unsafe.estimate.averages[0] + 1e-300))
    whose = "complement's " * task.is_yield
    note = f"{percent} % of the {whose}probability is where the simulator gives no result"
    if task.is_yield:  # The event may be a usual failure after all, which crashes would add to.
        probability, lower, upper = 1 - probability, 1 - upper, min(1 - lower + crashes, 1.0)
    elif probability > 1 - USUAL:  # Or it may be a poor yield, which they would not.
        lower = max(lower - crashes, 0.0)
    answer = risk_answer(task, probability, (lower, upper))
    return replace(answer, is_yield=task.is_yield, message=note if percent else "")
