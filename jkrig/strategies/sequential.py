"""Single-iteration, space-filling and domain-reduction sampling, as Basudhar describes them."""

from dataclasses import dataclass, replace

import numpy as np

from jkrig.problem.observations import Observations
from jkrig.problem.task import Task
from jkrig.sampling.densities import normal_points
from jkrig.sampling.designs import column_scales, farthest_points
from jkrig.strategies.base import Box, Step, Steps, Strategy, affordable
from jkrig.strategies.parts.deterministic import (
    Limits,
    admissible_candidates,
    best_observed,
    concluded,
    worth_simulating,
)
from jkrig.strategies.parts.goals import Goals
from jkrig.strategies.parts.modelling import Modeller, initial_points
from jkrig.strategies.parts.reporting import design_report, verdict

# A design aimed exactly at a limit would miss it half of the time.
_INSIDE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Sequential(Strategy):
    """Each batch is the surrogate's optimum and space-filling points.

    Args:
        batch: Points in each iteration; by default 3 for each input and 3 more, at least 10.
        iterations: How many; 1 is a single design whose predicted optimum is the answer.
        reduce_domain: Fill only a box around the optimum, which pans with it and zooms in.
        sampling_constraints: Functions of the design that must not be positive where it is
            simulated. They do not restrict the answer, as the task's constraints do.
    """

    batch: int | None = None
    iterations: int = 10
    reduce_domain: bool = False
    sampling_constraints: Limits = ()

    def __post_init__(self) -> None:
        self._require(positive="batch iterations")

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        problem = task.problem
        per_input = 10 if self.iterations == 1 else 3
        batch = self.batch or max(10, per_input * (len(problem.inputs) + 1))
        centre = problem._to_unit(task.start)
        box = Box.whole(len(centre))
        if self.sampling_constraints:
            data = yield Step(self._fill(task, data, box, affordable(batch, data), rng))
        else:
            data = yield Step(initial_points(task, affordable(batch, data), rng))

        modeller = Modeller(task, rng)
        goals = None
        width, last_move = np.ones(len(centre)), np.zeros(len(centre))
        simulated_answer = not problem.uncertain and self.iterations > 1
        for iteration in range(1, self.iterations + 1):
            goals = Goals.of(task, modeller.fit(data), data, goals)
            goals.adapt(centre, rng)
            starts = [centre, *goals.promising(box, 32, rng)]
            margin = 0 if problem.uncertain else _INSIDE / iteration**2
            optimum = goals.optimum(box, starts, 4096, rng, margin=margin)[0].point
            goals.adapt(optimum, rng)
            report = design_report(goals, optimum, goals.estimates(optimum, 8192, rng), box)
            if simulated_answer:
                best = best_observed(task, data, goals.surrogate, box)
                report = replace(best, sensitivity=report.sensitivity)
            if iteration == self.iterations:
                break
            if self.reduce_domain:
                move = np.clip(2 * (optimum - centre) / width, -1, 1)
                width = np.maximum(width * _zoom(move, last_move), 1e-4)
                last_move = move
                box = Box.around(optimum, width)
            centre = optimum
            points = self._batch(task, data, box, centre, batch, rng)
            data = yield Step(points, replace(report, success=False))
        reason = f"finished its {self.iterations} iterations"
        if simulated_answer:
            return concluded(report, reason)
        assert goals
        return verdict(goals.entries, report, reason)

    def _batch(
        self,
        task: Task,
        data: Observations,
        box: Box,
        optimum: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        u = rng.standard_normal((1, len(task.problem.uncertain)))
        if not worth_simulating(task, optimum, data, self.sampling_constraints):
            return self._fill(task, data, box, count, rng)
        aimed = task.problem._points(task.problem._from_unit(optimum), u)
        return np.vstack([aimed, self._fill(task, data, box, count - 1, rng)])

    def _fill(
        self, task: Task, data: Observations, box: Box, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        problem = task.problem
        size = max(1024, 8 * count)
        units = admissible_candidates(task, box, self.sampling_constraints, size, rng)
        u = 1.5 * rng.permutation(normal_points(len(units), len(problem.uncertain), rng))
        points = problem._points(problem._from_unit(units), u)
        fresh = points[:, problem._columns]
        known = data.points[:, problem._columns]
        scale = column_scales(fresh)
        return points[farthest_points(fresh / scale, known / scale, count)]


def _zoom(move: np.ndarray, last_move: np.ndarray) -> np.ndarray:
    """The factor on each side of the box, for moves in units of its half-width.

    A move to the edge in the same direction as before only pans (1). A move that reverses
    contracts (0.6), as does an optimum that stays put.
    """
    agreement = np.sign(move * last_move) * np.sqrt(np.abs(move * last_move))
    at_edge = (1.0 * (1 + agreement) + 0.6 * (1 - agreement)) / 2
    return 0.6 + np.abs(move) * (at_edge - 0.6)
