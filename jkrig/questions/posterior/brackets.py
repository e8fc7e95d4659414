"""A posterior must have runs on all its sides, or it rests on extrapolation.

A response that has been straight in every run may yield just beyond the last one. Its surrogate is
then sure and wrong, and the posterior misses a whole tail, which no draw of its own would show.
"""

from collections.abc import Iterator

import numpy as np

from jkrig.problem.space import InputSpace
from jkrig.sampling.marginals.forms import REACH

_INFORMED = 0.7  # Along an axis with more of the prior's variance, the measurements decide little.
_PROBED = 1.2  # A probe lies this many times as far out as the farthest particle.
_COVERED = 0.7  # A run covers a side from this share of the probe's distance on,
_ASIDE = 2.0  # if it is at most so many times as far from the axis as along it.
_GAP = 1.0  # Particles belong to two modes if a gap of so many deviations parts them.
_LEAST = 30


def _modes(u: np.ndarray) -> Iterator[np.ndarray]:
    centred = u - u.mean(axis=0)
    for axis in np.linalg.eigh(centred.T @ centred)[1].T if len(u) >= 2 * _LEAST else ():
        along = np.sort(own := centred @ axis)[_LEAST - 1 : len(u) - _LEAST + 1]
        if (gaps := np.diff(along)).max() > _GAP * own.std():
            is_low = own <= along[gaps.argmax()]
            yield from (*_modes(u[is_low]), *_modes(u[~is_low]))
            return
    yield u


def open_sides(space: InputSpace, x: np.ndarray, u: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Give a probe's normals beyond each side of the particles `u` that has none of the `runs`."""
    known, size, probes = space.normals(runs, x), len(space.uncertain), [u[:0]]
    for mode in _modes(u):
        centre = mode[:, :size].mean(axis=0)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(mode[:, :size].T)))
        whitener = axes / np.sqrt(variances.clip(1e-24))
        particles, others = ((own - centre) @ whitener for own in (mode[:, :size], known))
        for axis in np.flatnonzero(variances < _INFORMED):
            for side in (1, -1):
                probe = mode[np.argmax(side * particles[:, axis])].copy()
                moved = (
                    probe[:size]
                    + (_PROBED - 1) * ((probe[:size] - centre) @ axes[:, axis]) * axes[:, axis]
                )
                probe[:size] = moved.clip(0.5 - REACH, REACH - 0.5)
                # A discrete input's run lies at the middle of its value's scores.
                own = (space.normals(space.points(x, probe[None, :size]), x) - centre) @ whitener
                reach, along = side * own[0, axis], side * others[:, axis]
                aside = np.linalg.norm(np.delete(others, axis, 1) - np.delete(own, axis, 1), axis=1)
                if reach > 0 and not np.any(
                    (along >= _COVERED * reach) & (aside <= _ASIDE * along)
                ):
                    probes.append(probe[None])
    return np.vstack(probes)


def is_outside(space: InputSpace, x: np.ndarray, u: np.ndarray, runs: np.ndarray) -> bool:
    """Tell whether a tenth of the particles lie beyond all runs, along an informed axis."""
    own, known = u[:, : len(space.uncertain)], space.normals(runs, x)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(own.T)))
    views = np.hstack(
        [axes[:, variances < _INFORMED], np.eye(len(axes))[:, own.var(axis=0) < _INFORMED]]
    )
    own, known = own @ views, known @ views
    return bool(
        np.mean(np.any((own < known.min(axis=0)) | (own > known.max(axis=0)), axis=1)) > 0.1
    )
