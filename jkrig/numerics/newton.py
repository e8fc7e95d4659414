"""A Newton descent on the host, for an objective that knows its curvature roughly."""

from collections.abc import Callable, Sequence

import numpy as np

# The gradient, and a positive definite stand-in for the Hessian
Derivatives = Callable[[], tuple[np.ndarray, np.ndarray]]
# The value, and its derivatives on demand: they cost twice as much, and a failed trial needs none.
Evaluation = tuple[float, Derivatives]

LONGEST_STEP = 2.0  # In ln(length); beyond it the likelihood is far from quadratic
SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_MEMORY = 5  # The curvature changes along the way, so old steps would mislead.
_TRIALS = 5
_WRONG = 3.0  # The last step may rescale the whole curvature by up to this factor.
# A descent whose next step would end this near a known optimum, in the quadratic's units, joins it.
_SAME_BASIN = 0.5


def descend(
    objective: Callable[[np.ndarray], Evaluation],
    point: np.ndarray,
    first: Evaluation,
    *,
    tolerance: float,
    steps: int,
    known: Sequence[tuple[float, np.ndarray]] = (),
) -> tuple[float, np.ndarray]:
    """Go downhill from `point` until a step promises less than `tolerance`.

    It ends early where it is about to reach one of the `known` optima.
    """
    value, derivatives = first
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    step = before = np.zeros_like(point)
    reach = np.inf  # In the curvature's norm. Once a step has failed, it only doubles.
    for _ in range(steps):
        gradient, curvature = derivatives()
        if not np.isfinite(gradient.sum() + curvature.sum()):
            break
        if step @ (gradient - before) > 0:
            pairs = [*pairs[1 - _MEMORY :], (step, gradient - before)]
        step, before = _step(gradient, curvature, pairs), gradient
        for least, optimum in known:
            gap = point + step - optimum
            if least <= value and gap @ curvature @ gap < 2 * _SAME_BASIN:
                return least, optimum
        full = np.sqrt(abs(step @ curvature @ step))
        for attempt in range(_TRIALS):
            if -(step @ gradient) < 2 * tolerance:
                return value, point
            step = step * (reach / full) if full > reach and not attempt else step
            slope = step @ gradient
            trial, derivatives = objective(point + step)
            if trial <= value + SUFFICIENT_DECREASE * slope:
                break
            step = step * min(max(-slope / (2 * (trial - value - slope)), 0.1), 0.5)
        else:
            break
        if attempt or reach < np.inf:
            reach = 2 * np.sqrt(abs(step @ curvature @ step))
        point, value = point + step, trial
    return value, point


def _step(
    gradient: np.ndarray, curvature: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """With the curvature corrected by the last steps' changes of the gradient, as in BFGS."""
    for step, change in pairs[-1:]:
        curvature = curvature * min(
            max(step @ change / (step @ curvature @ step), 1 / _WRONG), _WRONG
        )
    for step, change in pairs:
        expected = curvature @ step
        curvature = curvature - expected[:, None] * (expected / (step @ expected))
        curvature += change[:, None] * (change / (step @ change))
    # Damping each component by its own slope keeps a flat one from shortening the others' steps.
    damping = np.abs(gradient) / LONGEST_STEP + 1e-9
    step = -np.linalg.solve(curvature + np.diag(damping), gradient)
    return step * (LONGEST_STEP / max(LONGEST_STEP, np.abs(step).max()))
