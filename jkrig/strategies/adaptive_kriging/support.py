"""The support points of each trust region."""

import numpy as np

from jkrig.problem.observations import Observations
from jkrig.problem.task import Task
from jkrig.sampling.densities import Mixture, log_normal
from jkrig.sampling.designs import space_filling
from jkrig.strategies.base import Box, unit_designs
from jkrig.strategies.parts.goals import Goals


class Support:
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
        inside = box.holds(unit_designs(self.task, data))
        target = self.weights(data) > 0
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
