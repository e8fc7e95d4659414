"""Choosing probes so that one lands in each of many regions that the surrogate may have missed.

The kriging variance cannot warn of such a region: where the simulations lie on a plane it is
zero everywhere. So regions are drawn at random, and those that hold a simulation are ruled out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jkrig.numerics.types import Rng

_REGIONS = 4096
# Half of the supposed modes bend away from the origin, by up to this much of a squared distance.
_CURVATURE = 0.15
# This share of them depends on a few inputs only, as a load and a strength.
_SPARSE = 0.25
# A supposed basin takes this share of the design space.
_BASIN = 0.02


class Cover(NamedTuple):
    """Of the regions that no simulation has ruled out, which candidate lies in which."""

    inside: np.ndarray  # (regions, candidates)
    chances: np.ndarray  # That each candidate will rule its regions out
    open_share: float  # Of all regions, leaving out those that no candidate can reach


def _cover(seen: np.ndarray, inside: np.ndarray, chances: np.ndarray) -> Cover:
    """`inside` has a row for each region that is not `seen`."""
    inside = inside * (chances > 0.5)
    inside = inside[inside.any(axis=1)]
    return Cover(inside, chances, len(inside) / max(len(inside) + seen.sum(), 1))


def failure_modes(
    index: float,
    safe: np.ndarray,
    candidates: np.ndarray,
    chances_at: Callable[[np.ndarray], np.ndarray],
    rng: Rng,
) -> Cover:
    """Half-spaces and paraboloids at this reliability index, in standard normal space.

    `chances_at` gives the surrogate's probability that points are safe.
    """
    dimension = candidates.shape[1]
    axes = rng.standard_normal((_REGIONS, dimension))
    axes[: int(_SPARSE * _REGIONS)] **= 5
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    # A mode whose likeliest point is already predicted to fail would add too little to matter.
    axes = axes[chances_at(index * axes) > 0.5]
    bends = rng.uniform(-_CURVATURE, _CURVATURE, (len(axes), 1)).clip(0) / max(dimension - 1, 1)

    def inside(regions: np.ndarray | slice, u: np.ndarray) -> np.ndarray:
        along = axes[regions] @ u.T
        return along - bends[regions] * (np.sum(u**2, axis=1) - along**2) > index

    seen = np.asarray(inside(slice(None), safe).any(axis=1))
    return _cover(seen, inside(~seen, candidates), chances_at(candidates))


def basins(simulated: np.ndarray, candidates: np.ndarray) -> Cover:
    """Balls around the candidates, which fill the designs that matter."""
    from scipy.spatial.distance import cdist

    distances = cdist(candidates, candidates)
    radii = np.quantile(distances, _BASIN, axis=1, keepdims=True)
    seen = (cdist(candidates, simulated) <= radii).any(axis=1)
    return _cover(seen, (distances <= radii)[~seen], np.ones(len(candidates)))


def greedy_cover(covers: list[Cover], count: int) -> np.ndarray:
    """Up to `count` candidates, each in the most regions that those before it have left."""
    hits = np.vstack([cover.inside * cover.chances.astype(np.float32) for cover in covers])
    gains, left, chosen = hits.sum(axis=0), np.ones(len(hits), bool), list[int]()
    while len(chosen) < count and left.any():
        chosen.append(int(np.argmax(gains)))
        covered = left & (hits[:, chosen[-1]] > 0)
        gains, left = gains - hits[covered].sum(axis=0), left & ~covered
    return np.array(chosen, dtype=int)


def representatives(points: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of them, each of which brings all nearest to one that is chosen."""
    from scipy.spatial.distance import cdist

    squares = cdist(points, points, "sqeuclidean")
    nearest, chosen = np.full(len(points), np.inf), list[int]()
    while len(chosen) < count and nearest.any():
        chosen.append(int(np.argmin(np.minimum(squares, nearest).sum(axis=1))))
        nearest = np.minimum(nearest, squares[chosen[-1]])
    return points[chosen]
