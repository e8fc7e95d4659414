"""Finite differences at a run of a new failure mode give that mode's tangent plane."""

import numpy as np

from jkrig.learning.tuning import TUNING
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.surrogate.modes.splitting import Splits


def stencil(space: InputSpace, data: Simulations, splits: Splits) -> np.ndarray:
    """Give the points of a finite-difference stencil for one mode that has too few runs.

    Only one mode gets them, since its tangent plane may show that two such modes are the same.
    """
    if not (sparse := [rows for split in splits.values() for rows in split.sparse]):
        return data.points[:0]
    low, median, high = space.quantiles([-1.0, 0.0, 1.0])
    steps, designs = TUNING.difference_step * (high - low) / 2, len(space.design)
    X, smooth = space.model_inputs(data.asked), ~space.discrete[space.columns]
    moving = space.columns[(np.ptp(X, axis=0) > 0) & smooth]
    for own in sparse if len(moving) else ():
        last = np.array(median)
        last[space.columns] = own[-1]
        steps[:designs] = TUNING.difference_step * space.lattice.stretch(last[:designs]) / 4
        units = np.where(smooth, steps[space.columns], 1e-9)
        distances = np.abs((X[:, None] - own) / units).max(axis=2)
        if np.sum(distances < 1.5, axis=0).max() > max(len(moving) // 2, 1):
            continue  # This mode has had its stencil.
        anchor = data.points[np.argmin(distances[:, -1])]
        anchor = np.where(np.isnan(anchor), median, anchor)
        # The steps go inwards, so that no bound is passed.
        return anchor + np.diag(np.where(anchor < median, steps, -steps))[moving]
    return data.points[:0]
