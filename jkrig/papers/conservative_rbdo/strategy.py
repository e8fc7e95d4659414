"""`ConservativeRBDO` is sampling-based RBDO on conservative dynamic kriging (Zhao et al. 2011)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jkrig.estimation.estimate import Estimator
from jkrig.estimation.observed import observed_margins
from jkrig.estimation.scales import Score
from jkrig.estimation.score_function import ScoreFunction
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.model import Model
from jkrig.kriging.validation import loo_score
from jkrig.kriging.variants.conservative import CONSERVATIVE_METHODS, conservative
from jkrig.learning.method import Method, Step, method_of
from jkrig.learning.settings import Strategy
from jkrig.learning.stopping import Streak, at_iteration_limit, converged
from jkrig.measures.measure import Measure, performance_of
from jkrig.measures.probabilities import Event, Probability, components_of
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer, design_answer, with_model_errors
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.solver import solve
from jkrig.optimize.subproblem import Subproblem
from jkrig.papers.conservative_rbdo.deterministic import at_medians, deterministic_optimum
from jkrig.papers.conservative_rbdo.window import Window, deviations
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.sampling.classifier import Boundary, train
from jkrig.sampling.densities import Mixture
from jkrig.sampling.designs import space_filling
from jkrig.surrogate.training import Trainer, suits_linear_trend
from jkrig.surrogate.updating import Fitter, WarmStart

# The deterministic search has this many first points and iterations for each design variable.
_FIRST_POINTS, _MOST_ITERATIONS = 5, 15
# The optimum has settled if it moves less than this share of a range. That of a rough model creeps
# by more.
_STAYS = 1e-3
# Samples are this much wider than the inputs, so that they serve designs a deviation away.
_WIDENING = 1.5
# A constraint is active from this score, in probits. A window serves the constraint if it holds
# this share of its failures.
_ACTIVE, _SERVED = -0.5, 0.5


@dataclass(frozen=True, kw_only=True)
class ConservativeRBDO(Strategy):
    """For a known cost, probability constraints, and design variables that move random inputs.

    Args:
        surrogate: "weighted", "margin" or "bound" as in `conservative`; "mean" has no margin.
        level: The conservativeness.
        points: The fewest samples in the local window; by default 5 for each random input.
        window: Its half-width, in standard deviations for each unit of reliability index.
        deterministic_first: Begin at the optimum for inputs at their medians, not at `start`.
        search: For the correlation's parameters: "gradient" or "pattern".
        samples: Monte Carlo samples on the surrogate.
        iterations: The most windows.
        kernel: As in `fit`. "auto" keeps a learned metric where it validates better, however few
            the samples. "gaussian" has only a length for each input.

    Example:
        >>> from jkrig.examples import rbdo
        >>> problem, cost, limits, _ = rbdo.youn_choi()
        >>> strategy = jkrig.strategies.ConservativeRBDO(level=0.8)
        >>> jkrig.minimize(problem, cost, constraints=limits, strategy=strategy).success
        True

    Source:
        Zhao, Choi, Lee, Lamb and Gorsich (2011), "Conservative Surrogate Model Using Weighted
        Kriging Variance for Sampling-Based RBDO".
    """

    surrogate: str = "weighted"
    level: float = 0.9
    points: int | None = None
    window: float = 1.5
    deterministic_first: bool = True
    search: str = "gradient"
    samples: int = 2**16
    iterations: int = 20
    kernel: str | Kernel = "auto"

    def __post_init__(self) -> None:
        self._require(
            positive="points window samples iterations",
            surrogate=(*CONSERVATIVE_METHODS, "mean"),
            search=("gradient", "pattern"),
        )
        if self.surrogate != "mean":
            self._require_numbers("level", "be from 0.5 to below 1", lambda v: (v >= 0.5) & (v < 1))


class _State(NamedTuple):
    centre: np.ndarray
    in_window: bool  # This is false while the search seeks the deterministic optimum.
    iteration: int = 0
    warm: WarmStart | None = None
    settled: Streak = Streak(2)


@method_of.register(ConservativeRBDO)
class ConservativeMethod(Method[ConservativeRBDO, _State]):
    def start(self, data: Simulations, rng: Rng) -> Step[_State]:
        _require_suitable(self.task)
        centre = self.first_centre(data)
        if data.proposed or not self.settings.deterministic_first:
            return Step(_State(centre, True), self._top_up(data, centre, rng))
        filling = space_filling(data.affordable(_FIRST_POINTS * len(centre)), len(centre), rng)
        return Step(_State(centre, False), at_medians(self.space, np.vstack([centre, filling])))

    def step(self, state: _State, data: Simulations, rng: Rng) -> Step[_State]:
        criteria = [Criterion.of(self.space, *role, data) for role in self.task.roles]
        phase = self._in_window if state.in_window else self._deterministic
        return phase(state, criteria, data, rng)

    def _deterministic(
        self, state: _State, criteria: list[Criterion], data: Simulations, rng: Rng
    ) -> Step[_State]:
        """Simulate the surrogate's optimum at the medians until it stays put."""
        centre, dimension = state.centre, len(state.centre)
        surrogate, warm = Fitter(self.task).fit(data, state.warm, rng)
        best = deterministic_optimum(self.task, surrogate, criteria, centre, rng)
        settled = state.settled.after(np.abs(best - centre).max() < _STAYS)
        if (
            settled.complete
            or data.remaining < 1
            or state.iteration + 1 >= _MOST_ITERATIONS * dimension
        ):
            # The points so far crowd at the optimum, and leave the window as good as empty.
            return Step(_State(best, True), self._top_up(data[:0], best, rng))
        state = _State(best, False, state.iteration + 1, warm, settled)
        return Step(state, at_medians(self.space, best[None]))

    def _in_window(
        self, state: _State, criteria: list[Criterion], data: Simulations, rng: Rng
    ) -> Step[_State]:
        """Optimise on the window's conservative surrogates, and move it if failure lies outside."""
        task, space, window = self.task, self.space, self._window(state.centre)
        inside = window.holds(data.points)
        local = data[inside] if np.sum(inside & ~data.failed) > 2 else data
        parts = [part for event in task.measures for part in components_of(event)]
        models = {str(part): self._conservative(part, local, rng) for part in parts}
        X = space.model_inputs(local.points)
        crashes = train(X, local.failed) if local.failed.any() else None
        fails = partial(_fails, models, crashes)
        region = Box.around(
            window.centre, 2 * (window.reach + 1) * deviations(space, window.centre)
        )
        centre, estimators, settled = self._optimum(criteria, fails, region, window.centre, rng)

        x = space.from_unit(centre)
        estimates = [estimator(x) for estimator in estimators]
        answer = replace(design_answer(criteria, x, estimates), region=region)
        surrogate = Fitter(task, self.settings.kernel).fit(local, None, spare := rng.spawn(1)[0])[0]
        answer = with_model_errors(answer, Subproblem.of(task, surrogate, local), False, spare)
        answer = replace(
            answer, surrogate=surrogate, conservative=models, message=_note(criteria, answer)
        )
        following = _State(centre, True, state.iteration + 1)
        served = all(
            at.failing_share(x, window.holds(at.points)) >= _SERVED
            for at, criterion, estimate in zip(estimators, criteria, estimates, strict=True)
            if isinstance(at, ScoreFunction) and criterion.scale(estimate) > _ACTIVE
        )
        # A window about the optimum itself is the best there is, wherever failure lies.
        centred = np.all(np.abs(centre - window.centre) <= deviations(space, centre) / 2)
        trusted = centred or (served and settled and not region.blocks(centre) and not answer.fault)
        if trusted and inside.sum() >= self._points:
            return Step.last(following, converged(answer, "the optimum's window has its samples"))
        if final := at_iteration_limit(answer, following.iteration, self.settings.iterations):
            return Step.last(following, final)
        return Step(following, self._top_up(data, centre, rng), answer)

    def _optimum(
        self, criteria: list[Criterion], fails: Callable, region: Box, centre: np.ndarray, rng: Rng
    ) -> tuple[np.ndarray, list[Estimator], bool]:
        """Solve Eq. 22, and give the optimum, its last estimators and whether it settled.

        The samples serve designs within one deviation, so the search takes steps of that size.
        """
        space = self.space
        samples = Mixture.normal(len(space.uncertain), _WIDENING).draw(self.settings.samples, rng)
        for _ in range(2 * int(self._reach + 2)):  # These steps are enough to cross the region.
            x, step = space.from_unit(centre), deviations(space, centre)
            estimators = [
                ScoreFunction(space, x, samples, partial(fails, c.quantity))
                if isinstance(c.quantity, Event)
                else c.estimator(1, rng)
                for c in criteria
            ]
            cost, *limits = map(partial(Score, space), estimators, [c.scale for c in criteria])
            box = Box(*np.clip([centre - step, centre + step], *region))
            centre, last = solve(cost, centre, limits, box).point, centre
            if settled := bool(np.all(np.abs(centre - last) <= step / 2)):
                break
        return centre, estimators, settled

    def _conservative(self, event: Probability, data: Simulations, rng: Rng) -> Callable:
        """Fit a model of the event's response that is biased towards failure."""
        settings = self.settings
        fit = partial(
            Trainer(self.task.problem, [event]).fit,
            data,
            rng,
            warp=np.zeros((2, len(self.space.inputs))),
            search=Search(restricted=True, method=settings.search),
        )
        automatic = settings.kernel == "auto"
        fitted = fit(kernel="blend" if automatic else settings.kernel, trend="dynamic").model
        if automatic and len(self.space.inputs) > 1 and suits_linear_trend(fitted.X):
            learned = fit(kernel="learned_metric", trend="linear").model
            fitted = (
                learned
                if loo_score(learned) > loo_score(fitted) + len(self.space.inputs)
                else fitted
            )
        model = Model(replace(fitted, vector=True))
        if settings.surrogate == "mean":
            return model.mean
        side = "above" if event.below is None else "below"
        return conservative(model, method=settings.surrogate, level=settings.level, side=side)

    @property
    def _points(self) -> int:
        return self.settings.points or 5 * len(self.space.uncertain)

    @property
    def _reach(self) -> float:
        """Give the window's half-width, in standard normal deviations."""
        limits = [c.limit for c in self.task.constraints if isinstance(c.measure, Event)]
        return self.settings.window * max(1.0, -ndtri(min(limits)))

    def _window(self, centre: np.ndarray) -> Window:
        return Window(self.space, centre, self._reach)

    def _top_up(self, data: Simulations, centre: np.ndarray, rng: Rng) -> np.ndarray:
        return self._window(centre).topped_up(data, self._points, rng)


