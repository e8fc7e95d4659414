"""A study that ends before it has converged tests its errors on the first half of its runs.

The surrogate of that half gives its own values and errors at the answer's design. Where the later
runs have moved a value by more than that error, the last surrogate is taken to be as overconfident.
"""

from dataclasses import replace

import numpy as np

from jkrig.estimation.bands import Bands
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.learning.assessment import ResponseModel
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer, answer_at, with_model_errors
from jkrig.optimize.box import Box
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.surrogate.curves import fit_curve

_SAMPLES = 2**14  # Their error is small beside that of a surrogate which has not converged.
_MEMBERS = 5  # A front is tested at so many of its designs.


def judged_on(
    half: Simulations,
    answer: Answer,
    task: Task,
    model: ResponseModel,
    kernel: str | Kernel,
    rng: Rng,
) -> Answer:
    """Widen the errors of the answer's measures and arrays, by a model of `half` of the runs."""
    if task.measures:
        surrogate, _ = model.fit(half, None, rng)
        answer = with_hindsight(answer, Subproblem.of(task, surrogate, half), rng)
    bands = {
        name: _bands_with_hindsight(own, task, name, half, kernel, rng)
        for name, own in answer.bands.items()
    }
    return replace(answer, bands=bands)


def with_hindsight(answer: Answer, earlier: Subproblem, rng: Rng) -> Answer:
    """Widen the answer's errors by as much as those of the `earlier` surrogate were too small."""
    designs, values = np.atleast_2d(answer.x), np.atleast_2d(answer.values)
    if not len(designs):
        return answer
    rows = np.unique(np.linspace(0, len(designs) - 1, _MEMBERS).astype(int))
    then = [_answer_of(earlier, x, rng) for x in designs[rows]]
    moved = np.abs(values[rows] - [own.values for own in then])
    errors = _widened(answer.errors, moved, np.array([own.errors for own in then]))
    if not answer.interval or not answer.errors[0]:
        return replace(answer, errors=errors)
    value, factor = answer.values[0], errors[0] / answer.errors[0]
    low, high = np.clip(value + factor * (np.array(answer.interval) - value), 0, 1).tolist()
    return replace(answer, errors=errors, interval=(low, high))


def _bands_with_hindsight(
    bands: Bands, task: Task, name: str, half: Simulations, kernel: str | Kernel, rng: Rng
) -> Bands:
    """Widen an array's errors by as much as those of a `half` of the runs were too small."""
    then = Bands.of(fit_curve(task, name, half, kernel, None, rng), task.space, bands.x, rng)
    return bands._replace(
        mean_error=_widened(bands.mean_error, np.abs(bands.mean - then.mean), then.mean_error),
        std_error=_widened(bands.std_error, np.abs(bands.std - then.std), then.std_error),
    )


def _answer_of(subproblem: Subproblem, x: np.ndarray, rng: Rng) -> Answer:
    unit = subproblem.task.space.to_unit(x)
    subproblem = subproblem.adapted(unit, rng)
    answer = answer_at(subproblem, unit, Box.whole(len(unit)), _SAMPLES, rng)
    return with_model_errors(answer, subproblem, True, rng)


def _widened(errors: np.ndarray, moved: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Widen by the ratio of the moves to the `earlier` errors, pooled along their first axis."""
    factor = np.linalg.norm(moved, axis=0) / (np.linalg.norm(earlier, axis=0) + 1e-300)
    # A surrogate that had seen only a plane had no error at all, and so the move itself is a cap.
    cap = moved if moved.shape == errors.shape else moved.max(axis=0)
    return np.fmax(errors, np.minimum(errors * factor, cap))
