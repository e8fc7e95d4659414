"""Adaptive kriging in a shrinking trust region: Section 4.3.2 of Taflanidis and Medina (2014)."""

from dataclasses import dataclass, replace

import numpy as np

from jkrig.kriging.kernels import Kernel
from jkrig.kriging.search import Search
from jkrig.kriging.trends import Quadratic, TrendChoice, named_terms
from jkrig.problem.observations import Observations
from jkrig.problem.task import Task
from jkrig.problem.training import Trainer, input_warp, observed_terms
from jkrig.sampling.densities import Samples
from jkrig.strategies.adaptive_kriging.support import Support
from jkrig.strategies.base import Box, Step, Steps, Strategy, unit_designs
from jkrig.strategies.parts.goals import Goals
from jkrig.strategies.parts.ranking import entropies
from jkrig.strategies.parts.reporting import design_report, verdict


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

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        problem = task.problem
        trainer = Trainer(problem, task.measures, rng)
        warp = input_warp(problem, logarithmic=True)
        support = Support(task, len(data))
        counts = self._counts(task, data)
        centre = problem._to_unit(task.start)
        fine = False  # The second stage
        goals, report = None, None
        stalls = refinements = 0
        for iteration in range(self.iterations):
            # Step 1
            width = self.region * self.shrink**iteration * (self.final_shrink if fine else 1)
            box = Box.around(centre, width)

            # Steps 2 and 3
            wanted = counts * (1 + fine)
            data = yield Step(support.top_up(data, box, wanted, self.reach, goals, rng), report)
            rows = support.inside(data, box)
            local = data[rows]

            # Steps 4 and 5
            surrogate = trainer.fit(
                local,
                warp=warp,
                kernel=self.kernel,
                trend=self._trend(task, local, support.weights(data)[rows], box),
                search=Search(steps=15 if goals else 30),
                shared=True,
                warm_start=goals.surrogate.model if goals else None,
                capacity=int(wanted.sum()),
            )
            goals = Goals.of(task, surrogate, local, goals, with_error=self.with_error)

            # Step 6
            if not iteration:
                goals.adapt(centre, rng)
            best = goals.optimum(box, [centre], self.samples[fine], rng, tolerance=3e-4)[0]
            centre = best.point

            # Steps 7 and 8
            goals.adapt(centre, rng)
            estimates = goals.estimates(centre, self.samples[fine], rng)
            report = design_report(goals, centre, estimates, box)

            # Step 9. Along a flat valley, noise alone carries the optimum to the region's edge.
            objective = goals.entries[0]
            estimate = estimates[0]
            noise = estimate.error * objective.steepness(estimate)
            stalled = objective.is_chance and estimate.value < 0.2 and best.gain < noise
            stalls = stalls + 1 if stalled else 0
            inside = not box.blocks(centre).any()
            refinements += fine
            if fine and (inside or stalled or refinements == 2):
                return verdict(goals.entries, report, "converged, and refined in the second stage")
            fine = fine or inside or stalls == 2
        assert report
        return replace(report, message=f"no convergence in {self.iterations} iterations")

    def _counts(self, task: Task, data: Observations) -> np.ndarray:
        """A budget too small for the paper's batches is spread over five smaller ones."""
        counts = np.array([self.filling_points, self.target_points])
        room = max(data.remaining / 5, min(3 * (len(task.problem.inputs) + 1), data.remaining))
        return np.ceil(counts * min(1.0, max(room, 1) / counts.sum())).astype(int)

    def _trend(self, task: Task, data: Observations, weights: np.ndarray, box: Box) -> TrendChoice:
        problem = task.problem
        entropy = _input_entropies(task, data, weights, box)
        ranked = np.argsort(-entropy, kind="stable")
        influential = ranked[: np.sum(entropy >= self.entropy_cut * entropy.max())]
        # A small region hides the design's curvature from the kernel, and the optimum needs it.
        designs = np.flatnonzero(problem._columns < len(problem.design))
        chosen = list(dict.fromkeys([*designs.tolist(), *influential.tolist()]))
        for count in range(len(chosen), 0, -1):  # As many of them as the points can carry.
            trend = Quadratic(chosen[:count])
            if 2 * len(named_terms(trend, len(problem.inputs))) <= len(data.succeeded):
                return trend
        return "auto"


def _input_entropies(task: Task, data: Observations, weights: np.ndarray, box: Box) -> np.ndarray:
    """Each input's greatest share of a measure's top relative entropy, from the target points."""
    problem = task.problem
    used = (weights > 0) & ~data.failed
    if used.sum() <= 2:
        return np.zeros(len(problem.inputs))
    data = data[used]
    designs = unit_designs(task, data)
    samples = Samples(problem._normals(data.points), weights[used])
    shares = []
    for measure in task.measures:
        entropy = entropies(problem, box, designs, samples, observed_terms(measure, data)[:, 0])
        shares.append(entropy / max(entropy.max(), 1e-300))
    return np.max(shares, axis=0)[problem._columns]
