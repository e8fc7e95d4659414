"""A study that ends before it has converged tests its errors on the first half of its runs.

The surrogate of that half gives its own values and errors at the answer's design. Where the later
runs have moved a value by more than that error, the last surrogate is taken to be as overconfident.
"""

from dataclasses import replace

import numpy as np

from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer, answer_at, with_model_errors
from jkrig.optimize.box import Box
from jkrig.optimize.subproblem import Subproblem

_SAMPLES = 2**14  # Their error is small beside that of a surrogate which has not converged.


def with_hindsight(answer: Answer, earlier: Subproblem, rng: Rng) -> Answer:
    """Widen the answer's errors by as much as those of the `earlier` surrogate were too small."""
    unit = earlier.task.space.to_unit(answer.x)
    earlier = earlier.adapted(unit, rng)
    then = answer_at(earlier, unit, Box.whole(len(unit)), _SAMPLES, rng)
    then = with_model_errors(then, earlier, True, rng)
    moved = np.abs(answer.values - then.values)
    # A surrogate that had seen only a plane had no error at all, and so the move itself is a cap.
    wider = np.minimum(answer.errors * moved / (then.errors + 1e-300), moved)
    errors = np.fmax(answer.errors, wider)
    if not answer.interval or not answer.errors[0]:
        return replace(answer, errors=errors)
    value, factor = answer.values[0], errors[0] / answer.errors[0]
    low, high = np.clip(value + factor * (np.array(answer.interval) - value), 0, 1).tolist()
    return replace(answer, errors=errors, interval=(low, high))
