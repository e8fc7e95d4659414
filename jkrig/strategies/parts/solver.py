"""Gradient-based search in a box, for an objective and constraints that are already scaled."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jkrig.strategies.base import Box

# From a point of the unit cube to a value of order one and its gradient.
Smooth = Callable[[np.ndarray], tuple[float, np.ndarray]]
FEASIBLE = 1e-4
# A constraint's score within this of zero counts as active.
_ACTIVE = 0.01


class Solution(NamedTuple):
    """Ordered so that the smallest is the best."""

    violation: float
    value: float
    point: np.ndarray
    gain: float = np.inf  # Over the start, if that was feasible


def best_of(solutions: Sequence[Solution]) -> Solution:
    return min(solutions, key=lambda solution: solution[:2])


class _Spent(Exception):
    """A descent has used its evaluations."""


class _Trials:
    """Every evaluation of a search. Points are `inner`: scaled so that the box is the unit cube."""

    def __init__(self, functions: Sequence[Smooth], box: Box) -> None:
        self.functions, self.box = functions, box
        self.width = box.upper - box.lower
        self.seen: dict[bytes, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self.most = np.inf

    def inner(self, point: np.ndarray) -> np.ndarray:
        return np.clip((point - self.box.lower) / self.width, 0, 1)

    def __call__(self, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients, the objective's first."""
        if (key := inner.tobytes()) not in self.seen:
            if len(self.seen) >= self.most:
                raise _Spent
            point = self.box.place(np.clip(inner, 0, 1))
            values, gradients = zip(*(f(point) for f in self.functions), strict=True)
            self.seen[key] = (
                np.nan_to_num(values, nan=1e30),
                np.nan_to_num(gradients) * self.width,
                point,
            )
        return self.seen[key][:2]

    def solutions(self) -> list[Solution]:
        return [
            Solution(np.sum(values[1:][values[1:] > FEASIBLE]), values[0], point)
            for values, _, point in self.seen.values()
        ]

    def best(self) -> Solution:
        return best_of(self.solutions())


def solve(
    objective: Smooth,
    constraints: Sequence[Smooth],
    box: Box,
    start: np.ndarray,
    *,
    tolerance: float = 1e-6,
    steps: int = 40,
) -> Solution:
    """The best point met by SLSQP; where none is feasible, the one of least violation."""
    trials = _Trials([objective, *constraints], box)
    trials(trials.inner(start))
    first = trials.best()
    if first.violation > 0:
        _seek_feasible(trials, steps)
    if trials.best().violation < 0.1:
        _descend(trials, tolerance, steps)
        _close_on_cliff(trials, tolerance)
    best = trials.best()
    return best if first.violation else best._replace(gain=first.value - best.value)


def _seek_feasible(trials: _Trials, steps: int) -> None:
    from scipy.optimize import minimize

    def violation(inner: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = trials(inner)
        excess = np.maximum(values[1:] + _ACTIVE, 0)
        return excess @ excess, 2 * excess @ gradients[1:]

    origin = trials.inner(trials.best().point)
    bounds = [(0, 1)] * len(origin)
    minimize(
        violation, origin, jac=True, bounds=bounds, method="L-BFGS-B", options={"maxfun": steps}
    )


def _descend(trials: _Trials, tolerance: float, steps: int) -> None:
    from scipy.optimize import minimize

    origin = trials.inner(trials.best().point)
    # A first step of about a third of the box, whatever the objective's scale there.
    scale = 3 * np.clip(np.linalg.norm(trials(origin)[1][0]), 1e-3, 1e3)
    limits = {
        "type": "ineq",
        "fun": lambda z: -trials(z)[0][1:],
        "jac": lambda z: -trials(z)[1][1:],
    }
    trials.most = len(trials.seen) + 3 * steps  # At a cliff, every line search runs to its end.
    with suppress(_Spent):
        minimize(
            lambda z: (trials(z)[0][0] / scale, trials(z)[1][0] / scale),
            origin,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(origin),
            constraints=[limits] * (len(trials.functions) > 1),
            options={"ftol": min(tolerance / scale, FEASIBLE / 2), "maxiter": steps},
        )
    trials.most = np.inf


def _close_on_cliff(trials: _Trials, tolerance: float) -> None:
    """Bisect towards a better but infeasible point, if no constraint has become active.

    Just inside the end of a bounded input a chance is zero, and has no slope to show the limit.
    """
    best = trials.best()
    beyond = [
        s.point for s in trials.solutions() if s.violation and s.value < best.value - tolerance
    ]
    if best.violation or not beyond:
        return
    inside = trials.inner(best.point)
    outside = trials.inner(min(beyond, key=lambda point: np.abs(point - best.point).max()))
    for _ in range(25):
        if trials(inside)[0][1:].max() > -_ACTIVE:
            return
        middle = (inside + outside) / 2
        feasible = trials(middle)[0][1:].max() <= FEASIBLE
        inside, outside = (middle, outside) if feasible else (inside, middle)


def shifted(score: Smooth, shift: float) -> Smooth:
    def function(unit: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = score(unit)
        return value + shift, gradient

    return function
