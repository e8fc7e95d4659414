"""`ModuAim` is the MODU-AIMe of Zhang and Taflanidis, for a front under uncertainty."""

from dataclasses import dataclass, replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from jkrig.estimation.model_error import score_posterior, with_model_error
from jkrig.estimation.population import Population
from jkrig.estimation.scales import Score
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.trends import TrendChoice
from jkrig.kriging.validation import loo_errors
from jkrig.learning.acquisition import Rule
from jkrig.learning.assessment import Assessment, Evidence, ResponseModel
from jkrig.learning.checks.probes import Claim
from jkrig.learning.checks.record import Refutation
from jkrig.learning.filling import filling_points, first_size
from jkrig.learning.levels import Allowance, Runs
from jkrig.learning.loop import Loop
from jkrig.learning.method import STEERING, method_of
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import Streak
from jkrig.learning.tuning import TUNING
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import INFEASIBLE, Answer, crash_fault
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.questions.front.dominance import (
    dominated,
    maximum_spread,
    representatives,
    scaled,
    spans,
)
from jkrig.questions.front.predictive import Designs, Predictive, on_front_scale, sample_count
from jkrig.questions.front.refinement import refined_front
from jkrig.questions.front.search import Descent, evolve
from jkrig.sampling.densities import Mixture, sobol
from jkrig.surrogate.updating import Fitter


@dataclass(frozen=True, kw_only=True)
class ModuAim(Strategy):
    """One kriging model of all simulations, refined around the designs that have not converged.

    Args:
        initial: The first batch; by default 4 for each input, and at least 16.
        accuracy: That batch grows until cross-validation explains this share of each response's
            variance, to three times its size at most.
        batch: Later batches; by default a quarter of the points so far, but 2 to 4 for each input.
        solver: "nsga2", or "epsilon" for ε-constraints on gradients with two objectives.
            A target is always held by the latter.
        population: NSGA-II's population; the ε-constraint solver finds a fifth as many designs.
        generations: NSGA-II's generations.
        polish: Designs of the final front to improve by gradients, besides its extremes; None
            leaves the extremes too.
        convergence: It stops when the previous front's spread and non-dominated share exceed this.
        slack: Domination by less than this share of the front's range does not count.
        sampling: Refine "around" the non-converged designs, or in the whole "non_dominated"
            region as a support vector machine sees it.
        clusters: Pareto designs whose importance densities are mixed.
        samples: θ-samples for a probability; an expectation takes a quarter.
        kernel: As in `fit`. The default is the Gaussian, since a product kernel is much the
            fastest; or with labels "blend", which learns which are alike.
        iterations: The most iterations.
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
        >>> strategy = jkrig.strategies.ModuAim(population=20, generations=10)
        >>> front = jkrig.pareto(problem, ["loss", lambda x: x["a"]], strategy=strategy)
        >>> round(float(front.x["a"].max()), 1)
        1.0

    Source:
        Zhang and Taflanidis, "Multi-Objective Design under Uncertainty Using a Kriging-Based
        Evolutionary Optimizer".
    """

    initial: int | None = None
    accuracy: float = 0.8
    batch: int | None = None
    solver: str = "nsga2"
    population: int = 100
    generations: int = 40
    polish: int | None = 0
    convergence: float = 0.9
    slack: float = 0.01
    sampling: str = "around"
    clusters: int = 4
    samples: int = 2048
    kernel: str | Kernel | None = None
    iterations: int = 15
    asynchronous: bool = False
    acquisition: Rule | None = None
    trend: TrendChoice = "auto"

    def __post_init__(self) -> None:
        self._require(
            positive="initial batch population generations clusters samples iterations",
            fractions="accuracy convergence slack",
            solver=("nsga2", "epsilon"),
            sampling=("around", "non_dominated"),
        )
        self._require_numbers("polish", "not be negative", lambda value: value >= 0)
        self._require_numbers("samples", "be at least 4", lambda value: value >= 4)


class _Memory(NamedTuple):
    first: int  # The first design had this size.
    iteration: int = 0
    densities: Densities = ()
    front: Designs | None = None
    populations: tuple[Population | None, ...] = ()  # These estimators found the front.
    progress: float = 0.0  # This share of a batch has come in since the front was found.


