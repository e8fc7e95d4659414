"""`Frugal` runs small batches where the optimum under uncertainty is least certain."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.trends import TrendChoice
from jkrig.learning.acquisition import Rule
from jkrig.learning.assessment import Assessment, Evidence
from jkrig.learning.checks.probes import Claim
from jkrig.learning.corrected_loop import CorrectedLoop
from jkrig.learning.levels import Allowance, Runs
from jkrig.learning.method import method_of
from jkrig.learning.refinement import refinement
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import Streak
from jkrig.learning.tuning import TUNING
from jkrig.measures.measure import is_probability
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.optimize.box import Box
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.questions.optimum.comparison import Comparison, is_cheap
from jkrig.questions.optimum.crashes import towards_crashes
from jkrig.questions.optimum.region import allowed_rivals, promising_runs, rival_designs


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
        trend: As in `fit`, but for "dynamic". A function reads a row of the problem's `inputs`.
        acquisition: A `jkrig.Acquisition`, or a function like one, that chooses the runs.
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
    acquisition: Rule | None = None
    trend: TrendChoice = "auto"

    def __post_init__(self) -> None:
        self._require(positive="initial batch tolerance limit")
        self._require_numbers("check", "not be negative", lambda value: value >= 0)
        if self.check and self.check < 10:
            raise ValueError(f"check needs at least 10 simulations, not {self.check}")


class _Memory(NamedTuple):
    centre: np.ndarray
    width: float = 1.0  # The trust region spans this share of each range.
    densities: Densities = ()
    crash_rounds: float = 0
    leads: tuple[np.ndarray, ...] = ()  # These discrete designs may be the best.


class _Optimum(Assessment[_Memory]):
    """An `_Optimum` finds the surrogate's optimum, and compares it with rivals in the posterior."""

    reason = "no further gain is likely beyond the tolerance"

    def __init__(self, evidence: Evidence, settings: Frugal, rng: Rng) -> None:
        super().__init__(evidence)
        last, fitted = self.memory, evidence.fitted
        revealing = evidence.data[np.array(evidence.checks.revealing, int)]
        # A probe that reveals a hidden mode or basin reopens the whole design space.
        if len(revealing):
            last = last._replace(width=1.0)
        subproblem = Subproblem.of(self.task, evidence.surrogate, fitted, last.densities)
        subproblem = subproblem.adapted(last.centre, rng)
        box, leads = Box.whole(len(last.centre)), promising_runs(subproblem, fitted, revealing)
        starts = [last.centre, *subproblem.promising(box, rng, leads)]
        start, *basins = subproblem.rough_optima(box, starts, rng)
        subproblem = subproblem.adapted(start, rng)
        samples = self._samples(subproblem)
        optima = subproblem.optima(
            box, [start, *last.leads], samples, rng, tolerance=self._accuracy
        )
        centre = optima[0].point
        # The rivals of a discrete design may lie anywhere.
        if is_discrete := bool(self.space.lattice.steps):
            subproblem = subproblem.adapted(centre, rng)
            rivals, radii = allowed_rivals(
                subproblem, [own.point for own in optima], last.width, rng
            )
        else:
            rivals, radii = rival_designs(subproblem, centre, last.width, basins, rng)

        rivals = subproblem.on_targets(rivals, rng)
        self.comparison = comparison = Comparison.of(
            subproblem, rivals, radii, settings.tolerance, rng
        )
        self.answer, error, self.gap = comparison.answer(
            Box.around(centre, last.width), 2 * samples, rng
        )
        self.passes = comparison.suffices(error, self.gap)

        # Half of the next batch tests how near to the simulator's failures the optimum may go.
        if last.crash_rounds < TUNING.crash_rounds:
            size = settings.batch or self.batch_size(evidence.settled.after(self.passes))
            wanted = -(-fitted.affordable(fitted.vacancies(size)) // 2)
            self.urgent = towards_crashes(subproblem, fitted, centre, wanted, rng)
        progress = evidence.data.progress
        width = np.clip(last.width * comparison.growth() ** progress, TUNING.narrowest_region, 1)
        rounds = last.crash_rounds + bool(len(self.urgent)) * progress
        rivalling = comparison.leads if is_discrete else ()
        self.memory = _Memory(centre, float(width), subproblem.densities, rounds, rivalling)

    @property
    def _accuracy(self) -> float:
        """Give the search's tolerance in the objective's score. A probit needs less accuracy."""
        is_one_risk = len(self.task.quantities) == 1 and is_probability(self.task.objectives[0])
        return 1e-3 if is_one_risk else 1e-4

    def _samples(self, subproblem: Subproblem) -> int:
        """Give the search more samples once its answer may be the last, or a batch is large."""
        usual = 2048 if self.task.constraints else 1024
        return 4 * usual if self.evidence.settled.passes or not is_cheap(subproblem) else usual

    def claims(self) -> list[Claim]:
        answer = cast(Answer, self.answer)
        return [] if answer.fault else [Claim(self.comparison.subproblem, answer.x, answer.values)]

    def batch_size(self, settled: Streak) -> int:
        worth, shortfall = self.evidence.worth, self.comparison.shortfall(self.gap)
        is_far_off = worth >= TUNING.many_runs and shortfall > TUNING.far_off
        return max(2, worth // (10 if settled.passes else 3 if is_far_off else 5))

    def next_runs(
        self, rule: Rule | None, allowance: Allowance, data: Simulations, rng: Rng
    ) -> Runs:
        own = self.comparison
        needs = zip(own.posteriors, own.priorities(), strict=True)
        return refinement(own.subproblem, own.designs, needs, rule, data, allowance, rng)


@method_of.register(Frugal)
class FrugalMethod(CorrectedLoop[Frugal]):
    adjustable = (*CorrectedLoop.adjustable, "check")

    def __init__(self, settings: Frugal, task: Task) -> None:
        super().__init__(settings, task)
        inputs = len(self.space.inputs)
        self.usual_start = max(12, 4 * inputs) // (2 if task.problem.gradients else 1)
        self.usual_limit = 100 + 60 * inputs

    def first_memory(self, data: Simulations) -> _Memory:
        if self.settings.check and self.task.problem.noise == "numerical":
            raise ValueError(
                "`check` takes the runs as the truth, which with noise='numerical' they are not"
            )
        return _Memory(self.first_centre(data))

    def assess(self, evidence: Evidence, rng: Rng) -> Assessment:
        return _Optimum(evidence, self.settings, rng)
