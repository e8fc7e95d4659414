"""Testing how far the search may go towards the region where the simulator fails."""

import numpy as np

from jkrig.problem.observations import Observations
from jkrig.sampling.classifier import decisions
from jkrig.sampling.densities import normal_points
from jkrig.sampling.designs import column_scales, farthest_points
from jkrig.strategies.base import Box
from jkrig.strategies.parts.goals import Goals


def frontier_points(
    goals: Goals, data: Observations, centre: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Points in the classifier's margin, on the way to the optimum that ignores failures.

    The classifier draws its boundary halfway between the runs it has seen. Without these points
    the search would stop there, short of designs that work.
    """
    problem = goals.task.problem
    crashes = goals.surrogate.crashes
    nothing = data.points[:0]
    if crashes is None or count < 1:
        return nothing
    hopeful = Goals.of(goals.task, goals.surrogate._replace(crashes=None), data, goals)
    target = hopeful.optimum(Box.whole(len(centre)), [centre], 512, rng, tolerance=2e-3)[0].point
    if np.abs(target - centre).max() < 0.01:
        return nothing
    line = centre + rng.random((1024, 1)) * (target - centre)
    u = 1.5 * normal_points(1024, len(problem.uncertain), rng)
    points = problem._points(problem._from_unit(line), u)
    s = decisions(crashes, points[:, problem._columns])
    points = points[(s > -1) & (s < 0)]  # Its working half, since a failed run teaches less
    if not len(points):
        return nothing
    known = data.points[:, problem._columns]
    scale = column_scales(known)
    return points[farthest_points(points[:, problem._columns] / scale, known / scale, count)]
