"""Multi-objective design under uncertainty: MODU-AIMe of Zhang and Taflanidis."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from jkrig.estimation.model_error import score_posterior, with_model_error
from jkrig.estimation.population import Population
from jkrig.estimation.scales import Score
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.validation import loo_errors
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import INFEASIBLE, Answer
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.filling import filling_points, first_size
from jkrig.optimize.fronts import dominated, maximum_spread, representatives, spans
from jkrig.optimize.levels import Runs, completion, first_runs, joined
from jkrig.optimize.refutation.probes import Claim
from jkrig.optimize.refutation.record import Refutation
from jkrig.optimize.refutation.stencil import stencil
from jkrig.optimize.stopping import Streak, converged, stopped
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import Mixture, sobol
from jkrig.strategies.method import EVERYTHING, STEERING, Method, Step, method_of
from jkrig.strategies.modu_aim.predictive import Designs, Predictive, on_front_scale, sample_count
from jkrig.strategies.modu_aim.refinement import refined_front
from jkrig.strategies.modu_aim.search import Descent, evolve
from jkrig.strategies.settings import Strategy
from jkrig.surrogate.updating import Fitter, WarmStart

# A design of the previous front is lost if it now breaks the constraints by this much more.
_LOST = 0.05


@dataclass(frozen=True, kw_only=True)
class ModuAim(Strategy):
    """One kriging model of all simulations, refined around the designs that have not converged.

    Args:
        initial: The first batch; by default 4 for each input, and at least 16.
        accuracy: That batch grows until cross-validation explains this share of each response's
            variance, to three times its size at most.
        batch: Later batches; by default a quarter of the points so far, but 2 to 4 for each input.
        solver: "nsga2", or "epsilon" for ε-constraints on gradients with two objectives.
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
        kernel: As in `fit`. A product kernel such as the Gaussian is much the fastest. With
            labels the default becomes "blend", which learns which are alike.
        iterations: The most iterations.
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
    kernel: str | Kernel = "gaussian"
    iterations: int = 15
    asynchronous: bool = False

    def __post_init__(self) -> None:
        self._require(
            positive="initial batch population generations clusters samples iterations",
            fractions="accuracy convergence slack",
            solver=("nsga2", "epsilon"),
            sampling=("around", "non_dominated"),
        )
        self._require_numbers("polish", "not be negative", lambda value: value >= 0)
        self._require_numbers("samples", "be at least 4", lambda value: value >= 4)


class _State(NamedTuple):
    first: int  # The size of the first design
    settled: Streak
    iteration: int = 0
    warm: WarmStart | None = None
    densities: Densities = ()
    front: Designs | None = None
    populations: tuple[Population | None, ...] = ()  # The estimators that found it
    refutation: Refutation = Refutation()
    progress: float = 0.0  # The share of a batch that has come in since that front was found


