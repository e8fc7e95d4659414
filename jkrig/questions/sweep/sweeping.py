"""`Sweeping` refines one surrogate until a measure is known at all of a sweep's designs."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from scipy.special import ndtri

from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.trends import TrendChoice
from jkrig.learning.acquisition import Rule
from jkrig.learning.assessment import Assessment, Evidence
from jkrig.learning.checks.probes import Claim
from jkrig.learning.levels import Allowance, Runs
from jkrig.learning.loop import Loop
from jkrig.learning.method import method_of
from jkrig.learning.refinement import Offer, batch_among, offer_of
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import Streak
from jkrig.learning.tuning import TUNING
from jkrig.measures.measure import NEGLIGIBLE
from jkrig.numerics.precision import ROUNDING
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import TOLERATED_CRASHES, Answer, crash_share
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.questions.sweep.nodes import Node
from jkrig.sampling.statistics import Z_95

if TYPE_CHECKING:
    from jkrig.questions.sweep.question import Sweep

_MOST_FIRST = 25  # The first design visits so many designs, so that a narrow peak meets a run.


@dataclass(frozen=True, kw_only=True)
class Sweeping(Strategy):
    """Simulates at the designs whose values are least certain, until the whole band is narrow.

    Args:
        tolerance: It stops when a probability's 95 % band is within this much of its reliability
            index, which is 0.02 at one half and a sixth of 1e-3. Any other measure's band must be
            within a fifth of this share of its range.
        depth: A probability below this share of the greatest need be known no better than one of
            that size. The same holds for its complement.
        initial: The first batch; by default one for each design, up to 25, and at least 2 for each
            random input and 2 more.
        batch: Later batches; by default a sixth of the points so far.
        kernel: As in `fit`.
        limit: The most calls when there is no budget; by default 20 for each random input, at least
            600, and thrice that with noise.
        trend: As in `fit`, but for "dynamic". A function reads a row of the problem's `inputs`.
        acquisition: A `jkrig.Acquisition`, or a function like one, that chooses the runs.
        asynchronous: Propose a point whenever a worker is free, and keep `batch` runs out; by
            default one for each worker. The result then depends on the order in which runs finish.

    Example:
        >>> laws, fails = {"s": dist.Normal()}, jkrig.Probability("g", below=0)
        >>> problem = jkrig.Problem(
        ...     lambda p: {"g": p["r"] - p["s"]}, design={"r": (0, 5)}, uncertain=laws
        ... )
        >>> strategy = jkrig.strategies.Sweeping(depth=1e-7)
        >>> curve = jkrig.sweep(problem, fails, over="r", strategy=strategy)
        >>> print(f"{curve.value[-1]:.0e}")
        3e-07

    Source:
        Gidaris, Taflanidis and Mavroeidis (2015), "Kriging Metamodeling in Seismic Risk Assessment
        Based on Stochastic Ground Motion Models".
    """

    tolerance: float = 0.05
    depth: float = 1e-3
    initial: int | None = None
    batch: int | None = None
    kernel: str | Kernel = "auto"
    limit: int | None = None
    asynchronous: bool = False
    acquisition: Rule | None = None
    trend: TrendChoice = "auto"

    def __post_init__(self) -> None:
        self._require(positive="tolerance depth initial batch limit")
        if self.depth > 1:
            raise ValueError(f"depth is a share of the greatest probability, not {self.depth}")


class _Memory(NamedTuple):
    densities: Densities = ()  # Each design has one.
    is_yield: bool = False  # The event is likely at every design.


class _Band(Assessment[_Memory]):
    """A `_Band` estimates the measure at each design, and compares its error with the tolerance."""

    reason = "the band is within the tolerance at every design"

    def __init__(self, evidence: Evidence, settings: Sweeping, rng: Rng) -> None:
        super().__init__(evidence)
        self.grid, surrogate = cast("Sweep", self.task).grid, evidence.surrogate
        self.whole = Subproblem.of(self.task, surrogate, evidence.fitted)
        # A search counts a crash as a penalty, which would be no part of a mean that is asked for.
        plain = Subproblem.of(self.task, replace(surrogate, crashes=None), evidence.fitted)
        self.plain, self.is_probability = plain.criteria[0], plain.criteria[0].is_probability
        criterion = self.whole.criteria[0] if self.is_probability else self.plain
        starts = self.memory.densities or [None] * len(self.grid.designs)
        self.nodes = [
            Node.at(replace(criterion, density=density), x, rng)
            for x, density in zip(self.grid.designs, starts, strict=True)
        ]
        values, errors = np.transpose([node.rough for node in self.nodes])
        self.floor, self.allowed = self._allowed(values, settings)
        self.needs = np.nan_to_num([node.model_error for node in self.nodes] / self.allowed)
        self.passes = bool(self.needs.max() <= 1)
        self.crashes = self._doubts_of_crashes(values, rng)
        self.answer = self._answer(values, errors)
        is_yield = self.is_probability and bool(np.all(values - self.crashes > 0.5))
        if surrogate.crashes is not None and is_yield != self.task.is_yield:
            self.passes = False  # The crashes were counted on the wrong side.
        self.memory = _Memory(tuple(node.criterion.density for node in self.nodes), is_yield)

    def _allowed(self, values: np.ndarray, settings: Sweeping) -> tuple[float, np.ndarray]:
        """Give the least probability that is resolved, and each design's greatest error."""
        share = settings.tolerance / Z_95
        if not self.is_probability:
            # A level curve has no range, and is judged by how much the runs scatter.
            size = np.fmax(np.ptp(values), TUNING.spread_share * self.plain.spread)
            return 0.0, share * TUNING.spread_share * size + ROUNDING * np.abs(values)
        floor = max(settings.depth * min(values.max(), 1 - values.min()), NEGLIGIBLE)
        index = ndtri(np.maximum(np.minimum(values, 1 - values), floor))
        return min(floor, 0.5), share * np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)

    def _doubts_of_crashes(self, values: np.ndarray, rng: Rng) -> np.ndarray:
        """Give the part of each value that is there only because crashes count towards the event.

        For any other measure than a probability, it is the probability of a crash.
        """
        surrogate, designs = self.evidence.surrogate, self.grid.designs
        if surrogate.crashes is None:
            return np.zeros(len(designs))
        if not self.is_probability:
            return np.array([crash_share(surrogate, self.space, x) for x in designs])

        def added(node: Node) -> float:
            side = self.plain.opposite() if node.is_complement else self.plain
            pair = node.criterion, replace(side, density=node.criterion.density)
            rngs = map(np.random.default_rng, [rng.integers(2**31)] * 2)
            a, b = (
                c.estimator(TUNING.drawn, r)(node.x).value for c, r in zip(pair, rngs, strict=True)
            )
            return b - a if node.is_complement else a - b

        return np.array(list(map(added, self.nodes)))

    def _answer(self, values: np.ndarray, errors: np.ndarray) -> Answer:
        task, fault, note = self.task, "", ""
        # The checks look for no mode that is far below the floor.
        errors = np.hypot(errors, TUNING.missed_share * self.floor / Z_95)
        if not self.is_probability:
            if (share := self.crashes.max()) > TOLERATED_CRASHES:
                fault = (
                    f"at {self._named(self.crashes)} the simulator gives no result with a "
                    f"probability of {share:.2g}, and the value extrapolates there"
                )
        elif np.any(self.crashes > self.allowed) and np.any(values - self.crashes > 0.5):
            # A curve from rare to likely does not tell whether its event is the unsafe side.
            errors = np.hypot(errors, self.crashes / Z_95)
            fault = (
                f"at {self._named(self.crashes / self.allowed)} the simulator gives no result "
                "where the event is not predicted; if that is the event, return a value for it"
            )
        if not np.isfinite(values).all():
            fault = f"{task.objectives[0]} has no value at {self._named(~np.isfinite(values))}"
        if not self.passes:
            note = f"the least certain design has {self._named(self.needs)}"
        return Answer(
            self.grid.designs,
            values[:, None],
            errors[:, None],
            self.evidence.surrogate,
            is_yield=task.is_yield,
            fault=fault,
            message=note,
        )

    def _named(self, scores: np.ndarray) -> str:
        """Name the design with the highest score."""
        design = self.space.named(self.grid.designs[np.argmax(scores)])
        shown = {n: f"{v:.4g}" if isinstance(v := design[n], float) else v for n in self.grid.ticks}
        return " and ".join(f"{name} = {value}" for name, value in shown.items())

    def claims(self) -> list[Claim]:
        values, claims = cast(Answer, self.answer).values, []
        for row in self.grid.landmarks:
            own = replace(self.whole.criteria[0], density=self.nodes[row].criterion.density)
            value = values[row].clip(self.floor, 1 - self.floor) if self.floor else values[row]
            claims.append(Claim(replace(self.whole, criteria=[own]), self.grid.designs[row], value))
        return claims

    def final(self, rng: Rng) -> Answer:
        # The designs share their random numbers, so that the curve is smooth.
        seed, allowed = int(rng.integers(2**31)), TUNING.sampling_share * self.allowed
        pairs = (node.accurate(own, seed) for node, own in zip(self.nodes, allowed, strict=True))
        return self._answer(*np.transpose(list(pairs)))

    def batch_size(self, settled: Streak) -> int:
        return max(2, self.evidence.worth // (10 if settled.passes else 6))

    def next_runs(
        self, rule: Rule | None, allowance: Allowance, data: Simulations, rng: Rng
    ) -> Runs:
        # The square is each design's part in the summed variance, in units of what is allowed.
        priorities = (self.needs / (self.needs.max() or 1)) ** 2 + ROUNDING
        offers = [
            offer_of(self.whole, self.space.to_unit(node.x)[None], [(node.posterior, own)])
            for node, own in zip(self.nodes, priorities[:, None], strict=True)
        ]
        return batch_among(self.whole, Offer.joined(offers), rule, data, allowance, rng)


@method_of.register(Sweeping)
class SweepingMethod(Loop[Sweeping]):
    solves = ("sweep",)
    adjustable = (*Loop.adjustable, "depth")

    def __init__(self, settings: Sweeping, task: Task) -> None:
        super().__init__(settings, task)
        inputs, designs = len(self.space.uncertain), len(cast("Sweep", task).conditions)
        self.usual_start = max(12, 2 * inputs + 2, min(designs, _MOST_FIRST))
        self.usual_limit = max(600, 20 * inputs)

    @property
    def search(self) -> dict[str, str]:
        """Add the designs. A stored study that gets others keeps its runs, and begins anew."""
        return super().search | {"designs": repr(np.asarray(self.task.conditions).tolist())}

    def first_memory(self, data: Simulations) -> _Memory:
        return _Memory()

    def task_for(self, memory: _Memory) -> Task:
        return replace(self.task, is_yield=memory.is_yield)

    def assess(self, evidence: Evidence, rng: Rng) -> Assessment:
        return _Band(evidence, self.settings, rng)
