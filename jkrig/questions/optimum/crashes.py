"""Some runs test how far the search may go towards the region where the simulator fails."""

from dataclasses import replace

import numpy as np

from jkrig.learning.filling import farthest_from
from jkrig.learning.tuning import TUNING
from jkrig.numerics.types import Rng
from jkrig.optimize.box import Box
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import normal_points


def towards_crashes(
    subproblem: Subproblem, data: Simulations, centre: np.ndarray, count: int, rng: Rng
) -> np.ndarray:
    """Give points in the classifier's margin, on the way to the optimum that ignores crashes.

    The classifier draws its boundary halfway between the runs it has seen. Without these points
    the search would stop there, short of designs that work.
    """
    task, surrogate = subproblem.task, subproblem.surrogate
    space, nothing = task.space, data.points[:0]
    if surrogate.crashes is None or count < 1:
        return nothing
    unhindered = Subproblem.of(task, replace(surrogate, crashes=None), data, subproblem.densities)
    target = unhindered.rough_optima(Box.whole(len(centre)), [centre], rng)[0]
    if np.abs(target - centre).max() < TUNING.held_back:
        return nothing
    line = centre + rng.random((TUNING.drawn, 1)) * (target - centre)
    u = TUNING.widening * normal_points(TUNING.drawn, len(space.uncertain), rng)
    points = space.at(line, u)
    s = surrogate.crashes.decisions(space.model_inputs(points))
    # Only the working half of the margin is used, since a failed run teaches less.
    return farthest_from(space, points[(s > -1) & (s < 0)], data, count)
