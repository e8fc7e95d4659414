"""Gradient-based search in a box, for an objective and constraints that are already scaled."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jkrig.strategies.base import Box

# From a point of the unit cube to a value of order one and its gradient.
Smooth = Callable[[np.ndarray], tuple[float, np.ndarray]]

FEASIBLE = 1e-4


class Solution(NamedTuple):
    """Ordered so that the smallest is the best."""

    violation: float
    value: float
    point: np.ndarray
    gain: float = np.inf  # Over the start, if that was feasible


def best_of(solutions: Sequence[Solution]) -> Solution:
    return min(solutions, key=lambda solution: solution[:2])


def _solution(values: np.ndarray, point: np.ndarray) -> Solution:
    objective, excess = values[0], values[1:]
    return Solution(np.sum(excess[excess > FEASIBLE]), objective, point)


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
    from scipy.optimize import minimize

    width = box.upper - box.lower
    seen: dict[bytes, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def at(inner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if (key := inner.tobytes()) not in seen:
            point = box.place(np.clip(inner, 0, 1))
            values, gradients = zip(*(f(point) for f in (objective, *constraints)), strict=True)
            seen[key] = np.nan_to_num(values, nan=1e30), np.nan_to_num(gradients) * width, point
        return seen[key]

    def best() -> Solution:
        return best_of([_solution(values, point) for values, _, point in seen.values()])

    def inner_best() -> np.ndarray:
        return np.clip((best().point - box.lower) / width, 0, 1)

    def violation(inner: np.ndarray) -> tuple[float, np.ndarray]:
        excess = np.maximum(at(inner)[0][1:] + 0.01, 0)
        return excess @ excess, 2 * excess @ at(inner)[1][1:]

    def descend() -> None:
        # A first step of about a third of the box, whatever the objective's scale there.
        origin = inner_best()
        scale = 3 * np.clip(np.linalg.norm(at(origin)[1][0]), 1e-3, 1e3)
        limits = {"type": "ineq", "fun": lambda z: -at(z)[0][1:], "jac": lambda z: -at(z)[1][1:]}
        minimize(
            lambda z: (at(z)[0][0] / scale, at(z)[1][0] / scale),
            origin,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=[limits] * bool(constraints),
            options={"ftol": min(tolerance / scale, FEASIBLE / 2), "maxiter": steps},
        )

    bounds = [(0, 1)] * len(width)
    at(np.clip((start - box.lower) / width, 0, 1))
    first = best()
    if first.violation > 0:
        minimize(
            violation,
            inner_best(),
            jac=True,
            bounds=bounds,
            method="L-BFGS-B",
            options={"maxfun": steps},
        )
    if best().violation < 0.1:
        descend()
    return best() if first.violation else best()._replace(gain=first.value - best().value)


def shifted(score: Smooth, shift: float) -> Smooth:
    def function(unit: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = score(unit)
        return value + shift, gradient

    return function
