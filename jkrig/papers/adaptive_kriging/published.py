"""`Published` follows Section 4.3.2 of Taflanidis and Medina (2014): a shrinking trust region."""

from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from jkrig.estimation.importance import integrand_at
from jkrig.estimation.scales import Score
from jkrig.estimation.sensitivity import sampled_entropies
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.validation import calibrated
from jkrig.learning.method import Method, Step
from jkrig.learning.stopping import at_iteration_limit, converged, stopped
from jkrig.measures.probabilities import Event
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import admitted
from jkrig.optimize.answer import Answer, answer_at, with_model_errors
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.solver import Solution, solve
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.papers.adaptive_kriging.settings import AdaptiveKriging
from jkrig.papers.adaptive_kriging.support import Support
from jkrig.papers.adaptive_kriging.trend import influential_inputs, quadratic_trend
from jkrig.problem.simulations import Request, Simulations
from jkrig.sampling.densities import Mixture, Samples, accepted, fit_mixture
from jkrig.surrogate.surrogate import Surrogate
from jkrig.surrogate.training import Trainer

# A budget too small for the paper's batches is spread over this many smaller ones.
_LEAST_ITERATIONS = 5
# A density or an entropy is estimated from at least this many samples.
_LEAST_ACCEPTED = 10
# The local search has this tolerance in probits, which is about 0.1 % of a small probability.
TOLERANCE = 3e-4
# From this probability on, an optimum inside the region may be only a search that could not move.
_CERTAIN = 0.99
CONVERGED = "converged, and refined in the second stage"


class State(NamedTuple):
    centre: np.ndarray
    counts: np.ndarray  # These count the filling points and the target points of the first stage.
    support: Support
    request: Request | None = None
    iteration: int = 0
    second: bool = False  # The search is in its second stage.
    share: float = 1.0  # This share of the region's support points has been asked for.
    model: Kriging | None = None
    densities: Densities = ()


class Outcome(NamedTuple):
    """An `Outcome` is the result of the search in one region."""

    best: Solution
    subproblem: Subproblem
    # This is the subproblem with a calibrated variance, since the paper's would understate errors.
    judge: Subproblem


