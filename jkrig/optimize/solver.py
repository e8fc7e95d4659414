"""A gradient-based search in a box serves an objective and constraints that are already scaled."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jkrig.optimize.box import Box

# It maps a point of the unit cube to a value of order one and its gradient.
Smooth = Callable[[np.ndarray], tuple[float, np.ndarray]]
# A constraint's score up to this counts as kept.
FEASIBLE = 1e-4
# The search for a feasible point aims this far inside, so that it ends there and not nearly.
_INSIDE = 0.01
# That search ends once a step lowers the squared violation by less than this, or this share of it.
_LEAST_PROGRESS = 1e-4
# SLSQP mends a violation up to this. Where nothing is feasible it would flounder for long.
_NEARLY_FEASIBLE = 0.1
# A descent's first step is this share of the box, whatever the objective's scale there.
_FIRST_STEP = 1 / 3


class Solution(NamedTuple):
    """A `Solution` has its fields in such an order that the smallest is the best."""

    violation: float
    value: float
    point: np.ndarray
    gain: float = np.inf  # This is the gain over the start, if that was feasible.


def best_of(solutions: Iterable[Solution]) -> Solution:
    return min(solutions, key=lambda solution: solution[:2])


class _Trials:
    """`_Trials` keep every evaluation of a search, at `shares` that make the box a unit cube."""

    def __init__(self, functions: Sequence[Smooth], box: Box) -> None:
        self.functions, self.box = functions, box
        self.seen: dict[bytes, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def __call__(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the values and the gradients, the objective's first."""
        if (key := shares.tobytes()) not in self.seen:
            point = self.box.place(np.clip(shares, 0, 1))
            values, gradients = zip(*(f(point) for f in self.functions), strict=True)
            own, slopes = np.array(values), np.array(gradients)
            if not np.isfinite(own.sum() + slopes.sum()):
                own, slopes = np.nan_to_num(own, nan=1e30), np.nan_to_num(slopes)
            self.seen[key] = own, slopes * (self.box.upper - self.box.lower), point
        return self.seen[key][:2]

    def best(self) -> Solution:
        return best_of(
            Solution(np.sum(values[1:][values[1:] > FEASIBLE]), values[0], point)
            for values, _, point in self.seen.values()
        )


def solve(
    objective: Smooth,
    start: np.ndarray,
    constraints: Sequence[Smooth],
    box: Box,
    *,
    tolerance: float = 1e-6,
    steps: int = 40,
) -> Solution:
    """Give the best point that SLSQP meets, or the one of least violation if none is feasible."""
    trials = _Trials([objective, *constraints], box)
    trials(box.shares(start))
    first = trials.best()
    if np.all(box.lower == box.upper):
        return first
    if first.violation > _NEARLY_FEASIBLE:
        _seek_feasible(trials, steps)
    if trials.best().violation <= _NEARLY_FEASIBLE:
        _descend(trials, tolerance, steps)
    best = trials.best()
    return best if first.violation else best._replace(gain=first.value - best.value)


def best_from(
    starts: Iterable[np.ndarray], objective: Smooth, constraints: Sequence[Smooth], **limits: PyTree
) -> Solution:
    """Give the best that `solve` finds in the whole design space, from several starts."""
    return best_of(solve(objective, s, constraints, Box.whole(len(s)), **limits) for s in starts)


def solver_of(
    objective: Smooth, constraints: Sequence[Smooth], **limits: PyTree
) -> Callable[[np.ndarray, Box], Solution]:
    return lambda start, box: solve(objective, start, constraints, box, **limits)


def _seek_feasible(trials: _Trials, steps: int) -> None:
    from scipy.optimize import minimize

    def violation(shares: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = trials(shares)
        excess = np.maximum(values[1:] + _INSIDE, 0)
        return excess @ excess, 2 * excess @ gradients[1:]

    origin = trials.box.shares(trials.best().point)
    bounds = [(0, 1)] * len(origin)
    options = {"maxfun": steps, "ftol": _LEAST_PROGRESS}
    minimize(violation, origin, jac=True, bounds=bounds, method="L-BFGS-B", options=options)


def _descend(trials: _Trials, tolerance: float, steps: int) -> None:
    from scipy.optimize import minimize

    origin = trials.box.shares(trials.best().point)
    scale = np.clip(np.linalg.norm(trials(origin)[1][0]), 1e-3, 1e3) / _FIRST_STEP
    limits = {
        "type": "ineq",
        "fun": lambda z: -trials(z)[0][1:],
        "jac": lambda z: -trials(z)[1][1:],
    }
    minimize(
        lambda z: (trials(z)[0][0] / scale, trials(z)[1][0] / scale),
        origin,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(origin),
        constraints=[limits] * (len(trials.functions) > 1),
        options={"ftol": min(tolerance / scale, FEASIBLE / 2), "maxiter": steps},
    )


def shifted(score: Smooth, shift: float = 2 * FEASIBLE) -> Smooth:
    """Add `shift` to a score. By default, keeping the shifted limit keeps the true one exactly."""

    def function(unit: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = score(unit)
        return value + shift, gradient

    return function


def negated(score: Smooth) -> Smooth:
    def function(unit: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = score(unit)
        return -value, -gradient

    return function


def just_inside(score: Smooth, discrete: np.ndarray) -> Smooth:
    """Shift a score, unless only discrete variables move it: those may lie exactly on a limit."""

    def function(unit: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = score(unit)
        return value + 2 * FEASIBLE * gradient[~discrete].any(), gradient

    return function if discrete.any() else shifted(score)
