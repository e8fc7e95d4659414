"""This module finds the link through which a response that saturates is a smooth process.

The links are Box and Cox's powers of the distance to a bound, or to one bound on each side. A
bound is a plateau, which runs reach, or an asymptote, which is estimated.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import boxcox

from jkrig.measures.link import Link
from jkrig.numerics.precision import ROUNDING
from jkrig.surrogate.modes.evidence import Evidence

_POWERS = 0.0, 1 / 3, 1 / 2, 2 / 3
# An asymptote lies so many decades of the range beyond the last run.
_GAPS = np.arange(-12.0, 1.0, 2.0)
_LENGTHS = 1, 3, 6  # The links are compared at these of `evidence.LENGTHS`.
_WORTH_A_BEND = 8.0  # A link's power and asymptotes must together gain this much log evidence.
# The runs pass through the exact link, and predictions through its table, and no kriging error
# covers the gap between the two. So many knots make it 1e-7 of the range, like kriging's rounding.
_KNOTS = 2**15
_FARTHEST = 1e3  # On an open side, the table reaches so many ranges of the response.


class Shape(NamedTuple):
    """A `Shape` is a link on responses that are scaled to lie between 0 and 1."""

    power: float = 1.0
    # The bounds at which it bends lie so far below 0 and above 1. They are infinite if it does not.
    gaps: tuple[float, float] = (np.inf, np.inf)

    def latent(self, distances: np.ndarray) -> np.ndarray:
        """Give the latent values, from the (2, rows) distances to 0 and to 1."""
        bent = [(sign, d + gap) for sign, d, gap in self._sides(distances)]
        return np.sum([sign * boxcox(d, self.power) for sign, d in bent] or distances[:1], axis=0)

    def slopes(self, distances: np.ndarray) -> np.ndarray:
        bent = [(d + gap) ** (self.power - 1) for _, d, gap in self._sides(distances)]
        return np.sum(bent, axis=0) if bent else np.ones(distances.shape[1])

    def _sides(self, distances: np.ndarray) -> Iterator[tuple[int, np.ndarray, float]]:
        sides = zip((1, -1), distances, self.gaps, strict=True)
        return (side for side in sides if np.isfinite(side[2]))


class Linked(NamedTuple):
    """`Linked` holds a response's values on the latent scale."""

    link: Link
    values: np.ndarray
    signs: np.ndarray  # They are 0 for a value, 1 where that is a lower bound, and −1 an upper one.
    slopes: np.ndarray  # The latent value rises so with the response.


