"""`EGO` optimises a function with no uncertain inputs, by its expected improvement."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from jkrig.kriging.kernels import Kernel
from jkrig.learning.acquisition import Rule
from jkrig.learning.assessment import Assessment, Evidence, ResponseModel
from jkrig.learning.batches import Pool, greedy_batch
from jkrig.learning.checks.probes import Claim
from jkrig.learning.levels import Allowance, Runs, open_levels
from jkrig.learning.loop import Loop
from jkrig.learning.method import DISCRETE_DESIGNS, FIDELITIES, method_of
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import Streak
from jkrig.learning.tuning import TUNING
from jkrig.measures.expectations import Expected
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import are_new, keep_known_limits
from jkrig.optimize.answer import Answer
from jkrig.optimize.incumbent import incumbent, require_deterministic
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.questions.optimum.improvement import ExpectedImprovement
from jkrig.surrogate.updating import Fitter


@dataclass(frozen=True, kw_only=True)
class EGO(Strategy):
    """Maximises expected improvement times the probability of feasibility.

    Every point of a batch maximises it, believing the predictions at those before it, and at
    those that are still running.

    Args:
        initial: The first batch; by default 2 for each variable and 4 more.
        batch: Points in each later batch; one by default.
        tolerance: It stops when the expected improvement stays below this share of the
            objective's spread.
        kernel: As in `fit`.
        limit: The most calls when there is no budget; by default 50 + 25 for each variable.
        acquisition: A `jkrig.Acquisition`, or a function like one, that chooses the runs.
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
    batch: int | None = None
    tolerance: float = 1e-6
    kernel: str | Kernel = "blend"
    limit: int | None = None
    asynchronous: bool = False
    acquisition: Rule | None = None

    def __post_init__(self) -> None:
        self._require(positive="initial batch limit", fractions="tolerance")


class _Improvement(Assessment[None]):
    """An `_Improvement` takes the best simulated design, and asks how much another could gain."""

    reason = "the expected improvement is below the tolerance"

    def __init__(self, evidence: Evidence, settings: EGO, rng: Rng) -> None:
        super().__init__(evidence)
        data, space = evidence.data, self.space
        self.answer = best = incumbent(self.task, data, evidence.surrogate)
        self.subproblem = Subproblem.of(self.task, evidence.surrogate, data)
        self.improvement = ExpectedImprovement.of(self.subproblem, data, best)
        self.unit, log_gain = self.improvement.best(rng)
        # More full runs would average their own jitter away, but not that of the cheap levels.
        least = TUNING.roundings * self.improvement.rounding() if evidence.levels else 0.0
        known = sum(len(data.levels[level]) for level in (0, *evidence.levels))
        is_enough = known >= TUNING.least_runs_by_variable * len(space.design)
        self.is_exhausted = log_gain == -np.inf and space.lattice.size < np.inf
        self.passes = (
            self.is_exhausted or is_enough and np.exp(log_gain) <= max(settings.tolerance, least)
        )

    def claims(self) -> list[Claim]:
        best = cast(Answer, self.answer)
        # Any feasible design would be better than one that is not.
        return [Claim(self.subproblem, best.x, best.values + (np.inf if best.fault else 0))]

    def batch_size(self, settled: Streak) -> int:
        return 0 if self.is_exhausted else 1

    def next_runs(
        self, rule: Rule | None, allowance: Allowance, data: Simulations, rng: Rng
    ) -> Runs:
        space, surrogate, improvement = self.space, self.evidence.surrogate, self.improvement
        if rule:
            drawn = space.from_unit(improvement.candidates(rng)[::2][1:])
            points = np.vstack([space.from_unit(self.unit), drawn])
            points = points[keep_known_limits(self.task, points) & are_new(self.task, points, data)]
            pool = Pool(points, np.ones((len(points), len(surrogate.sources))))
            return (
                greedy_batch(space, surrogate, pool, rule, allowance, data, rng)
                if len(points)
                else (points,)
            )
        # The criterion has gradients, so each run maximises it and is not merely the best of a
        # pool. If no runs are out, the first maximum is known already.
        batch = [*space.units(np.vstack([level.awaited for level in data.levels]))] or [self.unit]
        for before in range(data.out + data.affordable(np.ceil(allowance.cost)) - 1):
            improvement = improvement.believing(batch[before], rng)
            if before + 1 == len(batch):
                batch.append(improvement.best(rng)[0])
        units = np.array(batch)[data.out :]
        if not allowance.cheap or len(open_levels(surrogate, data)) == 1:
            return (space.from_unit(units),)
        return self._at_levels(units, data, rng)

    def _at_levels(self, units: np.ndarray, data: Simulations, rng: Rng) -> Runs:
        """Run each design at the level that tells most for its cost, or in full if likely."""
        surrogate, runs = self.evidence.surrogate, [tuple(own.points[:0] for own in data.levels)]
        for unit in units:
            pool = Pool(self.space.from_unit(unit[None]), np.ones((1, len(surrogate.sources))))
            # The answer is a full run, so the budget must keep one.
            is_unlikely = self.improvement.chance(unit) < TUNING.likely_answer
            allowance = Allowance(1, 1, is_unlikely and data.remaining >= len(units) + 1)
            runs.append(greedy_batch(self.space, surrogate, pool, None, allowance, data, rng))
        return tuple(map(np.vstack, zip(*runs, strict=True)))


@method_of.register(EGO)
class EGOMethod(Loop[EGO]):
    supports = frozenset([DISCRETE_DESIGNS, FIDELITIES])

    def __init__(self, settings: EGO, task: Task) -> None:
        super().__init__(settings, task)
        variables = len(self.space.design)
        self.usual_start, self.usual_limit = 2 * variables + 4, 50 + 25 * variables
        self.confirmations += 1  # Each of EGO's tests rests on one more run, and not on a batch.

    def first_memory(self, data: Simulations) -> None:
        require_deterministic(self.task, "EGO")
        if not all(type(measure) is Expected for measure in self.task.measures):
            raise ValueError("EGO takes responses' names, Expected and known functions only")

    def model(self, task: Task) -> ResponseModel:
        return Fitter(task, self.settings.kernel, "constant")

    def assess(self, evidence: Evidence, rng: Rng) -> Assessment:
        return _Improvement(evidence, self.settings, rng)
