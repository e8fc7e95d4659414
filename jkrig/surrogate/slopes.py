"""Each derivative is a row of the model, so that many inputs soon give more than a step can afford.

The slopes that vary least from run to run are the easiest to predict, and are the first to go.
"""

import numpy as np

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.system import row_scale


def thinned(data: Data, warp: np.ndarray, most: int) -> Data:
    """Keep all values, and of the derivatives as many as make `most` rows, the latest first."""
    if data.direction is None or len(data.X) <= most:
        return data
    slopes = data.y / row_scale(data, Scaling.of(data, warp))
    worth = np.full(len(data.X), np.inf)
    for along in np.asarray(data.direction).T:
        if len(rows := np.flatnonzero(along)):
            # Each input then keeps a number of rows in proportion to that scatter.
            worth[rows] = np.std(slopes[rows], axis=0).max() / np.arange(len(rows), 0, -1)
    return data.rows(np.sort(np.argsort(-worth)[: max(most, 2 * int(data.is_value.sum()))]))
