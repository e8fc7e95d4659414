"""`EGO` optimises a function with no uncertain inputs, by its expected improvement."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.trends import TrendChoice
from jkrig.learning.acquisition import Acquisition, Candidates, Rule
from jkrig.learning.assessment import Assessment, Evidence, ResponseModel
from jkrig.learning.batches import Pool, greedy_batch
from jkrig.learning.checks.probes import Claim
from jkrig.learning.levels import Allowance, Runs
from jkrig.learning.loop import Loop
from jkrig.learning.method import DISCRETE_DESIGNS, FIDELITIES, method_of
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import Streak
from jkrig.learning.tuning import TUNING
from jkrig.measures.expectations import Expected
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.optimize.incumbent import incumbent, require_deterministic
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.questions.optimum.improvement import Improvement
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
        trend: As in `fit`, but for "dynamic". A function reads a row of the problem's `inputs`.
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
    trend: TrendChoice = "auto"

    def __post_init__(self) -> None:
        self._require(positive="initial batch limit", fractions="tolerance")


class ExpectedImprovement(Acquisition):
    """`ExpectedImprovement`, the default rule, takes the design that promises to gain the most."""

    def __call__(self, candidates: Candidates) -> np.ndarray:
        return cast(np.ndarray, candidates.log_improvement)


class _Incumbent(Assessment[None]):
    """An `_Incumbent` takes the best simulated design, and asks how much another could gain."""

    reason = "the expected improvement is below the tolerance"

    def __init__(self, evidence: Evidence, settings: EGO, rng: Rng) -> None:
        super().__init__(evidence)
        data, space = evidence.data, self.space
        self.answer = best = incumbent(self.task, data, evidence.surrogate)
        self.subproblem = Subproblem.of(self.task, evidence.surrogate, data)
        self.improvement = Improvement.of(self.subproblem, data, best)
        self.proposals = self.improvement.proposals(rng)
        log_gain = self.proposals.scores[0]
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
        """Choose one run after another, each believing the predictions at those before it."""
        space, surrogate, improvement = self.space, self.evidence.surrogate, self.improvement
        count, runs = data.affordable(np.ceil(allowance.cost)), list[Runs]()
        before = tuple(level.awaited for level in data.levels)
        for _ in range(max(count, 1)):
            for unit in (believed := space.units(np.vstack(before))):
                improvement = improvement.believing(unit, rng)
            units, scores = improvement.proposals(rng) if len(believed) else self.proposals
            # Only the best could win by the default rule, so the others need no covariances.
            rows = np.arange(len(units)) if rule else np.argmax(scores, keepdims=True)
            pool = Pool.even(space.from_unit(units[rows]), surrogate)
            pool = pool._replace(log_improvement=scores[rows])
            # The answer is a full run, so a likely one is run in full, and the budget keeps one.
            cheap = allowance.cheap and data.remaining >= count + 1
            cheap = cheap and self.improvement.chance(units[0]) < TUNING.likely_answer
            choice = rule or ExpectedImprovement(), Allowance(1, 1, cheap)
            runs.append(before := greedy_batch(space, surrogate, pool, *choice, data, rng))
            data = data.awaiting(before)
        return tuple(map(np.vstack, zip(*runs, strict=True)))


@method_of.register(EGO)
class EGOMethod(Loop[EGO]):
    supports = frozenset([DISCRETE_DESIGNS, FIDELITIES])
    offered = ("log_improvement",)

    def __init__(self, settings: EGO, task: Task) -> None:
        super().__init__(settings, task)
        variables = len(self.space.design)
        self.usual_start, self.usual_limit = 2 * variables + 4, 50 + 25 * variables

    @property
    def confirmations(self) -> int:
        return super().confirmations + 1  # Each test rests on one more run, and not on a batch.

    def first_memory(self, data: Simulations) -> None:
        require_deterministic(self.task, "EGO")
        if not all(type(measure) is Expected for measure in self.task.measures):
            raise ValueError("EGO takes responses' names, Expected and known functions only")

    def model(self, task: Task) -> ResponseModel:
        return Fitter(task, self.settings.kernel, self.trend("constant"))

    def assess(self, evidence: Evidence, rng: Rng) -> Assessment:
        return _Incumbent(evidence, self.settings, rng)
