"""An unfinished study's errors are tested on the surrogate of its earlier runs."""

import numpy as np
import pytest
from helpers import FAILS, plane, surrogate_of
from scipy import stats

from jkrig.learning.checks.hindsight import with_hindsight
from jkrig.optimize.answer import risk_answer
from jkrig.optimize.subproblem import Subproblem
from jkrig.questions.risk.question import FailureProbability


@pytest.mark.usefixtures("float64")
def test_errors_widen_only_if_the_value_has_left_the_earlier_interval():
    problem, rng = plane(lambda u, v: 2.5 - u + 0.01 * np.sin(v)), np.random.default_rng(0)
    task, then = FailureProbability.of(problem, [FAILS]), stats.norm.sf(2.5)
    earlier = Subproblem.of(task, surrogate_of(problem, FAILS), None)

    def interval_of(value):
        answer = risk_answer(task, value, (0.9 * value, 1.2 * value))
        return np.array(with_hindsight(answer, earlier, rng).interval) / value

    np.testing.assert_allclose(interval_of(then), [0.9, 1.2], atol=0.03)
    # The risk has doubled under a surrogate that was sure, so its error is half of it.
    np.testing.assert_allclose(interval_of(2 * then), 1 + 1.96 * np.array([-1, 2]) / 3, atol=0.03)
