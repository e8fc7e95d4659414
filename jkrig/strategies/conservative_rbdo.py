"""Sampling-based RBDO on conservative dynamic kriging (Zhao et al. 2011)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.margins import Margins
from jkrig.estimation.observed import system_margin
from jkrig.estimation.scales import Score
from jkrig.estimation.score_function import ScoreFunction
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.model import Model
from jkrig.kriging.variants.conservative import CONSERVATIVE_METHODS, conservative
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import design_answer, with_model_errors
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.solver import best_from, solve
from jkrig.optimize.stopping import Streak, at_iteration_limit, converged
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.measures import Measure
from jkrig.problem.probabilities import Event, Probability, components_of
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Task
from jkrig.sampling.classifier import Boundary, train
from jkrig.sampling.densities import Mixture, sobol
from jkrig.sampling.designs import farthest_points, space_filling
from jkrig.strategies.method import Method, Step, method_of
from jkrig.strategies.settings import Strategy
from jkrig.surrogate.training import Trainer
from jkrig.surrogate.updating import Fitter, WarmStart

# For each design variable, the deterministic optimum's first points and its most iterations.
_FIRST_POINTS, _MOST_ITERATIONS = 5, 15
# It has stayed put if it moves less than this share of a range. A rough model creeps by more.
_STAYS = 1e-3
# Samples are this much wider than the inputs, so that they serve designs a deviation away.
_WIDENING = 1.5


@dataclass(frozen=True, kw_only=True)
class ConservativeRBDO(Strategy):
    """For a known cost, probability constraints, and design variables that move random inputs.

    Args:
        surrogate: "weighted", "margin" or "bound" as in `conservative`; "mean" has no margin.
        level: The conservativeness.
        points: Samples in the local window; by default 5 for each random input.
        window: Its half-width, in standard deviations for each unit of reliability index.
        deterministic_first: Begin at the optimum for inputs at their medians, not at `start`.
        search: For the correlation's parameters: "gradient" or "pattern".
        samples: Monte Carlo samples on the surrogate.
        iterations: The most windows.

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

    def __post_init__(self) -> None:
        self._require(
            positive="points window samples iterations",
            fractions="level",
            surrogate=(*CONSERVATIVE_METHODS, "mean"),
            search=("gradient", "pattern"),
        )