def plateaus_of(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Give −1 for the rows that rest on the least value, and 1 for those on the greatest."""
    near = _resolution(y)
    low, high = y - y.min() <= near, y.max() - y <= near
    if np.all(low | high):
        return 1 * high - low
    return 1 * (high & _rests(X, high)) - (low & _rests(X, low))


def steps_of(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Give the values between the least and the greatest on which several rows rest."""
    levels, counts = np.unique(y, return_counts=True)
    inner = (counts > 1) & (np.minimum(levels - y.min(), y.max() - levels) > _resolution(y))
    return np.array([level for level in levels[inner] if _rests(X, y == level)])


def is_staircase(X: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether most rows between the extremes rest on steps, as those of a count do."""
    return bool(2 * np.isin(y, steps_of(X, y)).sum() > np.sum((y > y.min()) & (y < y.max())))


def _rests(X: np.ndarray, rows: np.ndarray) -> bool:
    # Runs that agree in an input may repeat a value only because the others are idle.
    differ = (np.ptp(X[rows], axis=0) > 0) | (np.ptp(X, axis=0) == 0)
    return bool(rows.sum() > 1 and differ.all())


def _resolution(y: np.ndarray) -> float:
    """Give the distance to a bound below which rounding would show in its logarithm."""
    return float(min(10 * ROUNDING * np.abs(y).max(), 1e-3 * np.ptp(y)))


def linked(
    X: np.ndarray, y: np.ndarray, views: list[np.ndarray], threshold: float | None
) -> Linked | None:
    """Give the response through its likeliest link, or None if it needs none."""
    signs, span = plateaus_of(X, y), np.ptp(y)
    distances, inner = np.stack([y - y.min(), y.max() - y]) / span, signs == 0
    rests = -1 in signs, 1 in signs
    # No asymptote may keep the response from its threshold, which would rule failure out unseen.
    room = [0.0, 0.0] if threshold is None else [y.min() - threshold, threshold - y.max()]
    least = np.maximum(np.divide(room, span / 2), 10.0 ** _GAPS[0])
    shape = _likeliest([own[inner] for own in views], distances[:, inner], rests, least)
    if shape == Shape() and not any(rests):
        return None
    finest, is_flat = _resolution(y) / span, np.array(rests)[:, None]
    knots = _knots(shape, rests, finest)
    # A logarithm never reaches a plateau, which therefore begins where rounding does.
    latent = shape.latent(knots.clip(np.where(is_flat, finest * (shape.power == 0), -np.inf)))
    natural = np.where(knots[0] < 0.5, y.min() + span * knots[0], y.max() - span * knots[1])
    values = np.where(signs < 0, latent[0], latent[-1])
    values[inner] = shape.latent(distances[:, inner])
    slopes = np.ones(len(y))
    slopes[inner] = shape.slopes(distances[:, inner])
    if not inner.any():  # The latent scale is free, and is so wide that the step is sharp.
        latent, values = (latent - 0.5) * ROUNDING**0.5, 0 * values
    # The latent values get the response's own centre and size, by which measures set their units.
    stretch = y.std() / (values.std() or 1.0)
    latent, values = (y.mean() + stretch * (own - values.mean()) for own in (latent, values))
    link = Link(latent, natural, np.array(y.std()))
    return Linked(link, values, signs, stretch * slopes / span)


def _knots(shape: Shape, rests: tuple[bool, bool], finest: float) -> np.ndarray:
    """Give the knots' (2, knots) distances to 0 and to 1, which crowd towards a bound."""
    halves = []
    for is_flat, gap in zip(rests, shape.gaps, strict=True):
        if is_flat or np.isfinite(gap):
            gap = 0.0 if is_flat else gap
            own = (
                np.geomspace(max(finest, 1e-6 * gap), 0.5 + gap, _KNOTS // 2, endpoint=False) - gap
            )
            own[0] *= not is_flat
        else:
            own = 1.5 - np.geomspace(_FARTHEST, 1.001, _KNOTS // 2)
        halves.append(np.stack([own, 1 - own]))
    return np.hstack([halves[0], halves[1][::-1, ::-1]])


def _likeliest(
    views: list[np.ndarray], distances: np.ndarray, rests: tuple[bool, bool], least: np.ndarray
) -> Shape:
    """Choose the shape by the likelihood of the rows that lie on no plateau."""
    # An asymptote at the last run would make that run's density infinite, so it is left out.
    kept = np.all(distances > 0, axis=0)
    distances, count = distances[:, kept], kept.sum()
    if count < views[0].shape[1] + 4:
        return Shape()
    evidence = Evidence([own[kept] for own in views], distances[0])
    roots = [
        np.linalg.cholesky(evidence.kernel(view, length))
        for view, length in product(range(len(views)), _LENGTHS)
    ]

    def fits(shapes: list[Shape], roots: list[np.ndarray]) -> np.ndarray:
        """Give the (roots, shapes) log likelihoods, at the best variance."""
        Z = np.column_stack([own.latent(distances) for own in shapes])
        stretches = np.array([np.log(own.slopes(distances)).sum() for own in shapes])
        squares = [
            np.sum(solve_triangular(L, Z - Z.mean(axis=0), lower=True) ** 2, 0) for L in roots
        ]
        volumes = np.array([[np.log(L.diagonal()).sum()] for L in roots])
        return stretches - volumes - count / 2 * np.log(np.add(squares, 1e-300))

    low, high = (
        [0.0] if flat else np.unique((10**_GAPS).clip(own))
        for flat, own in zip(rests, least, strict=True)
    )
    one_sided = [*product(low, [np.inf]), *product([np.inf], high)]
    shapes = [Shape(), *(Shape(power, gaps) for power, gaps in product(_POWERS, one_sided))]
    shapes += [Shape(0.0, gaps) for gaps in product(low, high)]
    table = fits(shapes, roots)
    root, place = np.unravel_index(np.argmax(table[:, 1:]), table[:, 1:].shape)
    start = shapes[place + 1]
    is_free = np.isfinite(start.gaps) & ~np.array(rests)

    def shape_of(vector: np.ndarray) -> Shape:
        gaps = np.array(start.gaps)
        gaps[is_free] = (10 ** vector[1:].clip(None, _GAPS[-1])).clip(least[is_free])
        return Shape(float(vector[0].clip(0, 1)), (gaps[0], gaps[1]))

    first = np.append(start.power, np.log10(np.array(start.gaps)[is_free]))
    simplex = np.vstack([first, first + np.diag([0.1, 1, 1][: len(first)])])
    found = minimize(
        lambda vector: -fits([shape_of(vector)], [roots[root]]).item(),
        first,
        method="Nelder-Mead",
        options={"initial_simplex": simplex},
    )
    return shape_of(found.x) if -found.fun > table[:, 0].max() + _WORTH_A_BEND else Shape()
