"""Step 4: quadratic terms for the inputs of greatest relative entropy."""

import numpy as np

from jkrig.estimation.observed import observed_terms
from jkrig.estimation.sensitivity import entropies
from jkrig.kriging.trends import Quadratic, TrendChoice, named_terms
from jkrig.optimize.box import Box
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.sampling.densities import Samples


def quadratic_trend(
    task: Task, data: Simulations, weights: np.ndarray, box: Box, cut: float
) -> TrendChoice:
    space, entropy = task.space, _input_entropies(task, data, weights, box)
    influential = np.argsort(-entropy, kind="stable")[: np.sum(entropy >= cut * entropy.max())]
    # A small region hides the design's curvature from the kernel, and the optimum needs it.
    designs = np.flatnonzero(space.columns < len(space.design))
    chosen = list(dict.fromkeys([*designs.tolist(), *influential.tolist()]))
    for count in range(len(chosen), 0, -1):  # As many of them as the points can carry.
        trend = Quadratic(chosen[:count])
        if 2 * len(named_terms(trend, len(space.inputs))) <= len(data.succeeded):
            return trend
    return "auto"


def _input_entropies(task: Task, data: Simulations, weights: np.ndarray, box: Box) -> np.ndarray:
    """Each input's greatest share of a measure's top relative entropy, from the target points."""
    space, used = task.space, (weights > 0) & ~data.failed
    if used.sum() <= 2:
        return np.zeros(len(space.inputs))
    data = data[used]
    designs = box.shares(space.units(data.points))
    samples = Samples(space.normals(data.points), weights[used])
    shares = []
    for measure in task.measures:
        entropy = entropies(space, designs, samples, observed_terms(measure, data)[:, 0])
        shares.append(entropy / max(entropy.max(), 1e-300))
    return np.max(shares, axis=0)[space.columns]
