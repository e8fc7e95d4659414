"""Probes are chosen so that one lands in each of many regions that the surrogate may have missed.

The kriging variance cannot warn of such a region: where the simulations lie on a plane it is
zero everywhere. So regions are drawn at random, and those that hold a simulation are ruled out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jkrig.learning.tuning import TUNING
from jkrig.numerics.types import Rng

# Representatives are chosen among at most this many points, since all their distances are held.
_COMPARED = 2048
_BLOCK = 128  # A table of this many regions by all candidates fits in the processor's cache.

# A `Membership` takes indices of regions and of candidates, and tells which candidate lies in which
# region. It is computed on demand, since a study of many risks could not store it all.
Membership = Callable[[np.ndarray, np.ndarray | slice], np.ndarray]


class Cover(NamedTuple):
    """A `Cover` holds the regions that no simulation has ruled out, but some candidate could."""

    regions: np.ndarray
    inside: Membership
    chances: np.ndarray  # Each candidate rules its regions out with this probability.
    counts: np.ndarray  # Each candidate lies in this many of the regions.
    size: int  # There are so many regions in all, not counting those that no candidate can reach.

    @property
    def open_share(self) -> float:
        return len(self.regions) / self.size

    def gains(self, counts: np.ndarray) -> np.ndarray:
        return counts * self.chances * (self.chances > 0.5)


def _blocks(regions: np.ndarray) -> list[np.ndarray]:
    return np.array_split(regions, len(regions) // _BLOCK + 1)


def _cover(seen: np.ndarray, inside: Membership, chances: np.ndarray) -> Cover:
    counts, reached = np.zeros(len(chances), int), []
    for block in _blocks(np.flatnonzero(~seen)):
        hits = inside(block, slice(None)) & (chances > 0.5)
        counts += hits.sum(axis=0, dtype=np.int16)
        reached.append(block[hits.any(axis=1)])
    regions = np.concatenate(reached)
    return Cover(regions, inside, chances, counts, max(len(regions) + int(seen.sum()), 1))


def failure_modes(
    index: float,
    safe: np.ndarray,
    candidates: np.ndarray,
    chances_at: Callable[[np.ndarray], np.ndarray],
    rng: Rng,
) -> Cover:
    """Draw half-spaces and paraboloids at this reliability index, and corners, in normal space.

    `chances_at` gives the surrogate's probability that points are safe.
    """
    dimension = candidates.shape[1]
    axes, others = rng.standard_normal((2, TUNING.regions, dimension))
    axes[: int(TUNING.sparse_regions * TUNING.regions)] **= 5
    axes = _unit(axes)
    # A corner lies beyond two planes at a right angle, which are `slopes` away from its axis.
    is_corner = (rng.random((len(axes), 1)) < TUNING.cornered_regions) & (dimension > 1)
    slopes = is_corner * _unit(others - axes * np.sum(axes * others, axis=1, keepdims=True))
    # Corners as slight as the other regions would take too many probes, so they equal the risk.
    risk = min(ndtr(-index) / TUNING.missed_share, 0.25)
    radii = np.where(is_corner, -np.sqrt(2) * ndtri(np.sqrt(risk)), index)
    bends = rng.uniform(-TUNING.region_curvature, TUNING.region_curvature, (len(axes), 1))
    bends = ~is_corner * bends.clip(0) / max(dimension - 1, 1)
    # A mode whose likeliest point is already predicted to fail would add too little to matter.
    # So would a corner that soon runs into such failure.
    points = (radii * axes, radii * axes * (1 + is_corner))
    kept, chances = np.min(list(map(chances_at, points)), axis=0) > 0.5, chances_at(candidates)
    axes, slopes, radii, bends = (own[kept].astype("f4") for own in (axes, slopes, radii, bends))
    rounded = candidates.astype(np.float32)

    def holds(regions: np.ndarray, u: np.ndarray) -> np.ndarray:
        along = axes[regions] @ u.T
        away = bends[regions] * (np.sum(u**2, axis=1) - along**2) + np.abs(slopes[regions] @ u.T)
        return along - away > radii[regions]

    seen = np.concatenate([holds(own, safe).any(axis=1) for own in _blocks(np.arange(len(axes)))])
    return _cover(seen, lambda regions, which: holds(regions, rounded[which]), chances)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)


def basins(simulated: np.ndarray, candidates: np.ndarray) -> Cover:
    """Give the cover by balls around the candidates, which fill the designs that matter."""
    from scipy.spatial.distance import cdist

    distances = cdist(candidates, candidates)
    radii = np.quantile(distances, TUNING.basin_share, axis=1)
    blocks = _blocks(candidates)
    seen = np.concatenate(
        [np.fmin.reduce(cdist(own, simulated), 1, initial=np.inf) for own in blocks]
    )
    inside = distances <= radii[:, None]
    return _cover(seen <= radii, lambda own, which: inside[own][:, which], np.ones(len(candidates)))


def greedy_cover(covers: list[Cover], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose up to `count` candidates, each in the most regions that earlier ones left open.

    The second array holds the share of a cover's regions that each of them rules out.
    """
    gains, chosen = np.sum([cover.gains(cover.counts) for cover in covers], axis=0), list[int]()
    left, shares = [cover.regions for cover in covers], list[float]()
    # Whatever is left to gain is at least a half, and less than that is rounding.
    while len(chosen) < count and gains.max() > 0.25:
        chosen.append(best := int(np.argmax(gains)))
        shares.append(gains[best] / max(cover.size for cover in covers))
        for place, cover in enumerate(covers):
            covered = cover.inside(left[place], np.array([best]))[:, 0] & (
                cover.chances[best] > 0.5
            )
            for block in _blocks(left[place][covered]) if len(chosen) < count else ():
                gains -= cover.gains(cover.inside(block, slice(None)).sum(axis=0, dtype=np.int16))
            left[place] = left[place][~covered]
    return np.array(chosen, dtype=int), np.array(shares)


def representatives(points: np.ndarray, count: int) -> np.ndarray:
    """Choose up to `count` points greedily, to minimise all squared distances to the nearest."""
    from scipy.spatial.distance import cdist

    points = points[:: len(points) // _COMPARED + 1]
    squares = cdist(points, points, "sqeuclidean")
    nearest, chosen = np.full(len(points), np.inf), list[int]()
    while len(chosen) < count and nearest.any():
        chosen.append(int(np.argmin(np.minimum(squares, nearest).sum(axis=1))))
        nearest = np.minimum(nearest, squares[chosen[-1]])
    return points[chosen]
