"""Adaptive kriging in a shrinking trust region: Section 4.3.2 of Taflanidis and Medina (2014)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jkrig.estimation.estimate import Estimate
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.validation import calibrated
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import admitted
from jkrig.optimize.answer import Answer, answer_at, with_model_errors
from jkrig.optimize.box import Box
from jkrig.optimize.stopping import Streak, at_iteration_limit, converged
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.problem.simulations import Request, Simulations
from jkrig.sampling.densities import Mixture
from jkrig.strategies.adaptive_kriging.support import Support
from jkrig.strategies.adaptive_kriging.trend import quadratic_trend
from jkrig.strategies.method import Method, Step, method_of
from jkrig.strategies.settings import Strategy
from jkrig.surrogate.training import Trainer
from jkrig.surrogate.transforms import input_warp

# A budget too small for the paper's batches is spread over this many smaller ones.
_LEAST_ITERATIONS = 5
# Steps of the likelihood's search, from a cold and from a warm start. Each is dear at 900 rows.
_COLD, _WARM = Search(steps=30), Search(steps=15)
# Above this probability, a small gain may be a plateau's and is no sign of convergence.
_RARE = 0.2


@dataclass(frozen=True, kw_only=True)
class AdaptiveKriging(Strategy):
    """The method of Taflanidis and Medina (2014). The defaults are the paper's AKE.

    Args:
        filling_points: Support points that fill the random space, in each iteration.
        target_points: Support points from the density of the integrand.
        reach: The filling points' range, in standard normal deviations.
        region: The first trust region's share of each variable's range.
        shrink: The factor on the region in each iteration.
        final_shrink: The further factor in the second stage, which doubles the support points.
        samples: θ-samples of the local search, in the first and the second stage.
        entropy_cut: Inputs above this share of the top relative entropy get quadratic terms.
        with_error: Count the kriging variance in the measures.
        kernel: As in `fit`.
        iterations: The most iterations.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> strategy = jkrig.strategies.AdaptiveKriging(filling_points=8, target_points=22)
        >>> round(jkrig.minimize(problem, "loss", strategy=strategy).x["a"], 1)
        1.0

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty".
    """

    filling_points: int = 200
    target_points: int = 700
    reach: float = 4.0
    region: float = 0.2
    shrink: float = 0.95
    final_shrink: float = 0.5
    samples: tuple[int, int] = (2000, 10_000)
    entropy_cut: float = 0.4
    with_error: bool = True
    kernel: str | Kernel = "power_exponential"
    iterations: int = 25

    def __post_init__(self) -> None:
        positive = "filling_points reach region shrink final_shrink samples iterations"
        self._require(positive=positive, fractions="shrink final_shrink entropy_cut")


class _State(NamedTuple):
    centre: np.ndarray
    counts: np.ndarray  # Of filling points and target points, in the first stage
    support: Support
    request: Request | None = None
    iteration: int = 0
    stage: int = 0  # 0 in the first stage; in the second, the number of its iteration
    stalled: Streak = Streak(2)
    model: Kriging | None = None
    densities: Densities = ()


@method_of.register(AdaptiveKriging)
class AdaptiveKrigingMethod(Method[AdaptiveKriging, _State]):
    def start(self, data: Simulations, rng: Rng) -> Step[_State]:
        budget = data.proposed + data.remaining
        room = max(budget / _LEAST_ITERATIONS, min(3 * (len(self.space.inputs) + 1), budget), 1)
        paper = np.array([self.settings.filling_points, self.settings.target_points])
        counts = np.ceil(paper * min(1.0, room / paper.sum())).astype(int)
        centre = self.first_centre(data)
        state = _State(centre, counts, Support(Box.around(centre, 0), counts, np.empty(0)))
        return Step(state) if data.proposed else self._sample(state, data, None, rng)

    def step(self, state: _State, data: Simulations, rng: Rng) -> Step[_State]:
        if not state.request or data.results_of(state.request) is None:
            # Others chose the latest points, so the search goes on in the region that they fill.
            support = Support.adopted(self.space, data, state.support.wanted)
            state = state._replace(centre=self.first_centre(data), support=support)
            state = state._replace(stage=min(state.stage, 1))
        settings, task, box = self.settings, self.task, state.support.box
        rows = state.support.rows(self.space, data)
        local = data[rows]

        # Steps 4 and 5: the trend, and the metamodel.
        weights = state.support.weights(data)[rows]
        surrogate = Trainer(task.problem, task.measures).fit(
            local,
            rng,
            warp=input_warp(self.space, logarithmic=True),
            kernel=settings.kernel,
            trend=quadratic_trend(task, local, weights, box, settings.entropy_cut),
            search=_WARM if state.model else _COLD,
            shared=True,
            warm_start=state.model,
            capacity=int(state.support.wanted.sum()),
        )
        subproblem = Subproblem.of(task, surrogate, local, state.densities, settings.with_error)

        # Step 6: the local search.
        if not state.densities:
            subproblem = subproblem.adapted(state.centre, rng)
        samples = settings.samples[bool(state.stage)]
        best = subproblem.optima(box, [state.centre], samples, rng, tolerance=3e-4)[0]

        # Steps 7 and 8: the densities at the new optimum.
        subproblem = subproblem.adapted(best.point, rng)
        answer = answer_at(subproblem, best.point, box, samples, rng)

        # Step 9. Along a flat valley, noise alone carries the optimum to the region's edge.
        objective, estimate = subproblem.criteria[0], Estimate(answer.values[0], answer.errors[0])
        noise = estimate.error * objective.scale.slope(estimate)
        rare = objective.is_probability and estimate.value < _RARE
        stalled = state.stalled.after(rare and best.gain < noise)
        inside = not box.blocks(best.point)
        done = state.stage and (inside or stalled.passes or state.stage >= 2)
        stage = state.stage + bool(state.stage or inside or stalled.complete)
        state = state._replace(model=surrogate.model, densities=subproblem.densities, stage=stage)
        state = state._replace(centre=best.point, iteration=state.iteration + 1, stalled=stalled)
        # The paper's variance is not calibrated, and would understate the error.
        honest = replace(surrogate, model=calibrated(surrogate.model))
        judge = Subproblem.of(task, honest, local, subproblem.densities)
        answer = with_model_errors(answer, judge, settings.with_error, rng.spawn(1)[0])
        if done:
            return Step.last(state, converged(answer, "converged, and refined in the second stage"))
        if final := at_iteration_limit(answer, state.iteration, settings.iterations):
            return Step.last(state, final)
        return self._sample(state, data, answer, rng)

    def _sample(
        self, state: _State, data: Simulations, answer: Answer | None, rng: Rng
    ) -> Step[_State]:
        # Step 1: the trust region.
        settings, second = self.settings, bool(state.stage)
        width = settings.region * settings.shrink**state.iteration * settings.final_shrink**second
        box = Box.around(state.centre, width)
        support = Support(box, state.counts * (1 + second), state.support.ratios)

        # Steps 2 and 3: its support points.
        parts = [(1.0, density) for density in state.densities if density]
        target = Mixture.of(*parts) if parts else Mixture.normal(len(self.space.uncertain))
        last = state.support.box if state.iteration else None
        support, points = support.topped_up(self.space, data, last, settings.reach, target, rng)
        points = admitted(self.task, points, rng)
        state = state._replace(support=support, request=Request(len(data), points))
        return Step(state, points, answer)
