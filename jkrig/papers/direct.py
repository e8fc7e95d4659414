"""`DirectSampling` estimates a failure probability with no surrogate, for a cheap simulator."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jkrig.estimation.estimate import probability_of
from jkrig.estimation.observed import observed_margins
from jkrig.learning.method import DISCRETE_INPUTS, RANDOM_NOISE, Method, Step, method_of
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import converged, stopped
from jkrig.measures.measure import outputs_of
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer, risk_answer
from jkrig.problem.simulations import NO_POINTS, Request, Simulations
from jkrig.problem.task import Task
from jkrig.sampling.designs import column_scales
from jkrig.sampling.rare import SAMPLERS, USUAL, Draw, sample_failures
from jkrig.sampling.statistics import Z_95, rule_of_three

# A sampler simulates about this many times its `samples` in all, which a budget must cover.
_COST = {"monte_carlo": 1, "subset": 8, "importance": 2.5, "auto": 2.5}
# A pilot of an eighth of this still leaves one seed for a level of subset simulation.
_FEWEST = 80
_FEWEST_FAILURES = 10  # With fewer, a probability is not known within a factor of two.
_CRASHED = 1e6  # A failed run gets this margin, so that it is never safe.


@dataclass(frozen=True, kw_only=True)
class DirectSampling(Strategy):
    """Runs a sampler on the simulator itself.

    Args:
        sampler: "monte_carlo", "importance", "subset" or "auto".
        samples: The sample size; for subset simulation, that of each level. A budget may lower
            it, and the result is then no success if it saw under 10 failures.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"g": 2 - p["a"]}, uncertain={"a": dist.Normal()})
        >>> fails = jkrig.Probability("g", below=0)
        >>> strategy = jkrig.strategies.DirectSampling(sampler="monte_carlo", samples=4096)
        >>> round(jkrig.failure_probability(problem, fails, strategy=strategy).probability, 3)
        0.023

    Source:
        Au and Beck (2001), "Estimation of Small Failure Probabilities in High Dimensions by Subset
        Simulation".
    """

    sampler: str = "auto"
    samples: int = 20_000

    def __post_init__(self) -> None:
        self._require(positive="samples", sampler=SAMPLERS)


class _State(NamedTuple):
    """A `_State` holds the margins so far, on which each step replays the cheap sampler."""

    samples: int
    first: int  # The sampler's first sample is in this row.
    skipped: int = 0  # The study had this many earlier points, which the seed must not repeat.
    margins: tuple[np.ndarray, ...] = ()
    scale: np.ndarray | None = None  # The first batch sets the scales of the responses.
    request: Request = Request(0, NO_POINTS)
    is_yield: bool = False  # The event held in most of the first batch.


@method_of.register(DirectSampling)
class DirectMethod(Method[DirectSampling, _State]):
    solves = ("failure_probability",)
    supports = frozenset([DISCRETE_INPUTS, RANDOM_NOISE])

    def start(self, data: Simulations, rng: Rng) -> Step[_State]:
        """Resume from the sampler's own points, found by value. Others have no known density."""
        old = len(data) - data.proposed
        opening = self._advance(self._from(old, data), old, data).state.request
        same = np.all(np.abs(data.requested[old:] - opening.points[0]) <= opening.rounding, axis=1)
        first = old + int(np.argmax(np.append(same, True)))
        own = self._advance(self._from(first, data), first, data)
        return self._anew(data) if data.results_of(own.state.request) is None else own

    def _anew(self, data: Simulations) -> Step[_State]:
        state = self._from(len(data), data)._replace(skipped=data.proposed)
        return self._advance(state, len(data), data)

    def _from(self, first: int, data: Simulations) -> _State:
        calls = len(data) - first + data.remaining
        cost = _COST[self.settings.sampler]
        samples = max(min(self.settings.samples, calls / cost), 1 if cost == 1 else _FEWEST)
        return _State(int(samples), first)

    def step(self, state: _State, data: Simulations, rng: Rng) -> Step[_State]:
        if (new := data.results_of(state.request)) is None:
            return self._anew(data)
        if len(new) < len(state.request.points):
            if data.remaining >= 1:  # The budget has grown since it cut this batch short.
                return Step(state, state.request.points[len(new) :], sampled=True)
            unfinished = risk_answer(self.task, np.nan, (0.0, 1.0))
            reason = "the budget ran out before the sampler finished"
            return Step.last(state, stopped(unfinished, reason))
        event = self.task.measures[0]
        values = new.columns(outputs_of(event))
        modes = observed_margins(event, values, new.points)
        scale = (
            column_scales(np.asarray(modes.mean)[~new.failed])
            if state.scale is None
            else state.scale
        )
        margins = modes._replace(mean=modes.mean / scale).system()
        if not state.margins:  # The samplers seek the rarer side, whichever the user has named.
            state = state._replace(is_yield=bool(np.mean((margins > 0) & ~new.failed) > USUAL))
        margins = np.where(new.failed, _CRASHED, -margins if state.is_yield else margins)
        state = state._replace(margins=(*state.margins, margins), scale=scale)
        return self._advance(state, state.request.first + len(new), data)

    def _advance(self, state: _State, first: int, data: Simulations) -> Step[_State]:
        rng = np.random.default_rng([self.task.seed, state.skipped])
        dimension = len(self.space.uncertain)
        sampler = sample_failures(self.settings.sampler, dimension, state.samples, rng)
        try:
            u = next(sampler)
            for margins in state.margins:
                u = sampler.send(margins)
        except StopIteration as stop:
            return self._conclusion(state, stop.value, data, rng)
        points = self.space.points(self.task.start, u)
        state = state._replace(request=Request(first, points))
        return Step(state) if first < len(data) else Step(state, points, sampled=True)

    def _conclusion(self, state: _State, draw: Draw, data: Simulations, rng: Rng) -> Step[_State]:
        answer, failures = _answer(self.task, draw, state.is_yield), np.sum(draw.margins > 0)
        if state.samples >= self.settings.samples or failures >= _FEWEST_FAILURES:
            return Step.last(state, converged(answer, f"{draw.sampler} sampling finished"))
        if self._from(state.first, data).samples > state.samples:  # The budget has grown.
            return self.start(data, rng)
        reason = f"the budget allowed {state.samples} samples, and only {failures} of them failed"
        return Step.last(state, stopped(answer, reason))


def _answer(task: Task, draw: Draw, is_yield: bool) -> Answer:
    fails, weights = draw.margins > 0, draw.samples.weights
    probability, error, *_ = probability_of(fails, draw.samples)
    if not fails.any() or fails.all():
        unseen = rule_of_three(1 / weights.min() if draw.sampler == "subset" else len(weights))
        interval = (1 - unseen, 1.0) if probability else (0.0, unseen)
    else:
        factor = np.exp(Z_95 * error / probability)  # The estimate's error is skewed.
        interval = (probability / factor, min(probability * factor, 1.0))
    if is_yield:
        probability, interval = 1 - probability, (1 - interval[1], 1 - interval[0])
    answer = risk_answer(task, probability, interval)
    return replace(answer, errors=np.array([error]), is_yield=is_yield)
