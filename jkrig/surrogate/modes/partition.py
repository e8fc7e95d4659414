"""A local search for the partition of greatest evidence finds the mode that governs each row."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jkrig.numerics.types import Rng
from jkrig.surrogate.modes.evidence import Evidence, Mode

# One more mode must bring this much evidence, which is odds of 20 to 1.
_WORTH_A_MODE = 3.0
_SWEEPS = 12
# The alternating fit of planes costs little, so it has several starts. The best few are kept.
_PLANE_STARTS, _PLANES_KEPT = 6, 2


class Partition(NamedTuple):
    labels: np.ndarray
    modes: tuple[Mode, ...]

    @property
    def evidence(self) -> float:
        return sum(mode.evidence - _WORTH_A_MODE for mode in self.modes)

    @property
    def hazards(self) -> np.ndarray:
        """Give the (modes, rows) log odds that a mode governs, up to each row's own factor."""
        return np.array([mode.density - mode.survival for mode in self.modes])

    @property
    def loo_densities(self) -> np.ndarray:
        """Give ln of each row's predictive density, given the other rows."""
        return logsumexp(self.hazards, axis=0) + sum(mode.survival for mode in self.modes)

    @property
    def loo_chances(self) -> np.ndarray:
        """Give ln of the probability that each row's own mode governs there."""
        survivals = np.array([mode.survival for mode in self.modes])
        return survivals.sum(axis=0) - survivals[self.labels, np.arange(len(self.labels))]


def partition(evidence: Evidence, labels: np.ndarray, like: Sequence[Mode] = ()) -> Partition:
    kept, compact = np.unique(labels, return_inverse=True)
    modes = (evidence.mode(labels == k, like[k] if k < len(like) else None) for k in kept)
    return Partition(compact, tuple(modes))


def extended(evidence: Evidence, labels: np.ndarray) -> Partition:
    """Give the partition in which rows labelled −1 join the modes that the others make."""
    modes = [evidence.mode(labels == k) for k in np.unique(labels[labels >= 0])]
    known = np.searchsorted(np.unique(labels[labels >= 0]), labels)
    likeliest = Partition(known, tuple(modes)).hazards.argmax(axis=0)
    return partition(evidence, np.where(labels < 0, likeliest, known), modes)


def searched(evidence: Evidence, start: Partition, rounds: int, rng: Rng) -> Partition:
    """Try splits and merges, each followed by moves of single rows, while they gain."""
    best = _settled(evidence, start)
    for _ in range(rounds):
        before = best
        for move in (_merges, _new_modes, _splits)[: 1 if len(best.modes) == evidence.most else 3]:
            for labels in move(evidence, base := best, rng):
                if len(np.unique(labels)) <= evidence.most:
                    found = _settled(evidence, partition(evidence, labels, base.modes))
                    best = found if found.evidence > best.evidence else best
        if best.evidence < before.evidence + 1:
            break
    return best


