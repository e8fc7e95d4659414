"""Probes at other designs look for a better basin than that of the answer."""

import numpy as np
from scipy.spatial.distance import cdist

from jkrig.estimation.sample_average import pointwise
from jkrig.learning.checks.covering import (
    basins,
    greedy_cover,
)
from jkrig.learning.checks.probes import Claim
from jkrig.learning.tuning import TUNING
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import admissible_units
from jkrig.optimize.box import Box
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import Mixture
from jkrig.sampling.designs import farthest_points


def other_basins(
    claims: list[Claim], data: Simulations, count: int, rng: Rng
) -> tuple[np.ndarray, float]:
    """Give probes where a better optimum could hide, and the share of such basins still open."""
    subproblem = claims[0].subproblem
    task, space = subproblem.task, subproblem.task.space
    if task.conditions is None:
        units = admissible_units(task, Box.whole(len(space.design)), TUNING.drawn, rng)
    else:
        units = space.to_unit(task.conditions)
    if len(task.objectives) == 1 and isinstance(cost := task.objectives[0], ExplicitFunction):
        units = units[np.array(list(map(cost, space.from_unit(units)))) < claims[0].values[0]]
    if not len(units):
        return data.points[:0], 0.0
    known = space.units(data.asked)
    simulated, places = space.lattice.embedded(known.copy()), space.lattice.embedded(units)
    simulated[np.isnan(known).any(axis=1)] = np.inf
    cover = basins(simulated, places)
    chosen, _ = greedy_cover([cover], count)
    gaps = farthest_points(
        places, np.vstack([simulated, places[chosen]]), TUNING.least_probes - len(chosen)
    )
    units = units[np.append(chosen, gaps)]
    # A design is better if it is safe where the optimum fails.
    densities = [(1.0, c.density) for c in subproblem.criteria if c.density]
    density = Mixture.of(*densities) if densities else Mixture.normal(len(space.uncertain))
    return task.points_at(units, density.independent_draws(len(units), rng)), cover.open_share


def has_plateau(subproblem: Subproblem, data: Simulations) -> bool:
    """Tell whether an objective is flat over much of the design space, and so has no slope.

    Each simulated design stands for the designs nearest to it, so that a cluster counts as one.
    """
    task, space = subproblem.task, subproblem.task.space
    units = np.unique(np.nan_to_num(space.units(data.points), nan=0.5), axis=0)
    # The designs must be the same each time, or the answer would waver.
    rng = np.random.default_rng(task.seed)
    everywhere = admissible_units(task, Box.whole(len(space.design)), TUNING.drawn, rng)
    nearest = cdist(*map(space.lattice.embedded, (everywhere, units))).argmin(axis=1)
    rows, counts = np.unique(nearest, return_counts=True)
    if not len(rows):
        return False
    points = space.at(units[rows], np.zeros((len(rows), len(space.uncertain))))
    objectives = subproblem.criteria[: len(task.objectives)]
    for criterion in (part for whole in objectives for part in whole.parts):
        if criterion.integrand and not criterion.is_probability:
            h = pointwise(criterion.integrand, points)[0]
            level = np.abs(h - h[:, None]) <= TUNING.plateau_height * np.ptp(h) / 2
            # Any bowl is flat at its bottom, so only higher ground counts.
            above = (h - h.min() > 2 * TUNING.plateau_height * np.ptp(h)) | (np.ptp(h) == 0)
            if np.any(above & (level @ counts >= TUNING.plateau_share * counts.sum())):
                return True
    return False
