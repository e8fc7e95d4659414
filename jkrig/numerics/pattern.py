"""Generalised pattern search, the derivative-free search of dynamic kriging."""

from collections.abc import Callable

import numpy as np


def pattern_search(
    objective: Callable[[np.ndarray], float], point: np.ndarray
) -> tuple[float, np.ndarray]:
    """Poll along each axis; double the mesh after a gain and halve it after none."""
    value, mesh = objective(point), 1.0
    polls = np.vstack([np.eye(len(point)), -np.eye(len(point))])
    for _ in range(100 * len(point)):
        for index, poll in enumerate(polls):
            trial = objective(point + mesh * poll)
            if trial < value:
                point = point + mesh * poll
                value = trial
                mesh = min(2 * mesh, 2.0)
                polls = np.roll(polls, -index - 1, axis=0)
                break
        else:
            mesh /= 2
            if mesh < 1e-3:
                break
    return value, point
