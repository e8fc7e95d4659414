"""An unfinished study's errors are tested on the surrogate of its earlier runs."""

import numpy as np
import pytest
from helpers import FAILS, plane, surrogate_of
from scipy import stats

import jkrig
from jkrig.learning.checks.hindsight import with_hindsight
from jkrig.optimize.answer import Answer, risk_answer
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.questions.optimum.question import Optimum
from jkrig.questions.risk.question import FailureProbability
from jkrig.surrogate.updating import Fitter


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


@pytest.mark.usefixtures("float64")
def test_a_front_is_widened_as_a_whole():
    problem = jkrig.Problem(
        lambda p: {"f": p["a"] + 0.01 * np.sin(p["u"])},
        design={"a": (0.0, 1.0)},
        uncertain={"u": stats.norm()},
    )
    task, rng = Optimum.of(problem, ["f"]), np.random.default_rng(0)
    points = task.space.at(rng.random((20, 1)), rng.standard_normal((20, 1)))
    values = {"f": points[:, 0] + 0.01 * np.sin(points[:, 1])}
    data = Simulations(points, values, np.zeros(20, bool))
    earlier = Subproblem.of(task, Fitter(task).fit(data, None, rng)[0], data)
    x = np.linspace(0, 1, 9)[:, None]

    def errors(shift):
        return with_hindsight(Answer(x, x + shift, 0 * x + 0.01), earlier, rng).errors

    np.testing.assert_allclose(errors(0.0), 0.01)
    np.testing.assert_allclose(errors(0.2), 0.2, rtol=0.01)


def test_an_array_is_widened_where_its_later_runs_moved_it():
    calls = []

    def simulator(p):
        calls.append(p)
        return {"y": np.array([1.0, 2.0]) * (p["u"] + (len(calls) > 14) * (p["u"] > 1))}

    problem = jkrig.Problem(simulator, uncertain={"u": stats.norm()})
    spread = jkrig.propagate(problem, budget=28)
    assert not spread.success
    # The first half saw a plane with a mean of zero, and was sure of it.
    np.testing.assert_allclose(spread.mean_error["y"], np.abs(spread.mean["y"]), rtol=0.1)
