"""`ActiveLearning` simulates where the sign of a limit state is uncertain."""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.limit_state import LimitState
from jkrig.estimation.sample_average import pointwise
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.trends import TrendChoice
from jkrig.learning.acquisition import Rule
from jkrig.learning.assessment import Assessment, Evidence
from jkrig.learning.batches import CANDIDATES, Pool, greedy_batch, with_mode_candidates
from jkrig.learning.checks.audit import Audit
from jkrig.learning.checks.probes import Claim
from jkrig.learning.levels import Allowance, Runs, joined
from jkrig.learning.loop import Loop
from jkrig.learning.method import method_of
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import Streak, converged
from jkrig.learning.tuning import TUNING
from jkrig.measures.measure import NEGLIGIBLE
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer, risk_answer
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.questions.risk.rules import ExpectedFeasibility, LeastSure
from jkrig.questions.risk.signs import Signs
from jkrig.sampling.densities import fit_mixture, resample
from jkrig.sampling.rare import SAMPLERS, USUAL
from jkrig.sampling.statistics import rule_of_three
from jkrig.surrogate.training import GROWTH
from jkrig.surrogate.updating import Fitter

_RANDOM_RUNS = "random runs"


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
        limit: The most calls when there is no budget; by default 10 for each random input, at
            least 600, and thrice that with noise.
        trend: As in `fit`, but for "dynamic". A function reads a row of the problem's `inputs`.
        acquisition: A `jkrig.Acquisition`, or a function like one, that chooses the runs.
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
    limit: int | None = None
    asynchronous: bool = False
    acquisition: Rule | None = None
    trend: TrendChoice = "auto"

    def __post_init__(self) -> None:
        positive = "tolerance initial batch samples limit"
        self._require(positive=positive, criterion=("variance", "u", "eff"), sampler=SAMPLERS)
        if self.acquisition is not None and self.criterion != "variance":
            raise ValueError("give `criterion` or `acquisition`, not both")


class _Memory(NamedTuple):
    samples: int
    is_yield: bool = False  # This has the meaning of `Task.is_yield`.
    audit: Audit = Audit()
    signs: Signs = Signs()


