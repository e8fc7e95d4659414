"""Sobol' indices keep some inputs and draw the others anew, given those that they keep."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from jkrig.numerics.types import Rng
from jkrig.problem.space import InputSpace
from jkrig.sampling.marginals.forms import FARTHEST

# Discrete inputs' scores get so many Gibbs sweeps. Each keeps at most a share ρ² of its start.
_SWEEPS = 50
_DONORS = 2**16
_SEARCHED = 6  # Neighbours are sought in at most so many directions of the kept inputs.


class _Cluster(NamedTuple):
    """A `_Cluster` is a set of inputs that joint or conditional laws tie together.

    Such a law can be drawn in one order only. For any other, a large sample lends the free inputs
    of its member that is nearest in the kept ones (Broto, Bachoc and Depecker 2020), moved by a
    regression for the distance that is left.
    """

    places: np.ndarray
    donors: np.ndarray  # These are the sample's values.

    def _ranked(self, values: np.ndarray) -> np.ndarray:
        """Give the values' normal scores in the sample. Ties get their middle rank."""
        pairs = zip(np.sort(self.donors, axis=0).T, values.T, strict=True)
        ranks = [sum(np.searchsorted(*own, side) for side in ("left", "right")) for own in pairs]
        return ndtri((np.transpose(ranks) + 1) / (2 * len(self.donors) + 2))

    def redrawn(self, values: np.ndarray, kept: np.ndarray, rng: Rng) -> np.ndarray:
        donors, own = self._ranked(self.donors), self._ranked(values)[:, kept]
        slopes = np.linalg.lstsq(donors[:, kept], donors[:, ~kept])[0]
        # Among many inputs, those directions count that say the most about the free ones.
        view = np.eye(kept.sum())
        if len(view) > _SEARCHED:
            squares = np.linalg.lstsq(donors[:, kept] ** 2 - 1, donors[:, ~kept])[0]
            told = np.hstack([slopes, np.diag(np.linalg.norm(squares, axis=1))])
            view = np.linalg.svd(told, full_matrices=False)[0][:, :_SEARCHED]
        # Without a little scatter, all equal values of a discrete input would get one donor.
        seen, sought = (
            z @ view + 1e-6 * rng.standard_normal((len(z), view.shape[1]))
            for z in (donors[:, kept], own)
        )
        rows = KDTree(seen).query(sought, eps=0.5)[1]
        scores = donors[rows][:, ~kept] + (own - donors[rows][:, kept]) @ slopes
        ranks = (ndtr(scores) * len(donors)).astype(int).clip(0, len(donors) - 1)
        values = values.copy()
        values[:, ~kept] = np.take_along_axis(np.sort(self.donors[:, ~kept], axis=0), ranks, 0)
        return values


class Conditionals:
    """`Conditionals` is the joint law of the scores of `free` design variables and all inputs.

    Joint and conditional laws are those at the design `x`.
    """

    def __init__(self, space: InputSpace, free: int, x: np.ndarray, rng: Rng) -> None:
        self.space, self.free, self.x, self.rng = space, free, x, rng
        self.mixing = block_diag(np.eye(free), space.random.mixing)
        self.correlation = self.mixing @ self.mixing.T
        self.marginals = (None,) * free + space.random.marginals
        self.links = self.correlation != 0
        for joint in space.random.joints:
            tied = free + np.array([*joint.places, *(place for _, place in joint.parents)])
            self.links[np.ix_(tied, tied)] = True
        labels = connected_components(self.links)[1]
        tied = np.unique(labels[free:][space.random.in_joints])
        donors = space.drawn(x, _DONORS)[:, len(x) :] if len(tied) else np.empty(0)
        places = (np.flatnonzero(labels[free:] == label) for label in tied)
        self.clusters = [_Cluster(own, donors[:, own]) for own in places]

    def is_independent(self, group: np.ndarray) -> bool:
        return not self.links[np.ix_(group, ~group)].any()

    def redrawn(self, scores: np.ndarray, kept: np.ndarray, fresh: np.ndarray) -> np.ndarray:
        """Give scores that keep the `kept` inputs' values, with the others drawn given those.

        What the kept inputs do not explain is taken from the independent sample `fresh`.
        """
        precision = np.linalg.inv(self.correlation[np.ix_(kept, kept)])
        known = self._within_values(scores[:, kept], np.flatnonzero(kept), precision)
        drawn = fresh + (known - fresh[:, kept]) @ precision @ self.correlation[kept]
        space, x, free = self.space, self.x, self.free
        for cluster in self.clusters:
            if (own := kept[free + cluster.places]).any() and not own.all():
                points = space.points(x, space.from_scores(scores[:, free:]))
                columns = len(x) + cluster.places
                points[:, columns] = cluster.redrawn(points[:, columns], own, self.rng)
                changed = space.scores(space.normals(points))
                drawn[:, free + cluster.places] = changed[:, cluster.places]
        return drawn

    def _within_values(
        self, scores: np.ndarray, places: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        """Draw other scores that give the same values of the inputs.

        A discrete value tells only the stretch in which its score lies. To keep the score itself
        would credit the input with more than it tells of those that are correlated with it.
        """
        scores, stretches = scores.copy(), {}
        for column, place in enumerate(places):
            if self.links[place].sum() > 1 and (marginal := self.marginals[place]):
                ends = np.array(marginal.stretch(scores[:, column]))
                if np.any(ends[0] < ends[1]):
                    stretches[column] = ends
        for _ in range(_SWEEPS if len(stretches) > 1 else 1):
            for column, ends in stretches.items():
                deviation = precision[column, column] ** -0.5
                centre = scores[:, column] - scores @ precision[column] * deviation**2
                drawn = _normals_between((ends - centre) / deviation, self.rng)
                scores[:, column] = np.clip(centre + deviation * drawn, *ends)
        return scores


def _normals_between(ends: np.ndarray, rng: Rng) -> np.ndarray:
    """Draw a truncated normal for each pair of ends, which unlike in SciPy may be equal."""
    side = np.where(ends[0] > 0, -1, 1)  # Only the lower tail keeps its digits.
    first, last = ndtr(side * ends)
    return side * ndtri(first + (last - first) * rng.random(len(side))).clip(-FARTHEST, FARTHEST)
