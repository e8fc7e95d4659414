"""Adaptive kriging in a shrinking trust region: Section 4.3.2 of Taflanidis and Medina (2014)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jkrig.kriging.search import Search
from jkrig.kriging.trends import Quadratic, TrendChoice, named_terms
from jkrig.problem.observations import Observations
from jkrig.problem.task import Task
from jkrig.problem.training import Trainer, input_warp, observed_terms
from jkrig.sampling.densities import Mixture, Samples, log_normal
from jkrig.sampling.designs import space_filling
from jkrig.strategies.base import Box, Report, Step, Steps, Strategy, unit_designs
from jkrig.strategies.goals import Goals
from jkrig.strategies.ranking import entropies, ranking
from jkrig.strategies.verdict import verdict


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
    kernel: str = "power_exponential"
    iterations: int = 25

    def __post_init__(self) -> None:
        positive = "filling_points reach region shrink final_shrink samples iterations"
        self._require(positive=positive, fractions="shrink final_shrink entropy_cut")

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        problem, trainer = task.problem, Trainer(task.problem, task.measures, rng)
        warp, support = input_warp(problem, logarithmic=True), _Support(task, len(data))
        counts = np.array([self.filling_points, self.target_points])
        # A budget too small for the paper's batches is spread over five smaller ones.
        room = max(data.remaining / 5, min(3 * (len(problem.inputs) + 1), data.remaining))
        counts = np.ceil(counts * min(1.0, max(room, 1) / counts.sum())).astype(int)
        centre, fine, goals, report = problem._to_unit(task.start), False, None, None
        stalls = refinements = 0
        for iteration in range(self.iterations):
            width = self.region * self.shrink**iteration * (self.final_shrink if fine else 1)
            box = Box.around(centre, width)  # Step 1
            wanted = counts * (1 + fine)
            data = yield Step(support.top_up(data, box, wanted, self.reach, goals, rng), report)
            local = support.inside(data, box)  # Steps 2 and 3
            surrogate = trainer.fit(  # Steps 4 and 5
                data[local],
                warp=warp,
                kernel=self.kernel,
                trend=self._trend(task, data[local], support.weights(data)[local], box),
                search=Search(steps=15 if goals else 30),
                shared=True,
                warm_start=goals.surrogate.model if goals else None,
                capacity=int(wanted.sum()),
            )
            goals = Goals.of(task, surrogate, data[local], goals, with_error=self.with_error)
            if not iteration:
                goals.adapt(centre, rng)
            best = goals.optimum(box, [centre], self.samples[fine], rng, tolerance=3e-4)[
                0
            ]  # Step 6
            centre = best.point
            goals.adapt(centre, rng)  # Steps 7 and 8
            estimates = goals.estimates(centre, self.samples[fine], rng)
            values, errors = np.array([estimate[:2] for estimate in estimates]).T
            report = Report(
                problem._from_unit(centre),
                values,
                errors,
                surrogate,
                goals.densities,
                box,
                sensitivity=partial(ranking, goals.simulated[0], box, task.seed),
            )
            # Step 9. Along a flat valley, noise alone carries the optimum to the region's edge.
            noise = errors[0] * goals.entries[0].steepness(estimates[0])
            stalled = goals.entries[0].is_chance and values[0] < 0.2 and best.gain < noise
            stalls = stalls + 1 if stalled else 0
            inside = not box.blocks(centre).any()
            refinements += fine
            if fine and (inside or stalled or refinements == 2):
                return verdict(goals.entries, report, "converged, and refined in the second stage")
            fine = fine or inside or stalls == 2
        assert report
        return replace(report, message=f"no convergence in {self.iterations} iterations")

    def _trend(self, task: Task, data: Observations, weights: np.ndarray, box: Box) -> TrendChoice:
        problem, inputs = task.problem, len(task.problem.inputs)
        entropy = np.zeros(inputs)
        used, rows = (weights > 0) & ~data.failed, len(data.succeeded)
        if used.sum() > 2:
            data = data[used]
            samples = Samples(problem._normals(data.points), weights[used])
            by_measure = [
                entropies(
                    problem, box, unit_designs(task, data), samples, observed_terms(m, data)[:, 0]
                )
                for m in task.measures
            ]
            entropy = np.max([e / max(e.max(), 1e-300) for e in by_measure], axis=0)[
                problem._columns
            ]
        ranked = np.argsort(-entropy, kind="stable")[
            : np.sum(entropy >= self.entropy_cut * entropy.max())
        ]
        # A small region hides the design's curvature from the kernel, and the optimum needs it.
        chosen = list(
            dict.fromkeys(
                [*np.flatnonzero(problem._columns < len(problem.design)).tolist(), *ranked.tolist()]
            )
        )
        for count in range(len(chosen), 0, -1):  # As many of them as the points can carry.
            trend = Quadratic(chosen[:count])
            if 2 * len(named_terms(trend, inputs)) <= rows:
                return trend
        return "auto"


class _Support:
    """The hybrid design, which remembers how each simulation was drawn so as to use it again."""

    def __init__(self, task: Task, seeded: int) -> None:
        self.task = task
        self.ratios = np.zeros(seeded)  # p(θ)/f(θ) of target points; zero for filling points
        self.last: Box | None = None
        self.wanted = np.zeros(2, dtype=int)

    def weights(self, data: Observations) -> np.ndarray:
        self.ratios = np.pad(self.ratios, (0, len(data)))[: len(data)]
        return self.ratios

    def _kinds(self, data: Observations, box: Box) -> list[np.ndarray]:
        inside, target = box.holds(unit_designs(self.task, data)), self.weights(data) > 0
        return [np.flatnonzero(inside & ~target), np.flatnonzero(inside & target)]

    def inside(self, data: Observations, box: Box) -> np.ndarray:
        """The newest points of each kind in the box; all points if those failed."""
        kinds = zip(self._kinds(data, box), self.wanted, strict=True)
        rows = np.sort(np.concatenate([rows[::-1][:count] for rows, count in kinds]))
        return rows if np.sum(~data.failed[rows]) > 1 else np.arange(len(data))

    def top_up(
        self,
        data: Observations,
        box: Box,
        wanted: np.ndarray,
        reach: float,
        goals: Goals | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        problem = self.task.problem
        designs, randoms = len(problem.design), len(problem.uncertain)
        missing = np.maximum(wanted - [len(rows) for rows in self._kinds(data, box)], 0)
        # Reused points crowd the overlap with the last region, so new ones go elsewhere first.
        x = box.place(space_filling(wanted.sum(), designs, rng))
        crowded = self.last.holds(x) if self.last else np.zeros(len(x))
        x = rng.permutation(x[np.argsort(crowded, kind="stable")[: missing.sum()]])
        filling = reach * (2 * space_filling(missing[0], randoms, rng) - 1)
        parts = [(1.0, goal.density) for goal in goals.simulated if goal.density] if goals else []
        density = Mixture.of(*parts) if parts else Mixture.normal(randoms)
        target = np.resize(density.draw(max(missing[1], 1), rng).u, (missing[1], randoms))
        ratios = np.exp(log_normal(target) - density.log_density(target))
        order = rng.permutation(missing.sum())
        self.ratios = np.append(self.ratios, np.append(np.zeros(missing[0]), ratios)[order])
        self.last, self.wanted = box, wanted
        return problem._points(problem._from_unit(x), np.vstack([filling, target])[order])