class _State(NamedTuple):
    centre: np.ndarray
    in_window: bool  # Or else still on the way to the deterministic optimum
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
        return Step(_State(centre, False), self._at_medians(np.vstack([centre, filling])))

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
        cost, *explicit = (c.score(centre, 1, rng) for c in criteria if not c.is_probability)
        events = (Integrand.of(surrogate, event) for event in self.task.measures)
        limits = [partial(_median_limit, self.space, event) for event in events]
        starts = [centre, self.space.to_unit(self.task.start), *sobol(2, dimension, rng)]
        best = best_from(starts, cost, [*limits, *explicit]).point
        settled = state.settled.after(np.abs(best - centre).max() < _STAYS)
        if (
            settled.complete
            or data.remaining < 1
            or state.iteration + 1 >= _MOST_ITERATIONS * dimension
        ):
            return Step(_State(best, True), self._top_up(data, best, rng))
        state = _State(best, False, state.iteration + 1, warm, settled)
        return Step(state, self._at_medians(best[None]))

    def _in_window(
        self, state: _State, criteria: list[Criterion], data: Simulations, rng: Rng
    ) -> Step[_State]:
        """Optimise on conservative surrogates of the window, and move the window there."""
        settings, task, space = self.settings, self.task, self.space
        x = space.from_unit(state.centre)
        inside = self._inside(data, state.centre)
        local = data[inside] if np.sum(inside & ~data.failed) > 2 else data
        samples = Mixture.normal(len(space.uncertain), _WIDENING).draw(settings.samples, rng)
        parts = [part for event in task.measures for part in components_of(event)]
        models = {str(part): self._conservative(part, local, rng) for part in parts}
        X = space.model_inputs(local.points)
        crashes = train(X, local.failed) if local.failed.any() else None
        estimators = [
            ScoreFunction(space, x, samples, partial(_fails, c.quantity, models, crashes))
            if isinstance(c.quantity, Event)
            else c.estimator(1, rng)
            for c in criteria
        ]
        cost, *limits = map(partial(Score, space), estimators, [c.scale for c in criteria])
        deviations = _deviations(space, state.centre)
        box = Box.around(state.centre, 2 * deviations)
        centre = solve(cost, state.centre, limits, box).point

        x = space.from_unit(centre)
        answer = replace(design_answer(criteria, x, [at(x) for at in estimators]), region=box)
        surrogate = Fitter(task, "gaussian").fit(local, None, spare := rng.spawn(1)[0])[0]
        answer = with_model_errors(answer, Subproblem.of(task, surrogate, local), False, spare)
        answer = replace(answer, surrogate=surrogate, conservative=models)
        following = _State(centre, True, state.iteration + 1)
        if np.all(np.abs(centre - state.centre) <= deviations / 2) and inside.sum() >= self._points:
            reason = "the optimum lies at the centre of its window"
            return Step.last(following, converged(answer, reason))
        if final := at_iteration_limit(answer, following.iteration, settings.iterations):
            return Step.last(following, final)
        return Step(following, self._top_up(data, centre, rng), answer)

    def _conservative(self, event: Probability, data: Simulations, rng: Rng) -> Callable:
        """A model of the event's response that is pushed towards failure."""
        settings = self.settings
        surrogate = Trainer(self.task.problem, [event]).fit(
            data,
            rng,
            warp=np.zeros((2, len(self.space.inputs))),
            kernel="gaussian",
            trend="dynamic",
            search=Search(method=settings.search),
        )
        model = Model(replace(surrogate.model, vector=True))
        if settings.surrogate == "mean":
            return model.mean
        side = "above" if event.below is None else "below"
        return conservative(model, method=settings.surrogate, level=settings.level, side=side)

    @property
    def _points(self) -> int:
        return self.settings.points or 5 * len(self.space.uncertain)

    @property
    def _reach(self) -> float:
        """The window's half-width, in standard normal deviations."""
        limits = [c.limit for c in self.task.constraints if isinstance(c.measure, Event)]
        return self.settings.window * max(1.0, -ndtri(min(limits)))

    def _inside(self, data: Simulations, centre: np.ndarray) -> np.ndarray:
        u = self.space.normals(data.points, self.space.from_unit(centre))
        return np.abs(u).max(axis=1, initial=0) <= self._reach * (1 + 1e-9)

    def _top_up(self, data: Simulations, centre: np.ndarray, rng: Rng) -> np.ndarray:
        x = self.space.from_unit(centre)
        u = self.space.normals(data.points[self._inside(data, centre)], x)
        fresh = self._reach * (2 * space_filling(self._points, u.shape[1], rng) - 1)
        return self.space.points(x, fresh[farthest_points(fresh, u, self._points - len(u))])

    def _at_medians(self, units: np.ndarray) -> np.ndarray:
        return self.space.at(units, np.zeros((len(units), len(self.space.uncertain))))


def _fails(
    event: Event, models: dict[str, Callable], crashes: Boundary | None, X: np.ndarray
) -> np.ndarray:
    values = np.column_stack([models[str(part)](X) for part in components_of(event)])
    return (system_margin(event, values) > 0) | (crashes is not None and crashes.decisions(X) > 0)


@host_jit
def _median_margins(integrand: Integrand, x: Array) -> tuple[Margins, Array]:
    """The modes' margins with every random input at its median, and their Jacobian."""

    def margins(x: Array) -> Margins:
        u = jnp.zeros((1, len(integrand.surrogate.random.marginals)))
        return cast(Margins, integrand.at(x, u)[1])

    return margins(x), jax.jacrev(lambda x: margins(x).mean[0])(x)


def _median_limit(space: InputSpace, integrand: Integrand, unit: np.ndarray) -> tuple:
    """In tenths of its response's range, since a margin changes little near its limit."""
    margins, jacobian = jax.device_get(_median_margins(integrand, space.from_unit(unit)))
    return 10 * margins.system()[0], 10 * space.unit_gradient(jacobian[margins.governing()[0]])


def _deviations(space: InputSpace, centre: np.ndarray) -> np.ndarray:
    """For each design variable, the step in the unit cube that moves θ by one deviation."""
    step = 1e-5
    moved = space.from_unit(centre + np.diag(np.where(centre < 0.5, step, -step)))
    points = space.points(moved, np.ones((len(centre), len(space.uncertain))))
    change = space.normals(points, space.from_unit(centre)) - 1
    return 1 / np.maximum(np.linalg.norm(change, axis=1) / step, 1.0)


def _require_suitable(task: Task) -> None:
    limits = [c for c in task.constraints if isinstance(c.measure, Measure)]
    capped = all(isinstance(c.measure, Event) and c.sign > 0 for c in limits)
    if isinstance(task.objectives[0], Measure) or not capped:
        raise ValueError(
            "ConservativeRBDO needs a known cost and constraints Probability(...) <= limit"
        )
    if direct := [name for name in task.space.inputs if name in task.space.design]:
        raise ValueError(
            f"the simulator reads {direct}, but ConservativeRBDO's score function needs the design "
            "to act through random inputs only; set the problem's `inputs`, or use the default"
        )
