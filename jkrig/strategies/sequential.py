"""Single-iteration, space-filling and domain-reduction sampling, as Basudhar describes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jkrig.problem.observations import Observations
from jkrig.problem.task import Task
from jkrig.sampling.densities import normal_points, sobol
from jkrig.sampling.designs import farthest_points
from jkrig.strategies.base import Box, Report, Step, Steps, Strategy, affordable
from jkrig.strategies.deterministic import admissible_candidates, best_observed, concluded
from jkrig.strategies.goals import Goals
from jkrig.strategies.modelling import Modeller, initial_points
from jkrig.strategies.ranking import ranking
from jkrig.strategies.verdict import verdict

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
    sampling_constraints: Sequence[Callable[..., float]] = ()

    def __post_init__(self) -> None:
        self._require(positive="batch iterations")

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        problem, modeller = task.problem, Modeller(task, rng)
        batch = self.batch or max(
            10, (10 if self.iterations == 1 else 3) * (len(problem.inputs) + 1)
        )
        centre, goals = problem._to_unit(task.start), None
        whole = box = Box.whole(len(centre))
        width, last_move = np.ones(len(centre)), np.zeros(len(centre))
        count = affordable(batch, data)
        points = (
            self._fill(task, data, box, count, rng)
            if self.sampling_constraints
            else initial_points(task, count, rng)
        )
        data = yield Step(points)
        for iteration in range(1, self.iterations + 1):
            goals = Goals.of(task, modeller.fit(data), data, goals)
            goals.adapt(centre, rng)
            scattered = box.place(sobol(32, len(centre), rng))
            starts = [centre, *scattered[goals.order(scattered, 512, rng)[:2]]]
            optimum = goals.optimum(
                box, starts, 4096, rng, margin=0 if problem.uncertain else _INSIDE / iteration**2
            )[0].point
            goals.adapt(optimum, rng)
            values, errors = np.array([e[:2] for e in goals.estimates(optimum, 8192, rng)]).T
            sensitivity = partial(ranking, goals.simulated[0], box, task.seed)
            report = Report(
                problem._from_unit(optimum), values, errors, goals.surrogate, goals.densities, box
            )
            simulated = not problem.uncertain and self.iterations > 1
            report = best_observed(task, data, goals.surrogate, box) if simulated else report
            report = replace(report, sensitivity=sensitivity)
            if iteration == self.iterations:
                break
            if self.reduce_domain:
                move = np.clip(2 * (optimum - centre) / width, -1, 1)
                width, last_move = np.maximum(width * zoom(move, last_move), 1e-4), move
            centre = optimum
            box = Box.around(centre, width) if self.reduce_domain else whole
            aimed = problem._points(
                problem._from_unit(centre), rng.standard_normal((1, len(problem.uncertain)))
            )
            repeat = np.isclose(data.points, aimed, rtol=1e-10, atol=0).all(axis=1).any()
            barred = any(
                g(problem._named(problem._from_unit(centre))) > 0 for g in self.sampling_constraints
            )
            aimed = aimed[: int(not (repeat or barred))]
            points = np.vstack([aimed, self._fill(task, data, box, batch - len(aimed), rng)])
            data = yield Step(points, replace(report, success=False))
        reason = f"finished its {self.iterations} iterations"
        assert goals
        return concluded(report, reason) if simulated else verdict(goals.entries, report, reason)

    def _fill(
        self, task: Task, data: Observations, box: Box, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        problem = task.problem
        units = admissible_candidates(
            task, box, self.sampling_constraints, max(1024, 8 * count), rng
        )
        u = 1.5 * rng.permutation(normal_points(len(units), len(problem.uncertain), rng))
        points = problem._points(problem._from_unit(units), u)
        inputs = points[:, problem._columns]
        scale = np.where(inputs.std(axis=0) > 0, inputs.std(axis=0), 1.0)
        return points[
            farthest_points(inputs / scale, data.points[:, problem._columns] / scale, count)
        ]


def zoom(move: np.ndarray, last_move: np.ndarray) -> np.ndarray:
    """The factor on each side of the box, for moves in units of its half-width.

    A move to the edge in the same direction as before only pans (1). A move that reverses
    contracts (0.6), as does an optimum that stays put.
    """
    agreement = np.sign(move * last_move) * np.sqrt(np.abs(move * last_move))
    at_edge = (1.0 * (1 + agreement) + 0.6 * (1 - agreement)) / 2
    return 0.6 + np.abs(move) * (at_edge - 0.6)