class _Front(Assessment[_Memory]):
    """A `_Front` finds the surrogate's Pareto set and compares it with the last (Steps 3 to 7)."""

    reason = "the front has stopped moving"
    needs_new_runs = True

    def __init__(self, evidence: Evidence, settings: ModuAim, rng: Rng) -> None:
        super().__init__(evidence)
        self.settings, self.last = settings, (last := self.memory)
        subproblem = Subproblem.of(self.task, evidence.surrogate, evidence.fitted, last.densities)
        subproblem = self._adapted(subproblem, last.front, rng) if last.front else subproblem
        previous = last.front.units if last.front else sobol(8, len(self.space.design), rng)
        self.predictive = predictive = Predictive.of(
            subproblem, previous, settings.samples, settings.population, rng
        )
        # Fronts only a few runs apart would agree anyway, so an iteration takes a whole batch.
        progress = last.progress + evidence.data.progress
        if last.front and progress < 1 and not evidence.settled.complete:
            self.front, self.memory = predictive(previous), last._replace(progress=progress)
            return
        self.front = front = self._search(predictive, previous, rng)
        # Checks that agree teach the model nothing, so a test that has passed is not repeated.
        self.passes = evidence.settled.complete or bool(
            last.front and self._covers(predictive, last.front, front)
        )
        self.answer = Answer(self.space.from_unit(front.units), front.values, np.nan * front.values)
        iteration = last.iteration + (progress >= 1)
        self.memory = _Memory(
            last.first, iteration, subproblem.densities, front, predictive.populations
        )

    def claims(self) -> list[Claim]:
        """Claim the front's ends and its middle."""
        if self.predictive.violation(self.front).any():
            return []
        ends = self._ends(self.predictive, self.front, self.evidence.checks.designs)
        designs = self.space.from_unit(ends.units)
        return list(map(Claim, repeat(self.predictive.subproblem), designs, ends.values))

    def probing(self, checks: Refutation, rng: Rng) -> tuple[Refutation, np.ndarray]:
        checks, probes = super().probing(checks, rng)
        if len(probes):  # A round of probes does not count as an iteration.
            self.memory = self.memory._replace(iteration=self.last.iteration)
        return checks, probes

    def limit_reached(self) -> str:
        is_last = self.memory.iteration >= self.settings.iterations
        return "the iterations ran out before the front stopped moving" * is_last

    def batch_size(self, settled: Streak) -> int:
        inputs = len(self.space.inputs)
        size = max(8, int(np.clip(self.evidence.worth // 4, 2 * inputs, 4 * inputs)))
        return size // 2 if settled.passes and self.answer else size

    def next_runs(
        self, rule: Rule | None, allowance: Allowance, data: Simulations, rng: Rng
    ) -> Runs:
        """Refine around the designs that the last metamodel had not found (Eq. 8)."""
        predictive, moving = self.predictive, np.zeros(len(self.front.units), bool)
        if self.last.front and self.answer:
            then = replace(predictive, populations=self.last.populations)(self.front.units)
            moving = dominated(predictive.objectives(then), predictive.objectives(self.last.front))
        data = replace(self.evidence.data, running=data.running)
        return refined_front(
            predictive, data, self.settings.sampling, rule, rng, allowance, self.front, moving
        )

    def _adapted(self, subproblem: Subproblem, front: Designs, rng: Rng) -> Subproblem:
        """Give each rare event a mixture of its importance densities at some Pareto designs."""
        objectives = on_front_scale(subproblem, front.values)
        members = representatives(objectives, self.settings.clusters, rng)

        def adapted(c: Criterion) -> Criterion:
            c = c.rescaled(front.units[members[0]])
            if not any(part.is_rare for part in c.parts):
                return c
            parts = [c.adapted(unit, None, rng, 1024).density for unit in front.units[members]]
            return replace(c, density=Mixture.of(*((1.0, part) for part in parts if part)))

        return replace(subproblem, criteria=list(map(adapted, subproblem.criteria)))

    def _search(self, predictive: Predictive, previous: np.ndarray, rng: Rng) -> Designs:
        settings = self.settings
        if not _descends(settings, self.task):
            return evolve(predictive, previous, settings.generations, rng)
        descent = Descent(predictive, np.median(previous, axis=0), settings.samples, rng)
        return descent.epsilon_constraints(previous, max(settings.population // 5, 3), rng)

    def _covers(self, predictive: Predictive, old: Designs, front: Designs) -> bool:
        """Tell whether the last front, on this metamodel, is as wide and good as the new one."""
        again = predictive(old.units)
        previous, current = predictive.objectives(again), predictive.objectives(front)
        lost = dominated(previous, current, self.settings.slack * spans(current))
        lost |= predictive.violation(again) > predictive.violation(front).min() + TUNING.lost
        return min(maximum_spread(previous, current), 1 - lost.mean()) > self.settings.convergence

    def _ends(self, predictive: Predictive, front: Designs, checked: np.ndarray | None) -> Designs:
        """Give the front's ends and middle, or those already `checked` while they still span it.

        An end wanders where its objective is flat, and each new one would need new checks.
        """
        current = predictive.objectives(front)
        if checked is not None:
            ends = predictive(checked)
            if maximum_spread(predictive.objectives(ends), current) > self.settings.convergence:
                return ends
        middle = np.argmin(scaled(current, current).max(axis=1))
        return front.take(np.unique([*np.argmin(current, axis=0), middle]))

    def final(self, rng: Rng) -> Answer:
        """Give the front with the exact variance and its errors; empty if it is not feasible."""
        predictive, front = self.predictive, self.front
        settings, subproblem = self.settings, self._adapted(predictive.subproblem, front, rng)
        predictive = replace(predictive, subproblem=subproblem)
        if settings.polish is not None and not _descends(settings, self.task):
            rows = representatives(predictive.objectives(front), settings.polish, rng)
            descent = Descent(predictive, np.median(front.units, axis=0), settings.samples, rng)
            front = descent.polish(front, rows)
        columns = [
            _with_errors(c, front.units, 2 * settings.samples, rng) for c in subproblem.criteria
        ]
        values, errors = np.transpose(columns, (2, 1, 0))
        objectives = on_front_scale(subproblem, values)
        kept = ~dominated(objectives, objectives) & (predictive.violation(front) == 0)
        kept &= np.isfinite(values).all(axis=1)
        kept &= [not crash_fault(subproblem, x) for x in self.space.from_unit(front.units)]
        rows = np.flatnonzero(kept)[np.argsort(objectives[kept, 0])]
        answer = Answer(self.space.from_unit(front.units[rows]), values[rows], errors[rows])
        answer = replace(answer, surrogate=subproblem.surrogate, densities=subproblem.densities)
        return answer if len(rows) else replace(answer, fault=INFEASIBLE)


@method_of.register(ModuAim)
class ModuAimMethod(Loop[ModuAim]):
    solves = ("pareto",)
    adjustable = (*STEERING, "iterations")

    def __init__(self, settings: ModuAim, task: Task) -> None:
        super().__init__(settings, task)
        self.usual_start, self.usual_limit = max(16, 4 * len(self.space.inputs)), np.inf

    @property
    def confirmations(self) -> int:
        # Only a slack makes the test easy to pass by chance.
        return super().confirmations if self.settings.slack else 1

    def first_memory(self, data: Simulations) -> _Memory:
        if _descends(self.settings, self.task) and len(self.task.objectives) != 2:
            raise ValueError(
                "the ε-constraint solver, which a target needs, takes exactly two objectives"
            )
        return _Memory(first_size(self.task, self.first_size, data))

    def model(self, task: Task) -> ResponseModel:
        usual = "blend" if self.space.labels.categories else "gaussian"
        return Fitter(task, self.settings.kernel or usual, self.trend("linear"), modes=True)

    def lacking(self, evidence: Evidence, rng: Rng) -> Runs | None:
        """Let the first design grow until the metamodel is accurate: Steps 1, 2 and 8."""
        data, surrogate, first = evidence.data, evidence.surrogate, evidence.memory.first
        if rest := super().lacking(evidence, rng):
            return rest
        may_grow = (
            not evidence.memory.front and len(data.asked) < 3 * first and data.remaining > first
        )
        is_smooth = len(surrogate.sources) == len(surrogate.outputs) and not evidence.levels
        if may_grow and is_smooth and _explained(surrogate.model) < self.settings.accuracy:
            return (filling_points(replace(self.task, x=None), -(-first // 2), rng),)
        return None

    def assess(self, evidence: Evidence, rng: Rng) -> Assessment:
        return _Front(evidence, self.settings, rng)


def _descends(settings: ModuAim, task: Task) -> bool:
    """Tell whether gradients find the front. A genetic search would never meet a target."""
    return settings.solver == "epsilon" or any(own.is_target for own in task.constraints)


def _with_errors(criterion: Criterion, units: np.ndarray, samples: int, rng: Rng) -> np.ndarray:
    """Give each design's value and error, with the shape (designs, 2), on common samples."""
    estimator = criterion.estimator(sample_count(criterion, samples), rng)
    score = Score(criterion.space, estimator, criterion.scale)

    def chunk(units: np.ndarray) -> np.ndarray:
        posterior = score_posterior(score, units, rng)
        pairs = zip(posterior.estimates, posterior.deviations, strict=True)
        return np.array([with_model_error(*pair, score.scale)[:2] for pair in pairs])

    return in_chunks(chunk, units, size=32)


def _explained(model: Kriging) -> float:
    """Give the least share of an output's variance that leave-one-out predictions explain."""
    squares = np.mean(loo_errors(model)[0] ** 2, axis=0)
    return float(np.min(1 - squares / (model.y.var(axis=0) + 1e-300)))