def _settled(evidence: Evidence, best: Partition) -> Partition:
    """Move rows to their likeliest modes: all at once, or else the surest of them."""
    for _ in range(_SWEEPS):
        hazards, rows = best.hazards, np.arange(len(best.labels))
        gains = hazards.max(axis=0) - hazards[best.labels, rows]
        moving = np.argsort(-gains)[: np.count_nonzero(gains > 0)]
        for count in sorted({len(moving), -(-len(moving) // 4), min(len(moving), 1)} - {0})[::-1]:
            labels = best.labels.copy()
            labels[moving[:count]] = hazards[:, moving[:count]].argmax(axis=0)
            if (moved := partition(evidence, labels, best.modes)).evidence > best.evidence:
                best = moved
                break
        else:
            break
    return best


def _merges(evidence: Evidence, now: Partition, rng: Rng) -> Iterator[np.ndarray]:
    """Propose to move each mode's rows to their next likeliest, or to join the two most alike."""
    hazards, count = now.hazards, len(now.modes)
    for k in range(count if count > 1 else 0):
        others = np.where(np.arange(count)[:, None] == k, -np.inf, hazards)
        yield np.where(now.labels == k, others.argmax(axis=0), now.labels)
    pairs = [np.where(now.labels == b, a, now.labels) for a, b in combinations(range(count), 2)]
    if count > 2:
        yield max(pairs, key=lambda labels: partition(evidence, labels, now.modes).evidence)


def _new_modes(evidence: Evidence, now: Partition, rng: Rng) -> Iterator[np.ndarray]:
    """Propose new modes, at rows far below their own mode, or so close that they give a plane."""
    from scipy.spatial.distance import cdist

    Z, rows, new = evidence.views[0], np.arange(len(now.labels)), len(now.modes)
    surprise = np.array([mode.surprise for mode in now.modes])[now.labels, rows]
    order = np.argsort(-surprise)
    for count in (1, 3):
        if surprise[order[count - 1]] > 2:
            yield np.where(np.isin(rows, order[:count]), new, now.labels)
    nearest = np.argsort(distances := cdist(Z, Z), axis=1)[:, : evidence.inputs + 1]
    reach = distances[rows, nearest[:, -1]]
    for _ in range(2):
        centre = np.argmin(reach * rng.uniform(1, 3, len(rows)))
        close = np.isin(rows, nearest[centre])
        reach = np.where(close, np.inf, reach)
        # The new mode takes the rows whose gap to that plane is small beside their distance.
        plane = _plane(Z[close], evidence.y[close], Z)
        gap = (
            (plane - evidence.y) / (np.ptp(plane[close]) + 1e-300) * distances[centre, close].max()
        )
        on = np.abs(gap) < 0.05 * distances[centre]
        yield np.where(close | on, new, now.labels)


def _splits(evidence: Evidence, now: Partition, rng: Rng) -> Iterator[np.ndarray]:
    """Propose to split each mode that a plane fits badly, where the least of two fits best."""
    for k, mode in enumerate(now.modes):
        own = np.flatnonzero(now.labels == k)
        Z, y = evidence.views[mode.view][own], evidence.y[own]
        if len(own) < evidence.inputs + 4 or mode.length_index > 6:
            continue
        residual = y - _plane(Z, y, Z)
        bending = np.linalg.eigh((Z - Z.mean(0)).T * residual @ (Z - Z.mean(0)))[1][:, 0]
        keys = [y, residual, Z @ bending, *(rng.normal(size=(_PLANE_STARTS, Z.shape[1])) @ Z.T)]
        fits = [_two_planes(Z, y, key < np.quantile(key, rng.uniform(0.2, 0.6))) for key in keys]
        distinct = {(side ^ side[0]).tobytes(): (misfit, side) for misfit, side in fits}
        for _, side in sorted(distinct.values(), key=lambda fit: fit[0])[:_PLANES_KEPT]:
            labels = now.labels.copy()
            labels[own[side if side.mean() < 0.5 else ~side]] = len(now.modes)
            yield labels


def _plane(Z: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Evaluate the least-squares plane, or the flattest where the rows are too few to fix one."""
    centre, level = Z.mean(axis=0), y.mean()
    scatter = (Z - centre).T @ (Z - centre) + 1e-8 * np.eye(Z.shape[1])
    return level + (at - centre) @ np.linalg.solve(scatter, (y - level) @ (Z - centre))


def _two_planes(Z: np.ndarray, y: np.ndarray, side: np.ndarray) -> tuple[float, np.ndarray]:
    """Fit two planes as Magnani and Boyd (2009) do, and give the mean log misfit and the sides."""
    misfit = np.inf
    for _ in range(_SWEEPS):
        if side.all() or not side.any():
            return np.inf, side
        planes = np.array([_plane(Z[rows], y[rows], Z) for rows in (~side, side)])
        misfit = np.mean(np.log(np.abs(planes.min(axis=0) - y) + 1e-3 * y.std()))
        if np.array_equal(side, side := planes[1] < planes[0]):
            break
    return misfit, side
