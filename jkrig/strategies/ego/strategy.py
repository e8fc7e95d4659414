"""Efficient global optimisation, on the logarithm of the expected improvement."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jkrig.kriging.kernels import Kernel
from jkrig.numerics.types import Rng
from jkrig.optimize.batches import greedy_batch
from jkrig.optimize.incumbent import incumbent, require_deterministic
from jkrig.optimize.levels import Allowance, Runs, completion, first_runs, open_levels
from jkrig.optimize.refutation.probes import Claim
from jkrig.optimize.refutation.record import Refutation
from jkrig.optimize.stopping import Streak, at_call_limit, converged
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.expectations import Expected
from jkrig.problem.simulations import Simulations
from jkrig.strategies.ego.acquisition import Acquisition
from jkrig.strategies.method import DISCRETE_DESIGNS, FIDELITIES, STEERING, Method, Step, method_of
from jkrig.strategies.settings import Strategy
from jkrig.surrogate.updating import Fitter, WarmStart

# With fewer points for each variable, a small expected improvement says little.
_LEAST_POINTS = 5
_ROUNDINGS = 3  # An improvement of less than so many of a model's own is not real.
_LIKELY = 0.9  # To be feasible and better than the best


@dataclass(frozen=True, kw_only=True)
class EGO(Strategy):
    """Maximises expected improvement times the probability of feasibility.

    Every point of a batch maximises it, believing the predictions at those before it, and at
    those that are still running.

    Args:
        initial: The first batch; by default 2 for each variable and 4 more.
        batch: Points in each later batch.
        tolerance: It stops when the expected improvement stays below this share of the
            objective's spread.
        kernel: As in `fit`.
        limit: The most calls when there is no budget; by default 50 + 25 for each variable.
        asynchronous: Propose a point whenever a worker is free, and keep `batch` runs out; by
            default one for each worker. The result then depends on the order in which runs finish.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"f": (p["a"] - 0.3) ** 2}, design={"a": (0, 1)})
        >>> round(jkrig.minimize(problem, "f", strategy=jkrig.strategies.EGO(batch=2)).x["a"], 2)
        0.3

    Source:
        Jones, Schonlau and Welch (1998), "Efficient Global Optimization of Expensive Black-Box
        Functions".
    """

    initial: int | None = None
    batch: int = 1
    tolerance: float = 1e-6
    kernel: str | Kernel = "blend"
    limit: int | None = None
    asynchronous: bool = False

    def __post_init__(self) -> None:
        self._require(positive="initial batch limit", fractions="tolerance")


class _State(NamedTuple):
    warm: WarmStart | None = None
    settled: Streak = Streak(3)
    refutation: Refutation = Refutation()


@method_of.register(EGO)
class EGOMethod(Method[EGO, _State]):
    supports = frozenset([DISCRETE_DESIGNS, FIDELITIES])
    adjustable = (*STEERING, "limit", "tolerance")

    def start(self, data: Simulations, rng: Rng) -> Step[_State]:
        require_deterministic(self.task, "EGO")
        if not all(type(measure) is Expected for measure in self.task.measures):
            raise ValueError("EGO takes responses' names, Expected and known functions only")
        return Step.of(_State(), first_runs(self.task, self._first, data, rng))

    @property
    def _first(self) -> int:
        return self.settings.initial or self.first_batch(2 * len(self.space.design) + 4)

    def step(self, state: _State, data: Simulations, rng: Rng) -> Step[_State]:
        settings, task, dimension = self.settings, self.task, len(self.space.design)
        refutation = state.refutation.judged(task, data)
        fitter = Fitter(task, settings.kernel, "constant")
        surrogate, warm = fitter.fit(refutation.fitted(data), state.warm, rng)
        if rest := completion(task, self._first, surrogate, data, rng):
            return Step.of(state._replace(warm=warm), rest)
        best = incumbent(task, data, surrogate)
        answer = refutation.reported(task, best, data, warm.splits)
        final = at_call_limit(answer, data, settings.limit or 50 + 25 * dimension)
        subproblem = Subproblem.of(task, surrogate, data)
        acquisition = present = Acquisition.of(subproblem, data, best)
        unit, log_gain = acquisition.best(rng)
        # More full runs would average their own jitter away, but not that of the cheap levels.
        least = _ROUNDINGS * acquisition.rounding() if warm.levels.used else 0.0
        small = np.exp(log_gain) <= max(settings.tolerance, least) and not refutation.contradicted
        state = _State(warm, state.settled.after(small), refutation)
        known = sum(len(data.levels[level]) for level in (0, *warm.levels.used))
        exhausted = log_gain == -np.inf and self.space.lattice.size < np.inf
        if exhausted or state.settled.complete and known >= _LEAST_POINTS * dimension:
            # Any feasible design would be better than one that is not.
            claim = Claim(subproblem, best.x, best.values + (np.inf if best.fault else 0))
            refutation, probes = refutation.probing([claim], data, rng)
            if not len(probes):
                reason = "the expected improvement is below the tolerance"
                return Step.last(state, converged(answer, reason))
            if not final:
                unchecked = refutation.reported(task, best, data, warm.splits)
                return Step(state._replace(refutation=refutation), probes, unchecked)
        if final:
            return Step.last(state, final)
        # Without runs that are out, the best design is known already.
        awaited = np.vstack([level.awaited for level in data.levels])
        batch = [*self.space.units(awaited)] or [unit]
        for before in range(data.out + data.affordable(data.vacancies(settings.batch)) - 1):
            acquisition = acquisition.believing(batch[before], rng)
            if before + 1 == len(batch):
                batch.append(acquisition.best(rng)[0])
        units = np.array(batch)[data.out :]
        if state.settled.passes or len(open_levels(surrogate, data)) == 1:
            return Step(state, self.space.from_unit(units), answer)
        return Step.of(state, self._at_levels(present, units, data), answer)

    def _at_levels(self, acquisition: Acquisition, units: np.ndarray, data: Simulations) -> Runs:
        """Each at the level that tells most of it for its cost, unless it is a likely answer."""
        surrogate, runs = (
            acquisition.subproblem.surrogate,
            [[own.points[:0]] for own in data.levels],
        )
        importance = np.ones((1, len(surrogate.sources)))
        for unit in units:
            point = self.space.from_unit(unit[None])
            # The answer is a full run, so the budget must keep one.
            cheap = acquisition.chance(unit) < _LIKELY and data.remaining >= len(units) + 1
            chosen = greedy_batch(
                self.space, surrogate, point, importance, Allowance(1, 1, cheap), data
            )
            runs = [[*old, new] for old, new in zip(runs, chosen, strict=True)]
        return tuple(map(np.vstack, runs))
