"""These functions test Pareto dominance, and measure a front's convergence."""

from functools import reduce

import numpy as np

from jkrig.measures.measure import NEGLIGIBLE
from jkrig.numerics.types import Rng
from jkrig.sampling.densities import normal_points

# The utopia point lies this share of each range beyond the front, which keeps weights finite.
_UTOPIA = 0.02
# A hypervolume's reference point lies here in each range. This usual choice rewards the extremes.
_REFERENCE = 1.1
_RAYS = 4096  # This gives forty rays to each design of a usual front.


def log_probability(values: np.ndarray) -> np.ndarray:
    """Give the log scale on which a front is spread, where negligible probabilities are alike."""
    return np.log(np.maximum(values, NEGLIGIBLE))


def dominated(points: np.ndarray, by: np.ndarray, slack: np.ndarray | float = 0.0) -> np.ndarray:
    """Tell for each of `points` whether a row of `by` beats it by `slack` in every objective."""
    gaps = points[:, None] - by - slack
    return ((gaps >= 0).all(axis=2) & (gaps > 0).any(axis=2)).any(axis=1)


def spans(front: np.ndarray) -> np.ndarray:
    span = np.ptp(front, axis=0)
    return np.where(span > 0, span, 1.0)


def scaled(points: np.ndarray, front: np.ndarray) -> np.ndarray:
    return (points - front.min(axis=0)) / spans(front)


def maximum_spread(previous: np.ndarray, current: np.ndarray) -> float:
    """Give the root mean square share of each objective's range that the previous front covers."""
    low = np.maximum(previous.min(axis=0), current.min(axis=0))
    high = np.minimum(previous.max(axis=0), current.max(axis=0))
    shares = np.where(np.ptp(current, axis=0) > 0, np.maximum(high - low, 0) / spans(current), 1.0)
    return float(np.sqrt(np.mean(shares**2)))


def tchebycheff_weights(front: np.ndarray) -> np.ndarray:
    """Give the weights for which each design solves Eq. 9: they equalise its weighted distances."""
    inverse = 1 / (scaled(front, front) + _UTOPIA)
    return inverse / inverse.sum(axis=1, keepdims=True)


def greatest_hypervolume(points: np.ndarray, front: np.ndarray, count: int, rng: Rng) -> np.ndarray:
    """Give up to `count` indices: the extremes, and then those that add most hypervolume.

    The volume is summed over rays from the reference point, which works for any number of
    objectives (Deng and Zhang 2019). The `front` gives their ranges.
    """
    objectives = points.shape[1]
    rays = np.abs(normal_points(_RAYS, objectives, rng)).astype(np.float32) + 1e-6
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    room = np.maximum(_REFERENCE - scaled(points, front), 0).astype(np.float32)
    volumes = reduce(np.minimum, map(np.divide.outer, room.T, rays.T)) ** objectives
    chosen = list(dict.fromkeys(np.argmin(points, axis=0)))
    covered, bounds = volumes[chosen].max(axis=0), volumes.sum(axis=1)
    # Gains only fall, so only the greatest needs to be computed again.
    while len(chosen) < count and bounds[best := np.argmax(bounds)] > 0:
        bounds[best] = np.maximum(volumes[best] - covered, 0).sum()
        if bounds[best] > 0 and best == np.argmax(bounds):
            chosen.append(best)
            covered = np.maximum(covered, volumes[best])
    return np.array(chosen)


def representatives(points: np.ndarray, count: int, rng: Rng) -> np.ndarray:
    """Give the indices of the points nearest to `count` k-means centres, after scaling."""
    from sklearn.cluster import KMeans

    if not count:
        return np.arange(0)
    points = scaled(points, points)
    distinct = np.unique(points.round(9), axis=0, return_index=True)[1]
    if len(distinct) <= count:
        return np.sort(distinct)
    clusters = KMeans(count, n_init=1, random_state=int(rng.integers(2**31))).fit(points[distinct])
    return distinct[np.unique(clusters.transform(points[distinct]).argmin(axis=0))]
