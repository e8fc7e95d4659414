"""`Calibration` simulates where the surrogate's error changes the posterior most."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.trends import TrendChoice
from jkrig.learning.acquisition import Rule
from jkrig.learning.assessment import Assessment, Evidence, ResponseModel
from jkrig.learning.batches import CANDIDATES, greedy_batch
from jkrig.learning.checks.record import Refutation
from jkrig.learning.levels import Allowance, Runs, joined
from jkrig.learning.loop import Loop, State
from jkrig.learning.method import Step, method_of
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import Streak
from jkrig.measures.expectations import Expected
from jkrig.numerics.precision import on_device
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.questions.posterior.accuracy import Accuracy, Pattern
from jkrig.questions.posterior.blocks import blocks_of
from jkrig.questions.posterior.brackets import is_outside
from jkrig.questions.posterior.checks import Trials, pool_of
from jkrig.questions.posterior.errors import UNKNOWN
from jkrig.questions.posterior.likelihood import EDGE, Likelihood
from jkrig.questions.posterior.outputs import Outputs, outputs_of
from jkrig.questions.posterior.posterior import PARTICLES, Posterior, start_of
from jkrig.sampling.densities import normal_points
from jkrig.sampling.tempering import tempered_particles
from jkrig.surrogate.updating import Fitter

if TYPE_CHECKING:
    from jkrig.questions.posterior.question import Inference

UNEXPLAINED = 1e-3  # Measurements are not explained if their p-value is below this.
_OVERLAP = 0.5
_UPHELD = 1.4
_TO_EDGE = 4  # The edge of crashes gets this many times its share of the particles, of a batch.
_TOO_WIDE = 4  # A learnt error of so many times the measurements' own deviation explains nothing.
_RHAT = 1.02
_OWN_KERNELS = 4  # So many outputs get a kernel each. More share one, and tell more of its lengths.


@dataclass(frozen=True, kw_only=True)
class Calibration(Strategy):
    """Simulates where the surrogate's error changes the posterior most.

    Args:
        tolerance: It stops when the surrogate's standard errors in each posterior mean and
            deviation are below this share of that deviation.
        initial: The first batch; by default 2 for each input that varies, and 3 more.
        batch: Later batches; by default an eighth of the points so far.
        kernel: As in `fit`.
        limit: The most calls when there is no budget; by default 100 + 40 for each input.
        trend: As in `fit`, but for "dynamic". A function reads a row of the problem's `inputs`.
        acquisition: A `jkrig.Acquisition`, or a function like one, that chooses the runs.
        asynchronous: Propose a point whenever a worker is free, and keep `batch` runs out; by
            default one for each worker. The result then depends on the order in which runs finish.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"y": 2 * p["a"]}, uncertain={"a": dist.Normal(0, 9)})
        >>> strategy = jkrig.strategies.Calibration(tolerance=0.02)
        >>> round(jkrig.calibrate(problem, {"y": 6}, errors=0.1, strategy=strategy).mean["a"], 1)
        3.0

    Source:
        Sinsbeck and Nowak (2017), "Sequential Design of Computer Experiments for the Solution of
        Bayesian Inverse Problems".
    """

    tolerance: float = 0.07
    initial: int | None = None
    batch: int | None = None
    kernel: str | Kernel = "auto"
    limit: int | None = None
    asynchronous: bool = False
    acquisition: Rule | None = None
    trend: TrendChoice = "auto"

    def __post_init__(self) -> None:
        self._require(positive="tolerance initial batch limit")


class _Memory(NamedTuple):
    outputs: tuple[Outputs, ...] = ()
    particles: np.ndarray | None = None  # These are some of the last posterior's.
    trials: Trials = Trials()

    @property
    def columns(self) -> list[str]:
        return [name for own in self.outputs for name in own.columns]


class _Inferred(Assessment[_Memory]):
    """An `_Inferred` samples the posterior, and finds how far the surrogate's error may move it."""

    reason = "the surrogate's errors are within the tolerance"

    def __init__(self, evidence: Evidence, settings: Calibration, rng: Rng) -> None:
        super().__init__(evidence)
        self.question, space, memory = cast("Inference", self.task), self.space, self.memory
        measurements, surrogate = self.question.measurements, evidence.surrogate
        near = (
            normal_points(CANDIDATES, len(space.uncertain), rng)
            if memory.particles is None
            else memory.particles
        )
        blocks, priors = blocks_of(space, measurements, memory.outputs)
        runs = space.normals(evidence.data.succeeded.points, self.task.start)
        # A study with no earlier step first finds the posterior near which the errors count.
        for _ in range(2 if memory.particles is None else 1):
            pattern = Pattern.near(space, surrogate, measurements.conditions, near)
            stated = measurements.conditions, blocks, tuple(priors.values()), tuple(priors)
            likelihood = on_device(Likelihood(surrogate, *stated, pattern.scales, pattern.factors))
            self.start = start_of(likelihood, runs, memory.particles, rng)
            self.run = run = tempered_particles(likelihood, self.start, PARTICLES, rng)
            near = run.particles.u[:CANDIDATES]
        accuracy = Accuracy.of(space, likelihood, pattern, run.particles, rng)
        chains, logs = run.particles.u[None, None], np.array([run.log_evidence])
        self.posterior = posterior = Posterior(likelihood, memory.outputs, chains, logs, accuracy)
        trials = memory.trials.judged(self.task, posterior, evidence.data)
        self.is_explained = posterior.p_value >= UNEXPLAINED
        # The estimate of the error is noisy, and must not undo a pass that its checks have upheld.
        allowed = settings.tolerance * (_UPHELD if trials.rounds else 1)
        is_accurate = accuracy.worst <= allowed and accuracy.overlap >= _OVERLAP
        # A posterior that explains nothing is not worth refining, once the surrogate is not to
        # blame.
        is_moot = (
            not self.is_explained and np.mean(np.sum(likelihood.fits(near).ratios, (1, 2))) < 1
        )
        self.passes = (is_accurate or is_moot) and run.is_complete and not trials.contradicted
        self.memory = memory._replace(particles=near, trials=trials)
        note = f"the surrogate may move the posterior by {accuracy.worst:.2g} of its deviations"
        self.answer = self._answer(posterior, note * (not self.passes))

    def _fault(self, posterior: Posterior) -> str:
        advice = "check their units and errors and the prior's range, or give `discrepancy`"
        if not self.is_explained:
            chance = f"p = {posterior.p_value:.1g}"
            return f"no parameters explain the measurements within the prior ({chance}): {advice}"
        names, medians = posterior.likelihood.names, np.median(posterior.table, axis=(0, 1, 2))
        learnt = dict(zip(names, medians[len(self.space.uncertain) :], strict=True))
        for own in self.question.measurements.responses:
            is_free = own.scatter.deviation.words == UNKNOWN and np.ptp(own.seen)
            if is_free and learnt[f"error({own.name})"] > _TOO_WIDE * own.seen.std():
                reason = f"those of {own.name!r} scatter far less than they are missed"
                return f"no parameters explain the measurements, as {reason}: {advice}"
        runs = self.evidence.data.succeeded.points
        is_outside_table = self.question.is_of_table and is_outside(
            self.space, self.task.start, posterior.some(PARTICLES), runs
        )
        return (
            "the posterior lies beyond the table's runs, so it is extrapolated" * is_outside_table
        )

    def _answer(self, posterior: Posterior, note: str) -> Answer:
        return Answer(
            self.task.start,
            *posterior.moments(),
            self.evidence.surrogate,
            posterior=posterior,
            checks=self.memory.trials.checks,
            fault=self._fault(posterior),
            message=note,
        )

    @property
    def rests_on_surrogate(self) -> bool:
        return False  # Its error is not that of a measure, which the loop would judge by hindsight.

    def probing(self, checks: Refutation, rng: Rng) -> tuple[Refutation, np.ndarray]:
        data = self.evidence.data
        if self.question.is_of_table:
            return checks, data.points[:0]
        trials, points = self.memory.trials.probing(
            self.task, self.posterior, self.is_explained, data, rng
        )
        self.memory = self.memory._replace(trials=trials)
        return checks, points

    def final(self, rng: Rng) -> Answer:
        posterior, last = self.posterior.thorough(self.start, rng), cast(Answer, self.answer)
        unchecked = "the answer had settled, but is not checked in full" * bool(
            self.memory.trials.probes
        )
        answer = self._answer(posterior, last.message or unchecked)
        rhat = posterior.diagnostics()[0].max()
        fault = f"independent runs of the sampler disagree (R-hat {rhat:.3g})" * bool(rhat > _RHAT)
        return replace(answer, fault=answer.fault or fault)

    def batch_size(self, settled: Streak) -> int:
        return max(1, self.evidence.worth // 8)

    def next_runs(
        self, rule: Rule | None, allowance: Allowance, data: Simulations, rng: Rng
    ) -> Runs:
        # Runs a little outside the posterior fix the slopes within it.
        wider = CANDIDATES // 4
        u = np.vstack([self.run.particles.u[: CANDIDATES - wider], self.run.earlier[:wider]])
        pool = pool_of(self.task, self.posterior.likelihood, u, rng)
        pool.importance[-wider:] = 0
        # The kriging model cannot tell where the simulator starts to fail; bisection must do.
        likelihood = self.posterior.likelihood
        depths = np.abs(np.asarray(likelihood.fits(u).crash))
        count = int(
            min(allowance.cost * np.mean(depths < EDGE) * _TO_EDGE + rng.random(), allowance.cost)
        )
        nearest = pool.points[np.argsort(depths)[: max(np.sum(depths < EDGE) // 4, count)]]
        edge = nearest[rng.permutation(len(nearest))[:count]]
        surrogate, rest = self.evidence.surrogate, allowance.less(count)
        return joined(edge, greedy_batch(self.space, surrogate, pool, rule, rest, data, rng))


@method_of.register(Calibration)
class CalibrationMethod(Loop[Calibration]):
    solves = ("calibrate",)

    def __init__(self, settings: Calibration, task: Task) -> None:
        super().__init__(settings, task)
        self.question = cast("Inference", task)
        varied = np.ptp(self.question.measurements.conditions, axis=0) > 0
        inputs = len(self.space.inputs) - int(np.sum(self.space.read_designs & ~varied))
        self.usual_start, self.usual_limit = 2 * inputs + 3, 100 + 40 * inputs

    @property
    def confirmations(self) -> int:
        return 1 if self.question.is_of_table else super().confirmations

    @property
    def search(self) -> dict[str, str]:
        """Other measurements void the state, but no simulation."""
        return super().search | {"measurements": self.question.measurements.digest}

    def first_memory(self, data: Simulations) -> _Memory:
        return _Memory()

    def task_for(self, memory: _Memory) -> Task:
        return replace(self.task, objectives=tuple(map(Expected, memory.columns)))

    def model(self, task: Task) -> ResponseModel:
        problem = task.problem
        shared = len(task.objectives) > _OWN_KERNELS and not (problem.noise or problem.cheaper)
        return Fitter(task, self.settings.kernel, self.trend("linear"), shared=shared)

    def assess(self, evidence: Evidence, rng: Rng) -> Assessment:
        return _Inferred(evidence, self.settings, rng)

    def step(self, state: State, data: Simulations, rng: Rng) -> Step[State]:
        """Make the surrogate's outputs from the runs so far, and then step as any loop does."""
        outputs, data = outputs_of(self.task.responses, data)
        memory = state.memory._replace(outputs=outputs)
        if memory.columns != state.memory.columns:
            state, memory = State(memory, state.settled.after(False)), _Memory(outputs)
        return super().step(state._replace(memory=memory), data, rng)
