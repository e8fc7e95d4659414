"""A limited-memory BFGS descent, driven from the host.

Optax gives the directions. The line search stays outside `jit`, so that the costly objective is
compiled once for each shape and not again inside a loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jkrig.kriging.compiling import host_jit

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MEMORY = 20
_LONGEST_STEP = 2.0
_SUFFICIENT_DECREASE = 1e-4


def _optimiser() -> Any:
    import optax  # On first use: it is slow to import.

    return optax.scale_by_lbfgs(memory_size=_MEMORY)


@host_jit
def _start(point: jax.Array) -> Any:
    return _optimiser().init(point)


@host_jit
def _direction(gradient: jax.Array, state: Any, point: jax.Array) -> tuple[jax.Array, Any]:
    return _optimiser().update(gradient, state, point)


def descend(
    objective: Objective,
    point: np.ndarray,
    first: tuple[float, np.ndarray],
    *,
    tolerance: float,
    steps: int,
) -> tuple[float, np.ndarray]:
    """Go downhill from `point`, whose value and gradient are `first`.

    It stops when two steps in a row each gain less than `tolerance`.
    """
    value, gradient = first
    state = _start(point)
    stalls = 0
    for _ in range(steps):
        update, state = _direction(gradient, state, point)
        step = -np.asarray(update)
        if not step @ gradient < 0:  # Negative curvature has spoilt the memory.
            step = -gradient / max(1.0, np.linalg.norm(gradient))
            state = _start(point)
        step *= _LONGEST_STEP / max(_LONGEST_STEP, np.abs(step).max())
        for _ in range(6):
            trial, trial_gradient = objective(point + step)
            slope = step @ gradient
            if trial <= value + _SUFFICIENT_DECREASE * slope:
                break
            step *= np.clip(-slope / (2 * (trial - value - slope)), 0.1, 0.5)
        else:
            break
        stalls = stalls + 1 if value - trial < tolerance else 0
        point = point + step
        value = trial
        gradient = trial_gradient
        if stalls == 2:
            break
    return value, point