def _fails(
    models: dict[str, Callable], crashes: Boundary | None, event: Event, X: np.ndarray
) -> np.ndarray:
    values = np.column_stack([models[str(part)](X) for part in components_of(event)])
    return (observed_margins(event, values).system() > 0) | (
        crashes is not None and crashes.decisions(X) > 0
    )


def _note(criteria: list[Criterion], answer: Answer) -> str:
    """Give a note if the model is poor, since the paper's method never tests it."""
    if answer.fault:
        return "windows are local, so another `start` may find one"
    pairs = zip(criteria, answer.errors, strict=True)
    rough = [str(c.constraint) for c, error in pairs if c.level and error > c.level]
    advice = "is less certain than its limit: give more `points`, or use the default strategy"
    return f"{' and '.join(rough)} {advice}" if rough else ""


def _require_suitable(task: Task) -> None:
    limits = [c for c in task.constraints if isinstance(c.measure, Measure)]
    events = [c for c in limits if isinstance(c.measure, Event) and c.sign > 0]
    capped = len(events) == len(limits) and all(
        performance_of(c.measure).reads_modes for c in events
    )
    if isinstance(task.objectives[0], Measure) or not capped:
        raise ValueError(
            "ConservativeRBDO needs a known cost and constraints Probability(name, ...) <= limit"
        )
    if direct := [name for name in task.space.inputs if name in task.space.design]:
        raise ValueError(
            f"the simulator reads {direct}, but ConservativeRBDO's score function needs the design "
            "to act through random inputs only; set the problem's `inputs`, or use the default"
        )