@method_of.register(ModuAim)
class ModuAimMethod(Method[ModuAim, _State]):
    solves = ("pareto",)
    supports = EVERYTHING
    adjustable = (*STEERING, "iterations")

    def start(self, data: Simulations, rng: Rng) -> Step[_State]:
        settings, task = self.settings, self.task
        if settings.solver == "epsilon" and len(task.objectives) != 2:
            raise ValueError("the ε-constraint solver takes exactly two objectives")
        usual = self.first_batch(max(16, 4 * len(self.space.inputs)))
        first = first_size(task, settings.initial or usual, data)
        # A slack makes the test easier to pass by chance, so it must then pass twice.
        state = _State(first, Streak(2 if settings.slack else 1))
        return Step.of(state, first_runs(task, first, data, rng))

    def step(self, state: _State, data: Simulations, rng: Rng) -> Step[_State]:
        settings, task, old = self.settings, self.task, state.front

        # Steps 1, 2 and 8: the metamodel, on a first design that grows until it is accurate.
        refutation = state.refutation.judged(task, data)
        fitted = refutation.fitted(data)
        surrogate, warm = Fitter(task, self._kernel, modes=True).fit(fitted, state.warm, rng)
        if rest := completion(task, state.first, surrogate, fitted, rng):
            return Step.of(state._replace(warm=warm, refutation=refutation), rest)
        if refutation.contradicted:
            state = state._replace(settled=state.settled.after(False))
        probes = stencil(self.space, data, warm.splits)
        # The last answer stands while a new mode's plane is measured.
        if len(probes) and state.warm and data.remaining >= 1:
            unsettled = state.settled.after(False)
            return Step(state._replace(warm=warm, settled=unsettled, refutation=refutation), probes)
        may_grow = not old and len(data.asked) < 3 * state.first and data.remaining > state.first
        smooth = len(surrogate.sources) == len(surrogate.outputs) and not warm.levels.used
        if may_grow and smooth and _explained(surrogate.model) < settings.accuracy:
            more = filling_points(replace(task, x=None), -(-state.first // 2), rng)
            return Step(state._replace(warm=warm), more)
        subproblem = Subproblem.of(task, surrogate, fitted, state.densities)

        # Steps 3 to 5: importance densities, samples, and the metamodel's Pareto set.
        subproblem = self._adapted(subproblem, old, rng) if old else subproblem
        previous = old.units if old else sobol(8, len(self.space.design), rng)
        predictive = Predictive.of(subproblem, previous, settings.samples, settings.population, rng)
        batch = data.vacancies(self._batch(fitted.worth(warm.levels.used)))
        refined = partial(refined_front, predictive, data, settings.sampling, rng)
        # Fronts that a few runs divide would agree by default. So an iteration takes a whole batch.
        progress = state.progress + data.progress
        if old and progress < 1 and not state.settled.complete and not len(probes):
            state = state._replace(warm=warm, refutation=refutation, progress=progress)
            allowance, still = (
                self.allowance(batch, data, state.settled),
                np.zeros(len(old.units), bool),
            )
            return Step.of(state, refined(allowance, predictive(old.units), still))
        front = self._search(predictive, previous, rng)

        # Step 6: convergence, and then our attempt to refute the ends of the front.
        # Checks that agree teach the model nothing, so a test that has passed is not put again.
        covers = state.settled.complete or (old and self._covers(predictive, old, front))
        settled = state.settled.after(bool(covers) and not len(probes))
        if settled.passes and not predictive.violation(front).any():
            ends = self._ends(predictive, front, refutation.designs)
            claims = list(
                map(Claim, repeat(subproblem), self.space.from_unit(ends.units), ends.values)
            )
            refutation, probes = refutation.probing(claims, data, rng)
        kept = warm, subproblem.densities, front, predictive.populations, refutation
        iteration = state.iteration + (not len(probes) and progress >= 1)
        following = _State(state.first, settled, iteration, *kept)
        done = settled.complete and not len(probes) and not len(data.running)
        if done or following.iteration >= settings.iterations or data.remaining < 1:
            answer = refutation.reported(
                task, self._exact_answer(predictive, front, rng), data, warm.splits
            )
            if done:
                return Step.last(following, converged(answer, "the front has stopped moving"))
            limit = "the budget" if data.remaining < 1 else "the iterations"
            before = "was checked" if settled.passes and len(probes) else "stopped moving"
            return Step.last(
                following, stopped(answer, f"{limit} ran out before the front {before}")
            )

        # Step 7: refinement around the designs that the last metamodel had not found (Eq. 8).
        moving = np.zeros(len(front.units), bool)
        if old:
            then = replace(predictive, populations=state.populations)(front.units)
            moving = dominated(predictive.objectives(then), predictive.objectives(old))
        runs: Runs = (probes,)
        if not settled.complete:  # The test must pass again, on a model that has learnt more.
            batch = batch // 2 if settled.passes and not settings.batch else batch
            runs = joined(probes, refined(self.allowance(batch, data, settled), front, moving))
        answer = Answer(self.space.from_unit(front.units), front.values, np.nan * front.values)
        return Step.of(following, runs, refutation.reported(task, answer, data, warm.splits))

    def _batch(self, points: int) -> int:
        inputs = len(self.space.inputs)
        return self.settings.batch or max(8, int(np.clip(points // 4, 2 * inputs, 4 * inputs)))

    @property
    def _kernel(self) -> str | Kernel:
        usual = self.settings.kernel == ModuAim.kernel and self.space.labels.categories
        return "blend" if usual else self.settings.kernel

    def _adapted(self, subproblem: Subproblem, front: Designs, rng: Rng) -> Subproblem:
        """Each probability's density is a mixture of those at some designs of the front."""
        objectives = on_front_scale(subproblem, front.values)
        members = representatives(objectives, self.settings.clusters, rng)

        def adapted(c: Criterion) -> Criterion:
            if not (c.is_probability or c.rarity):
                return c
            parts = [c.adapted(unit, None, rng, 1024).density for unit in front.units[members]]
            return replace(c, density=Mixture.of(*((1.0, part) for part in parts if part)))

        return replace(subproblem, criteria=list(map(adapted, subproblem.criteria)))

    def _search(self, predictive: Predictive, previous: np.ndarray, rng: Rng) -> Designs:
        settings = self.settings
        if settings.solver == "nsga2":
            return evolve(predictive, previous, settings.generations, rng)
        descent = Descent(predictive, np.median(previous, axis=0), settings.samples, rng)
        return descent.epsilon_constraints(previous, max(settings.population // 5, 3), rng)

    def _covers(self, predictive: Predictive, old: Designs, front: Designs) -> bool:
        """Whether the previous front, on this metamodel, is as wide and as good as the new one."""
        again = predictive(old.units)
        previous, current = predictive.objectives(again), predictive.objectives(front)
        lost = dominated(previous, current, self.settings.slack * spans(current))
        lost |= predictive.violation(again) > predictive.violation(front).min() + _LOST
        return min(maximum_spread(previous, current), 1 - lost.mean()) > self.settings.convergence

    def _ends(self, predictive: Predictive, front: Designs, checked: np.ndarray | None) -> Designs:
        """An end wanders where its objective is flat, so those `checked` serve while they can."""
        current = predictive.objectives(front)
        if checked is not None:
            ends = predictive(checked)
            if maximum_spread(predictive.objectives(ends), current) > self.settings.convergence:
                return ends
        return front.take(np.unique(np.argmin(current, axis=0)))

    def _exact_answer(self, predictive: Predictive, front: Designs, rng: Rng) -> Answer:
        """The front with the exact variance and with its errors; empty if it is not feasible."""
        settings, subproblem = self.settings, self._adapted(predictive.subproblem, front, rng)
        predictive = replace(predictive, subproblem=subproblem)
        if settings.polish is not None and settings.solver == "nsga2":
            rows = representatives(predictive.objectives(front), settings.polish, rng)
            descent = Descent(predictive, np.median(front.units, axis=0), settings.samples, rng)
            front = descent.polish(front, rows)
        columns = [
            _with_errors(c, front.units, 2 * settings.samples, rng) for c in subproblem.criteria
        ]
        values, errors = np.transpose(columns, (2, 1, 0))
        objectives = on_front_scale(subproblem, values)
        kept = ~dominated(objectives, objectives) & (predictive.violation(front) == 0)
        rows = np.flatnonzero(kept)[np.argsort(objectives[kept, 0])]
        answer = Answer(self.space.from_unit(front.units[rows]), values[rows], errors[rows])
        answer = replace(answer, surrogate=subproblem.surrogate, densities=subproblem.densities)
        return answer if len(rows) else replace(answer, fault=INFEASIBLE)


def _with_errors(criterion: Criterion, units: np.ndarray, samples: int, rng: Rng) -> np.ndarray:
    """(designs, 2) values and errors, all on the same samples."""
    estimator = criterion.estimator(sample_count(criterion, samples), rng)
    score = Score(criterion.space, estimator, criterion.scale)

    def chunk(units: np.ndarray) -> np.ndarray:
        posterior = score_posterior(score, units, rng)
        pairs = zip(posterior.estimates, posterior.deviations, strict=True)
        return np.array([with_model_error(*pair, score.scale)[:2] for pair in pairs])

    return in_chunks(chunk, units, size=32)


def _explained(model: Kriging) -> float:
    """The least share of an output's variance that leave-one-out predictions explain."""
    squares = np.mean(loo_errors(model)[0] ** 2, axis=0)
    return float(np.min(1 - squares / (model.y.var(axis=0) + 1e-300)))