class _Risk(Assessment[_Memory]):
    """A `_Risk` estimates the probability, with an interval for sampling and kriging error."""

    def __init__(
        self, evidence: Evidence, settings: ActiveLearning, first_size: int, rng: Rng
    ) -> None:
        super().__init__(evidence)
        self.kernel = settings.kernel
        self.limit = limit = self._unsafe_side(settings.sampler, rng)
        self.task = replace(self.task, is_yield=limit.integrand.is_yield)
        probability, error, _, terms, _ = limit.estimate
        self.interval, self.source = limit.interval(rng), f"{limit.sampler} sampler"
        u, weights, _ = limit.samples
        densities = (fit_mixture(u, weights * terms[:, 0], rng),)

        allowed = settings.tolerance * max(min(probability, 0.5), NEGLIGIBLE)
        uncertain = weights @ limit.misclassification / (TUNING.misclassified * allowed)
        is_narrow = np.ptp(self.interval) <= 2 * allowed and uncertain <= 1
        self.passes = is_narrow or self.interval[1] < NEGLIGIBLE
        samples = self.memory.samples
        if error > TUNING.sampling_share * allowed and uncertain < 2:
            samples = min(4 * samples, 16 * settings.samples)
        self.memory = self.memory._replace(samples=samples, is_yield=self.task.is_yield)
        # With noise a surrogate is itself an average, and learns no faster than sampling does.
        if not self.task.problem.noise:
            self._watch_progress(first_size)
        answer = self._audited(settings.tolerance)
        self.answer = replace(answer, densities=densities, surrogate=evidence.surrogate)

    def _watch_progress(self, first_size: int) -> None:
        """Note whether the surrogate has stalled, and choose the model for the next step."""
        limit, runs, audit = self.limit, self.evidence.worth, self.memory.audit
        if runs >= TUNING.audit_from * first_size:
            audit = audit.after(runs, limit.estimate.value, *self.interval)
        self.is_stalled = audit.share > 0 and not self.passes
        is_due = self.is_stalled or runs >= TUNING.overdue * len(self.space.uncertain)
        # A trial that fails costs a step, which must not be one of the last.
        is_due = is_due and self.evidence.data.remaining >= (GROWTH - 1) * runs
        doubtful = limit.samples.weights @ limit.misclassification
        signs = self.memory.signs.after(
            doubtful / max(limit.estimate.value, NEGLIGIBLE), runs, is_due
        )
        self.memory = self.memory._replace(audit=audit, signs=signs)

    def _audited(self, tolerance: float) -> Answer:
        """Answer by the surrogate, or by the random runs where those are the better evidence."""
        task, limit, audit = self.task, self.limit, self.memory.audit
        if sampled := audit.sampled(task, limit, self.evidence.data):
            is_narrower = np.ptp(sampled.interval) < np.ptp(self.interval)
            if sampled.refutes(*self.interval) or not self.passes and (audit.drifts or is_narrower):
                self.interval, self.source = sampled.interval, _RANDOM_RUNS
                self.passes = np.ptp(self.interval) <= 2 * tolerance * min(sampled.value, 0.5)
                self.memory = self.memory._replace(audit=audit.continued())
                note = f"the surrogate is poor, so this estimate is of {sampled.runs} random runs"
                return _answer(task, limit, sampled.value, *self.interval, note)
        if self.passes:  # A mode that the checks then reveal is news, and no setback.
            self.memory = self.memory._replace(audit=Audit(draws=audit.draws))
        return _answer(task, limit, limit.estimate.value, *self.interval)

    def _unsafe_side(self, sampler: str, rng: Rng) -> LimitState:
        """Sample the event, or its complement if the event holds in most runs with a result.

        Samplers, tolerances and checks all go by the rarer side, whichever the user has named.
        """
        (samples, is_yield, *_), task = self.memory, self.task

        def sampled(is_yield: bool) -> LimitState:
            side = Integrand.of(self.evidence.surrogate, task.measures[0], is_yield=is_yield)
            return LimitState.sampled(side.unsafe(), task.start, sampler, samples, rng)

        limit = sampled(is_yield)
        excused = 0.0 if is_yield else limit.crash_probability
        return sampled(not is_yield) if limit.estimate.value - excused > USUAL else limit

    @property
    def rests_on_surrogate(self) -> bool:
        return self.source != _RANDOM_RUNS

    def claims(self) -> list[Claim]:
        answer, evidence = cast(Answer, self.answer), self.evidence
        subproblem = Subproblem.of(self.task, evidence.surrogate, evidence.fitted, answer.densities)
        return [Claim(subproblem, self.task.start, answer.values)]

    def final(self, rng: Rng) -> Answer:
        """Give the answer with a surrogate of the values, of which users ask other questions."""
        answer = cast(Answer, self.answer)
        if not self.task.by_signs:
            return answer
        fitter = Fitter(replace(self.task, by_signs=False), self.kernel, modes=True)
        return replace(answer, surrogate=fitter.fit(self.evidence.fitted, None, rng)[0])

    def concluded(self, answer: Answer) -> Answer:
        if self.interval[1] >= NEGLIGIBLE:
            reason = f"the interval is within the tolerance ({self.source})"
            return converged(answer, reason)
        data = self.evidence.data
        # A response that never moved gives no hint of how far failure is: only the count does.
        flat = any(np.ptp(data.succeeded.responses[name]) == 0 for name in self.task.responses)
        upper = rule_of_three(len(data)) if flat else NEGLIGIBLE
        interval, note = (0.0, upper), f"no failure was found; the probability is below {upper:.2g}"
        if answer.is_yield:
            interval = (1 - upper, 1.0)
            note = f"the event always held; the probability that it does not is below {upper:.2g}"
        return converged(replace(answer, interval=interval, message=""), note)

    def batch_size(self, settled: Streak) -> int:
        return max(2, self.evidence.worth // (5 if self.task.problem.noise else 10))

    def next_runs(
        self, rule: Rule | None, allowance: Allowance, data: Simulations, rng: Rng
    ) -> Runs:
        audit, random = self.memory.audit, data.points[:0]
        # Rounding at random keeps the share, even when points are proposed one at a time.
        if audit.share and (count := int(audit.share * int(allowance.cost) + rng.random())):
            audit, random = audit.drawing(self.task, self.limit, count, self.evidence.data, rng)
            self.memory = self.memory._replace(audit=audit)
        return joined(random, self._refinement(rule, allowance.less(len(random)), data, rng))

    def _refinement(
        self, rule: Rule | None, allowance: Allowance, data: Simulations, rng: Rng
    ) -> Runs:
        space, limit = self.space, self.limit
        surrogate, margins = limit.integrand.surrogate, limit.margins
        mass = limit.samples.weights * limit.misclassification
        distance = np.abs(margins.system())
        if not mass.sum() > 1e-3 * NEGLIGIBLE:
            mass = 1.0 * (distance <= np.quantile(distance, TUNING.nearest_share))
        rows, repeats = np.unique(resample(mass, CANDIDATES, rng), return_counts=True)
        points = space.points(limit.x, limit.samples.u[rows])
        # The kriging model cannot tell where the simulator starts to fail; a random choice must do.
        edge = np.flatnonzero(limit.crashing()[1][rows] > limit.misclassification[rows] / 2)
        share = int(allowance.cost) * repeats[edge].sum() / CANDIDATES
        # Rounding up would give the edge every point, when points are proposed one at a time.
        share = int(np.ceil(share) if data.progress == 1 else share + rng.random())
        at_edge = points[rng.permutation(edge)[:share]]

        contributions = pointwise(limit.integrand, points)[1] + 1e-200
        importance = contributions * (repeats / contributions.sum(axis=1))[:, None]
        if rule:  # A rule may ask for any response by name, and so gets the whole surrogate.
            columns = [
                column for column, _ in self.evidence.surrogate.columns_of(self.task.measures[0])
            ]
            surrogate = self.evidence.surrogate
            deviation = np.sqrt(margins.variance[rows, margins.governing()[rows]]) + 1e-300
            spread_out = importance @ np.eye(len(surrogate.sources))[columns]
            pool = Pool(points, spread_out, np.array([margins.system()[rows], deviation]))
        else:
            pool = Pool(*with_mode_candidates(space, surrogate, data, points, importance, rng))
        full, *cheap = greedy_batch(space, surrogate, pool, rule, allowance.less(share), data, rng)
        full = np.vstack([full, at_edge])
        return full if surrogate.noise else np.unique(full, axis=0), *cheap


@method_of.register(ActiveLearning)
class ActiveLearningMethod(Loop[ActiveLearning]):
    solves = ("failure_probability",)
    adjustable = (*Loop.adjustable, "criterion")
    offered = ("margin", "margin_std")

    def __init__(self, settings: ActiveLearning, task: Task) -> None:
        super().__init__(settings, task)
        inputs = len(self.space.uncertain)
        self.usual_start, self.usual_limit = max(12, 2 * inputs + 2), max(600, 10 * inputs)

    @property
    def rule(self) -> Rule | None:
        named = {"u": LeastSure(), "eff": ExpectedFeasibility()}
        return named.get(self.settings.criterion) or super().rule

    def first_memory(self, data: Simulations) -> _Memory:
        return _Memory(self.settings.samples)

    def task_for(self, memory: _Memory) -> Task:
        return replace(self.task, is_yield=memory.is_yield, by_signs=memory.signs.in_use)

    def assess(self, evidence: Evidence, rng: Rng) -> Assessment:
        return _Risk(evidence, self.settings, self.first_size, rng)


def _answer(
    task: Task, unsafe: LimitState, probability: float, lower: float, upper: float, note: str = ""
) -> Answer:
    """Give the event's probability, from that of the `unsafe` side and its interval."""
    crashes = unsafe.crash_probability
    percent = round(100 * crashes / (unsafe.estimate.averages[0] + 1e-300))
    whose = "complement's " * task.is_yield
    lost = f"{percent} % of the {whose}probability is where the simulator gives no result"
    message = "; ".join(filter(None, [note, lost * bool(percent)]))
    if task.is_yield:  # The event may be a usual failure after all, which crashes would add to.
        probability, lower, upper = 1 - probability, 1 - upper, min(1 - lower + crashes, 1.0)
    elif probability > 1 - USUAL:  # The event may be a poor yield, to which crashes would not add.
        lower = max(lower - crashes, 0.0)
    answer = risk_answer(task, probability, (lower, upper))
    return replace(answer, is_yield=task.is_yield, message=message)
