"""Step 4 gives quadratic terms to the inputs of greatest relative entropy."""

from collections.abc import Callable, Sequence

import numpy as np

from jkrig.estimation.observed import observed_terms
from jkrig.kriging.trends import Quadratic, TrendChoice, named_terms
from jkrig.optimize.box import Box
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.sampling.densities import Samples

# `Entropies` gives each variable's entropy from the designs as shares of their region, weighted
# samples of θ, and h.
Entropies = Callable[[np.ndarray, Samples, np.ndarray], np.ndarray]


def influential_inputs(
    task: Task, data: Simulations, weights: np.ndarray, box: Box, cut: float, entropies: Entropies
) -> list[int]:
    """List the inputs above `cut` times a measure's top entropy at the target points (Eq. 21)."""
    space, used = task.space, (weights > 0) & ~data.failed
    shares = np.zeros(len(space.inputs))
    if used.sum() > 2:
        data = data[used]
        designs = box.shares(space.units(data.points))
        samples = Samples(space.normals(data.points), weights[used])
        for measure in task.measures:
            entropy = entropies(designs, samples, observed_terms(measure, data)[:, 0])
            shares = np.maximum(shares, entropy[space.columns] / max(entropy.max(), 1e-300))
    return np.argsort(-shares, kind="stable")[: np.sum(shares >= cut * shares.max())].tolist()


def quadratic_trend(chosen: Sequence[int], inputs: int, rows: int) -> TrendChoice:
    """Give a trend that is quadratic in as many of the `chosen` inputs as the rows can support."""
    for count in range(len(chosen), 0, -1):
        if 2 * len(named_terms(trend := Quadratic(chosen[:count]), inputs)) <= rows:
            return trend
    return "auto"
