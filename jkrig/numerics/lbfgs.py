"""A limited-memory BFGS descent, driven from the host.

Optax gives the directions. The line search stays outside `jit`, so that the costly objective is
compiled once for each shape and not again inside a loop.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from jkrig.numerics.compiling import host_jit
from jkrig.numerics.newton import LONGEST_STEP, SUFFICIENT_DECREASE

if TYPE_CHECKING:
    import optax

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MEMORY = 20  # About as many pairs as a kernel has lengths


def _optimiser() -> "optax.GradientTransformation":
    import optax  # On first use: it is slow to import.

    return optax.scale_by_lbfgs(memory_size=_MEMORY)


@host_jit
def _start(point: jax.Array) -> PyTree:
    return _optimiser().init(point)


@host_jit
def _direction(gradient: jax.Array, state: PyTree, point: jax.Array) -> tuple[jax.Array, PyTree]:
    return _optimiser().update(gradient, state, point)


def descend(
    objective: ValueAndGradient,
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
    last_gain = np.inf
    for _ in range(steps):
        update, state = _direction(gradient, state, point)
        step = -np.asarray(update)
        if not step @ gradient < 0:  # Negative curvature has spoilt the memory.
            step = -gradient / max(1.0, np.linalg.norm(gradient))
            state = _start(point)
        step *= LONGEST_STEP / max(LONGEST_STEP, np.abs(step).max())
        for _ in range(6):
            trial, trial_gradient = objective(point + step)
            slope = step @ gradient
            if trial <= value + SUFFICIENT_DECREASE * slope:
                break
            step *= np.clip(-slope / (2 * (trial - value - slope)), 0.1, 0.5)
        else:
            break
        gain = value - trial
        point, value, gradient = point + step, trial, trial_gradient
        if max(gain, last_gain) < tolerance:
            break
        last_gain = gain
    return value, point
