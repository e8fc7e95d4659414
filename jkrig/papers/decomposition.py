"""In explicit design space decomposition, a support vector machine guides the sampling."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jkrig.estimation.estimate import probability_of
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.observed import observed_terms
from jkrig.estimation.sample_average import SampleAverage
from jkrig.learning.filling import worth_simulating
from jkrig.learning.method import Method, Step, method_of
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import after_iterations
from jkrig.measures.measure import Measure
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import SamplingConstraints, admissible_units, is_constrained
from jkrig.optimize.answer import Answer, risk_answer
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.incumbent import incumbent, observed_values, require_deterministic
from jkrig.optimize.solver import best_from, shifted
from jkrig.problem.simulations import Simulations
from jkrig.sampling.classifier import Boundary, train
from jkrig.sampling.densities import Mixture, sobol
from jkrig.sampling.designs import farthest_points, space_filling
from jkrig.sampling.statistics import Z_95
from jkrig.surrogate.updating import Fitter, WarmStart

_CANDIDATES = 8192
_SAMPLES = 2**16
_ONE_CLASS = "every simulation fell in one class, so no boundary is known"
_decision = host_jit(jax.value_and_grad(lambda point, boundary: boundary.decision(point[None])[0]))


@dataclass(frozen=True, kw_only=True)
class Decomposition(Strategy):
    """Only pass or fail is needed of each simulation, so responses may jump or be truth values.

    In `minimize` the boundary between feasible and infeasible designs is the constraint. In
    `failure_probability` it is the limit state.

    Args:
        batch: Points in each iteration.
        iterations: How many.
        fraction: The share of each batch that the classifier places; the rest fill the space.
        region: Where: in the "margin" (|s| ≤ ε), or on the "pass" or the "fail" side of it.
        epsilon: That ε.
        estimator: What gives a failure probability: the "classifier", or "kriging".
        reach: The range of the random inputs' samples, in standard normal deviations.
        sampling_constraints: As in `Sequential`.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"g": 2 - p["a"]}, uncertain={"a": dist.Normal()})
        >>> fails = jkrig.Probability("g", below=0)
        >>> strategy = jkrig.strategies.Decomposition(iterations=3)
        >>> round(jkrig.failure_probability(problem, fails, strategy=strategy).probability, 2)
        0.02

    Source:
        Basudhar, "Adaptive Sampling Using LS-OPT".
    """

    batch: int = 10
    iterations: int = 15
    fraction: float = 0.75
    region: str = "margin"
    epsilon: float = 1.0
    estimator: str = "classifier"
    reach: float = 4.0
    sampling_constraints: SamplingConstraints = ()

    def __post_init__(self) -> None:
        self._require(
            positive="batch iterations epsilon reach",
            fractions="fraction",
            region=("margin", "pass", "fail"),
            estimator=("classifier", "kriging"),
        )


class _State(NamedTuple):
    iteration: int
    warm: WarmStart | None = None


@method_of.register(Decomposition)
class DecompositionMethod(Method[Decomposition, _State]):
    """This method works in the unit cube of designs, or for a probability in standard normals."""

    solves = ("minimize", "failure_probability")

    @property
    def designing(self) -> bool:
        return not self.task.is_fixed

    def start(self, data: Simulations, rng: Rng) -> Step[_State]:
        limits, count = self.settings.sampling_constraints, data.affordable(self.settings.batch)
        if self.designing:
            require_deterministic(self.task, "Decomposition")
        elif limits:
            raise ValueError("sampling constraints restrict the design, which is fixed here")
        if done := data.proposed // self.settings.batch:
            return Step(_State(done))
        if limits or is_constrained(self.task):
            candidates = self._candidates(rng)
            first = candidates[farthest_points(candidates, candidates[:0], count)]
        else:
            first = self._filled(space_filling, count, rng)
        return Step(_State(1), self._points(first))

    def step(self, state: _State, data: Simulations, rng: Rng) -> Step[_State]:
        if self.designing:
            known = self.space.units(data.points)
            answer, aimed, warm = self._design(known, data, state.warm, rng)
        else:
            known = self.space.normals(data.points)
            (answer, warm), aimed = self._probability(known, data, state.warm, rng), known[:0]
        following = _State(state.iteration + 1, warm)
        if final := after_iterations(answer, state.iteration, self.settings.iterations):
            return Step.last(following, final)
        assert answer.boundary
        count = self.settings.batch - len(aimed)
        rest = self._guided(answer.boundary, np.vstack([known, aimed]), count, rng)
        return Step(following, self._points(np.vstack([aimed, rest])), answer)

    def _guided(self, boundary: Boundary, known: np.ndarray, count: int, rng: Rng) -> np.ndarray:
        """Choose the farthest points in the region, and then the farthest of all (Eqs. 2–4)."""
        candidates, settings = self._candidates(rng), self.settings
        s = boundary.decisions(candidates)
        distance = {"margin": np.abs(s), "pass": s, "fail": -s}[settings.region]
        guided, chosen = round(settings.fraction * count), candidates[:0]
        if np.ptp(s) > 0 and guided:  # With one class seen there is no boundary yet.
            # A margin thinner than the candidates' spacing is widened to the nearest of them.
            width = max(settings.epsilon, np.sort(distance)[: 2 * guided][-1])
            inside = candidates[distance <= width]
            chosen = inside[farthest_points(inside, known, guided)]
        rest = farthest_points(candidates, np.vstack([known, chosen]), count - len(chosen))
        return np.vstack([chosen, candidates[rest]])

    def _design(
        self, units: np.ndarray, data: Simulations, warm: WarmStart | None, rng: Rng
    ) -> tuple[Answer, np.ndarray, WarmStart | None]:
        """Give the best simulated design, and the optimum within the boundary if it is new."""
        task, space, surrogate = self.task, self.space, None
        simulated = tuple(c for c in task.constraints if isinstance(c.measure, Measure))
        boundary = train(units, observed_values(replace(task, constraints=simulated), data)[1] > 0)
        if isinstance(task.objectives[0], Measure):
            surrogate, warm = Fitter(replace(task, constraints=())).fit(data, warm, rng)
            surrogate = replace(surrogate, crashes=None)
        answer = replace(incumbent(task, data, surrogate), boundary=boundary)
        best = np.clip(space.to_unit(answer.x), 0, 1)
        roles = [role for role in task.roles if role[1] not in simulated]
        criteria = (Criterion.of(space, *role, data, surrogate) for role in roles)
        objective, *explicit = (criterion.score(best, 1, rng) for criterion in criteria)
        limits = [lambda unit: jax.device_get(_decision(unit, boundary)), *map(shifted, explicit)]
        aimed = best_from([best, *sobol(2, len(best), rng)], objective, limits).point
        is_new = worth_simulating(task, aimed, data, self.settings.sampling_constraints)
        return answer, aimed[None][: int(is_new)], warm

    def _probability(
        self, u: np.ndarray, data: Simulations, warm: WarmStart | None, rng: Rng
    ) -> tuple[Answer, WarmStart | None]:
        task, surrogate = self.task, None
        fails = observed_terms(task.measures[0], data)[:, 0] > 0.5
        boundary = train(u, fails)
        samples = Mixture.normal(u.shape[1]).defensive().draw(_SAMPLES, rng)
        if self.settings.estimator == "kriging":
            surrogate, warm = Fitter(task).fit(data, warm, rng)
            estimator = SampleAverage(Integrand.of(surrogate, task.measures[0]), samples)
            h = estimator.with_terms(task.start).terms[:, 0]
            sides = h > 0.975, h, h > 0.025
        else:
            # The true boundary may lie anywhere in the margin, which holds no samples.
            s = boundary.decisions(samples.u)
            sides = (s > 1, s > 0, s > -1) if np.ptp(s) else (0 * s, s > 0, 0 * s + 1)
        least, (value, error, *_), most = (probability_of(side, samples) for side in sides)
        lower, upper = min(least.value, value) - Z_95 * error, max(most.value, value) + Z_95 * error
        interval = max(lower, 0.0), min(upper, 1.0)
        fault = "" if 0 < fails.sum() < len(data) else _ONE_CLASS
        answer = risk_answer(task, value, interval)
        return replace(answer, surrogate=surrogate, boundary=boundary, fault=fault), warm

    def _filled(self, fill: Callable[..., np.ndarray], count: int, rng: Rng) -> np.ndarray:
        cube = fill(count, len(self.space.design if self.designing else self.space.uncertain), rng)
        return cube if self.designing else self.settings.reach * (2 * cube - 1)

    def _candidates(self, rng: Rng) -> np.ndarray:
        if (limits := self.settings.sampling_constraints) or is_constrained(self.task):
            whole = Box.whole(len(self.space.design))
            return admissible_units(self.task, whole, _CANDIDATES, rng, limits)
        return self._filled(sobol, _CANDIDATES, rng)

    def _points(self, coordinates: np.ndarray) -> np.ndarray:
        space, x = self.space, self.task.start
        return space.from_unit(coordinates) if self.designing else space.points(x, coordinates)