class Published(Method[AdaptiveKriging, State]):
    """`Published` takes the paper's nine steps to the letter."""

    # These solve Eq. 12 from a cold and a warm start, with no prior on the lengths and ample steps.
    searches: ClassVar = (Search(length_width=np.inf, tolerance=1e-2),) * 2

    def start(self, data: Simulations, rng: Rng) -> Step[State]:
        budget = data.proposed + data.remaining
        room = max(budget / _LEAST_ITERATIONS, min(3 * (len(self.space.inputs) + 1), budget), 1)
        paper = np.array([self.settings.filling_points, self.settings.target_points])
        counts = np.ceil(paper * min(1.0, room / paper.sum())).astype(int)
        centre = self.first_centre(data)
        state = State(centre, counts, Support(Box.around(centre, 0), counts, np.empty(0)))
        if not data.proposed:
            return self.next_region(state, data, None, rng)
        # Many points in so narrow a region were those of a second stage.
        support, last = Support.adopted(self.space, data, 2 * counts), state._replace(second=True)
        narrow = np.max(support.box.upper - support.box.lower) <= self.width(last)
        second = narrow and data.proposed > support.wanted.sum()
        return Step(last._replace(support=support) if second else state)

    def step(self, state: State, data: Simulations, rng: Rng) -> Step[State]:
        if not state.request or data.results_of(state.request) is None:
            # Others chose the latest points, so the search goes on in the region that they fill.
            support = Support.adopted(self.space, data, state.support.wanted)
            state = state._replace(centre=self.first_centre(data), support=support, share=1.0)
        settings, task = self.settings, self.task
        local = data[state.support.rows(self.space, data)]
        surrogate = self.metamodel(state, data, rng)  # Steps 4 and 5
        subproblem = Subproblem.of(task, surrogate, local, state.densities, settings.with_error)
        best = self.local_optimum(subproblem, state, rng)  # Step 6

        # Steps 7 and 8: one density is both the next target and the next importance density.
        densities = tuple(self.density(c, best.point, rng) for c in subproblem.criteria)
        state = state._replace(model=surrogate.model, densities=densities)
        honest = replace(surrogate, model=calibrated(surrogate.model))
        outcome = Outcome(
            best,
            Subproblem.of(task, surrogate, local, densities, settings.with_error),
            Subproblem.of(task, honest, local, densities),
        )
        return self.decided(state, data, outcome, rng)  # Step 9

    def width(self, state: State) -> float:
        """Give the width of the trust region (Step 1)."""
        settings = self.settings
        shrink = settings.shrink**state.iteration * settings.final_shrink**state.second
        return settings.region * shrink

    def next_region(
        self, state: State, data: Simulations, answer: Answer | None, rng: Rng
    ) -> Step[State]:
        box, wanted = Box.around(state.centre, self.width(state)), state.counts * (1 + state.second)
        support = Support(box, wanted, state.support.ratios, first=len(data))
        return self.simulated(state._replace(support=support), data, None, answer, rng)

    def simulated(
        self, state: State, data: Simulations, last: Box | None, answer: Answer | None, rng: Rng
    ) -> Step[State]:
        """Ask for the support points that the region lacks (Steps 2 and 3)."""
        space, support = self.space, state.support
        parts = [(1.0, density) for density in state.densities if density]
        target = Mixture.of(*parts) if parts else Mixture.normal(len(space.uncertain))
        designs = support.lacking(space, data, last, state.share, rng)
        support, points = support.drawn(space, data, designs, self.settings.reach, target, rng)
        points = admitted(self.task, points, rng)
        state = state._replace(support=support, request=Request(len(data), points))
        return Step(state, points, answer)

    def entropies(
        self, shares: np.ndarray, samples: Samples, h: np.ndarray, rng: Rng
    ) -> np.ndarray:
        """Estimate each input's relative entropy (Eqs. 18 to 20)."""
        kept = accepted(samples.weights, h, _LEAST_ACCEPTED, rng)
        return sampled_entropies(self.space, shares[kept], samples.u[kept])

    def quadratic_inputs(self, influential: list[int]) -> list[int]:
        return influential

    @property
    def warp(self) -> np.ndarray:
        return np.zeros((2, len(self.space.inputs)))

    def metamodel(self, state: State, data: Simulations, rng: Rng) -> Surrogate:
        """Choose the quadratic terms, and fit the region's kriging model (Steps 4 and 5)."""
        task, support, cut = self.task, state.support, self.settings.entropy_cut
        rows = support.rows(self.space, data)
        local, weights = data[rows], support.weights(data)[rows]
        entropies = partial(self.entropies, rng=rng)
        own = weights * support.box.holds(self.space.units(local.points))
        chosen = influential_inputs(task, local, own, support.box, cut, entropies)
        inputs = len(self.space.inputs)
        return Trainer(task.problem, task.measures).fit(
            local,
            rng,
            warp=self.warp,
            kernel=self.settings.kernel,
            trend=quadratic_trend(self.quadratic_inputs(chosen), inputs, len(local.succeeded)),
            search=self.searches[state.model is not None],
            shared=True,
            warm_start=state.model,
            capacity=int(support.wanted.sum()),
        )

    def local_optimum(self, subproblem: Subproblem, state: State, rng: Rng) -> Solution:
        """Solve Eqs. 7 and 8 within the trust region (Step 6)."""
        count, centre = self.settings.samples[state.second], state.centre

        def score(criterion: Criterion) -> Score:
            # The paper has no constraints, and no indicator of failure, which has no slope unless
            # it is smoothed.
            if criterion.constraint or isinstance(criterion.quantity, Event):
                return criterion.score(centre, count, rng)
            return Score(self.space, criterion.estimator(count, rng), criterion.scale)

        objective, *limits = map(score, subproblem.criteria)
        return solve(objective, centre, limits, state.support.box, tolerance=TOLERANCE)

    def density(self, criterion: Criterion, unit: np.ndarray, rng: Rng) -> Mixture | None:
        """Fit the density of Eq. 15 to the samples that Eq. 16 accepts."""
        if criterion.level or not criterion.integrand:
            return criterion.adapted(unit, criterion.level, rng).density
        samples = criterion.proposal.draw(self.settings.density_samples, rng)
        h = integrand_at(criterion.integrand, self.space.from_unit(unit), samples)
        kept = accepted(samples.weights, h, _LEAST_ACCEPTED, rng)
        return fit_mixture(samples.u[kept], np.ones(len(kept)), rng)

    def decided(self, state: State, data: Simulations, outcome: Outcome, rng: Rng) -> Step[State]:
        """Stop, or move on to the next region or the second stage (Step 9)."""
        answer = self.answer(state, outcome, outcome.best.point, rng)
        inside = not state.support.box.blocks(outcome.best.point)
        if state.second:
            if outcome.subproblem.criteria[0].is_probability and answer.values[0] > _CERTAIN:
                reason = "failure is all but certain here, and has no slope; try another `start`"
                return Step.last(state, stopped(answer, reason))
            edge = stopped(answer, "the second stage ended at the edge of its trust region")
            return Step.last(state, converged(answer, CONVERGED) if inside else edge)
        return self.moved(state._replace(second=inside), data, outcome, answer, rng)

    def moved(
        self, state: State, data: Simulations, outcome: Outcome, answer: Answer, rng: Rng
    ) -> Step[State]:
        state = state._replace(centre=outcome.best.point, iteration=state.iteration + 1)
        if final := at_iteration_limit(answer, state.iteration, self.settings.iterations):
            return Step.last(state, final)
        return self.next_region(state, data, answer, rng)

    def answer(self, state: State, outcome: Outcome, unit: np.ndarray, rng: Rng) -> Answer:
        count = self.settings.samples[state.second]
        answer = answer_at(outcome.subproblem, unit, state.support.box, count, rng)
        return with_model_errors(answer, outcome.judge, self.settings.with_error, rng.spawn(1)[0])
