"""The default for design under uncertainty: small batches where the optimum is least certain."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jkrig.kriging.kernels import Kernel
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.optimize.box import Box
from jkrig.optimize.levels import completion, first_runs, joined
from jkrig.optimize.refinement import refinement
from jkrig.optimize.refutation.probes import Claim
from jkrig.optimize.refutation.record import Refutation
from jkrig.optimize.refutation.stencil import stencil
from jkrig.optimize.stopping import Streak, at_call_limit, converged, stopped
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.problem.measures import ProbabilityMeasure
from jkrig.problem.simulations import Simulations
from jkrig.strategies.frugal.checking import Check
from jkrig.strategies.frugal.comparison import Comparison, is_cheap
from jkrig.strategies.frugal.crashes import towards_crashes
from jkrig.strategies.frugal.region import allowed_rivals, promising_runs, rival_designs
from jkrig.strategies.method import (
    EVERYTHING,
    NUMERICAL_NOISE,
    STEERING,
    TAILS,
    Method,
    Step,
    features_of,
    method_of,
)
from jkrig.strategies.settings import Strategy
from jkrig.surrogate.updating import Fitter, WarmStart

_NARROWEST, _WIDEST = 0.05, 1.0  # The trust region, as a share of each range
# From this many points on, and while the error is so many times what is allowed, larger batches
# save fits and cannot overshoot.
_SOME, _FAR_OFF = 80, 1.4
# Each round halves the gap to the simulator's failures, so that this many leave a thousandth.
_CRASH_ROUNDS = 10


@dataclass(frozen=True, kw_only=True)
class Frugal(Strategy):
    """Keeps every simulation, and adds batches that most reduce the uncertainty of the optimum.

    Args:
        initial: The first batch; by default 4 for each input of the surrogate, and at least 12.
        batch: Later batches; by default a fifth to a third of the points so far.
        tolerance: It stops when the expected further gain is below this share of a probability,
            or a fifth of this share of an expectation's spread, or half the estimate's error.
        check: Simulations at the end that correct the estimates, which makes them unbiased;
            at least 10. Of a budget, at most half is kept for them.
        kernel: As in `fit`.
        limit: The most calls when there is no budget; by default 100 + 60 for each input, and
            thrice that with noise.
        asynchronous: Propose a point whenever a worker is free, and keep `batch` runs out; by
            default one for each worker. The result then depends on the order in which runs finish.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> strategy = jkrig.strategies.Frugal(batch=4)
        >>> round(jkrig.minimize(problem, "loss", strategy=strategy).x["a"], 1)
        1.0

    Source:
        Our own method, which docs/methods.md states. It builds on Taflanidis and Medina (2014),
        "Adaptive Kriging for Simulation-Based Design under Uncertainty".
    """

    initial: int | None = None
    batch: int | None = None
    tolerance: float = 0.01
    check: int = 0
    kernel: str | Kernel = "auto"
    limit: int | None = None
    asynchronous: bool = False

    def __post_init__(self) -> None:
        self._require(positive="initial batch tolerance limit")
        self._require_numbers("check", "not be negative", lambda value: value >= 0)
        if self.check and self.check < 10:
            raise ValueError(f"check needs at least 10 simulations, not {self.check}")


class _State(NamedTuple):
    centre: np.ndarray
    width: float = _WIDEST
    warm: WarmStart | None = None
    densities: Densities = ()
    settled: Streak = Streak(2)
    crash_rounds: float = 0
    refutation: Refutation = Refutation()
    leads: tuple[np.ndarray, ...] = ()  # Discrete designs that may be the best
    check: Check | None = None


@method_of.register(Frugal)
class FrugalMethod(Method[Frugal, _State]):
    supports = EVERYTHING
    adjustable = (*STEERING, "limit", "tolerance", "check")

    def start(self, data: Simulations, rng: Rng) -> Step[_State]:
        if self.settings.check and {TAILS, NUMERICAL_NOISE} & {*features_of(self.task)}:
            raise ValueError(
                f"`check` corrects averages of the runs, and not {TAILS} or {NUMERICAL_NOISE}"
            )
        runs = first_runs(self.task, self._first, data, rng)
        return Step.of(_State(self.first_centre(data)), runs)

    def step(self, state: _State, data: Simulations, rng: Rng) -> Step[_State]:
        if state.check and len(data.running):
            return Step(state)
        if checked := self._checked(state, data, rng):
            return Step.last(state, checked)

        # Something hidden reopens the whole design space.
        refutation = state.refutation.judged(self.task, data)
        fitted = refutation.fitted(data)
        revelations = data[np.array(refutation.revelations, int)]
        if refutation.contradicted:
            width = _WIDEST if len(revelations) else state.width
            state = state._replace(width=width, settled=state.settled.after(False))

        # Fit, and find the surrogate's optimum.
        discrete = bool(self.space.lattice.steps)  # Its rivals may lie anywhere.
        fitter = Fitter(self.task, self.settings.kernel, modes=True)
        surrogate, warm = fitter.fit(fitted, state.warm, rng)
        if rest := completion(self.task, self._first, surrogate, fitted, rng):
            return Step.of(state._replace(warm=warm, refutation=refutation), rest)
        points = stencil(self.space, data, warm.splits)
        # The last answer stands while a new mode's plane is measured.
        if len(points) and state.warm and self._room(data) >= 1:
            unsettled = state.settled.after(False)
            return Step(state._replace(warm=warm, settled=unsettled, refutation=refutation), points)
        subproblem = Subproblem.of(self.task, surrogate, fitted, state.densities)
        subproblem = subproblem.adapted(state.centre, rng)
        box, leads = Box.whole(len(state.centre)), promising_runs(subproblem, fitted, revelations)
        starts = [state.centre, *subproblem.promising(box, rng, leads)]
        start, *rivals = subproblem.rough_optima(box, starts, rng)
        subproblem = subproblem.adapted(start, rng)
        samples = self._samples(subproblem, state.settled)
        if discrete:
            found = [
                s.point
                for s in subproblem.optima(
                    box, [start, *state.leads], samples, rng, tolerance=self._accuracy
                )
            ]
            subproblem, centre = subproblem.adapted(found[0], rng), found[0]
            designs = allowed_rivals(subproblem, found, state.width, rng)
        else:
            centre = subproblem.optima(box, [start], samples, rng, tolerance=self._accuracy)[
                0
            ].point
            designs = rival_designs(subproblem, centre, state.width, rivals, fitted, rng)

        # Compare it with other designs under the posterior, and test for convergence.
        comparison = Comparison.of(subproblem, *designs, self.settings.tolerance, rng)
        answer, error, gap = comparison.answer(Box.around(centre, state.width), 2 * samples, rng)
        settled = state.settled.after(comparison.suffices(error, gap) and not len(points))

        # Part of the next batch tests how near to the simulator's failures the optimum may go.
        worth = fitted.worth(warm.levels.used)
        count = data.vacancies(self._batch(worth, settled, comparison.shortfall(gap)))
        count = int(max(0, min(count, self._room(data))))
        wanted = -(-count // 2) if state.crash_rounds < _CRASH_ROUNDS else 0
        nearer = towards_crashes(subproblem, fitted, centre, wanted, rng)
        settled = settled.after(False) if len(nearer) else settled

        # Try to refute an answer that has settled.
        if settled.passes and not answer.fault:
            claim = Claim(subproblem, answer.x, answer.values)
            refutation, points = refutation.probing([claim], data, rng)
        answer = refutation.reported(self.task, answer, data, warm.splits)

        growth = comparison.growth() ** data.progress
        width = float(np.clip(state.width * growth, _NARROWEST, _WIDEST))
        rounds = state.crash_rounds + bool(len(nearer)) * data.progress
        state = _State(centre, width, warm, subproblem.densities, settled, rounds, refutation)
        state = state._replace(leads=comparison.leads) if discrete else state
        if not (final := self._ending(answer, settled.complete and not len(points), data)):
            first = np.vstack([points, nearer])
            first = first[: int(min(self._room(data), 2**31))] if self.settings.check else first
            # Probes, or runs that are out, will put a settled answer to its next test.
            tested = len(data.running) or (len(points) and not self.settings.batch)
            count = 0 if settled.passes and tested else max(count - len(first), 0)
            needs = zip(comparison.posteriors, comparison.priorities(), strict=True)
            allowance = self.allowance(count, fitted, settled)
            more = refinement(subproblem, comparison.designs, needs, fitted, allowance, rng)
            return Step.of(state, joined(first, more), answer)
        if len(data.running):
            return Step.last(state, final)
        if check := Check.of(self.task, final, data, self.settings.check, self._goal, rng):
            return Step(state._replace(check=check), check.request.points, final, sampled=True)
        note = "; the budget left no calls for the check" * bool(self.settings.check)
        return Step.last(state, replace(final, message=final.message + note))

    def _checked(self, state: _State, data: Simulations, rng: Rng) -> Answer | None:
        """The last answer, unless a new budget or setting lets the search go on after its check."""
        if not (check := state.check) or check.goal != self._goal:
            return None
        done = state.settled.complete and not state.refutation.pending
        return self._ending(check.answer, done, data) and check.applied(self.task, data, rng)

    @property
    def _first(self) -> int:
        usual = max(12, 4 * len(self.space.inputs)) // (2 if self.task.problem.gradients else 1)
        return self.settings.initial or self.first_batch(usual)

    @property
    def _goal(self) -> tuple:
        return self.settings.tolerance, self.settings.check

    @property
    def _accuracy(self) -> float:
        """Of the search, in the objective's score. A probit needs less than a linear scale."""
        alone = len(self.task.quantities) == 1
        return 1e-3 if alone and isinstance(self.task.objectives[0], ProbabilityMeasure) else 1e-4

    def _samples(self, subproblem: Subproblem, settled: Streak) -> int:
        """For the search; more once its answer may be the last, or a batch is large."""
        usual = 2048 if self.task.constraints else 1024
        return 4 * usual if settled.passes or not is_cheap(subproblem) else usual

    def _batch(self, points: int, settled: Streak, shortfall: float) -> int:
        part = 10 if settled.passes else 3 if points >= _SOME and shortfall > _FAR_OFF else 5
        return self.settings.batch or max(2, points // part)

    def _room(self, data: Simulations) -> float:
        """The calls left, less those kept for the check, which must not starve the search."""
        budget = data.spent + data.remaining
        return data.remaining - min(self.settings.check, np.floor(budget / 2))

    def _ending(self, answer: Answer, done: bool, data: Simulations) -> Answer | None:
        if done:
            return converged(answer, "no further gain is likely beyond the tolerance")
        if self.settings.check and self._room(data) < 1:
            return stopped(answer, "the budget, less the check's share, ran out")
        limit = self.call_limit(self.settings.limit, 100 + 60 * len(self.space.inputs))
        return at_call_limit(answer, data, limit)
