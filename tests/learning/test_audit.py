"""Random runs give the risk where the surrogate cannot."""

import numpy as np
import pytest
from helpers import FAILS, plane, surrogate_of
from scipy import stats

import jkrig
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.limit_state import LimitState
from jkrig.learning.checks.audit import Audit
from jkrig.problem.simulations import Simulations
from jkrig.questions.risk.question import FailureProbability
from jkrig.questions.risk.signs import Signs


def share_after(interval_at):
    audit = Audit()
    for runs in np.geomspace(20, 300, 28).astype(int):
        lower, upper = interval_at(runs)
        audit = audit.after(runs, (lower + upper) / 2, lower, upper)
    return audit.share


def test_only_a_surrogate_that_stalls_or_drifts_is_audited():
    assert share_after(lambda runs: (1 - 10 / runs, 1 + 10 / runs)) == 0
    assert share_after(lambda runs: (0.5, 2.0)) > 0.8
    assert share_after(lambda runs: (runs - 10 / runs, runs + 10 / runs)) > 0.8


@pytest.mark.usefixtures("float64")
def test_random_runs_are_right_under_a_surrogate_that_is_sure_and_wrong():
    """The surrogate has seen 2.5 − u, whose risk is 3.3 times that of the true 2.9 − u."""
    problem, rng = plane(lambda u, v: 2.5 - u + 0.01 * np.sin(v)), np.random.default_rng(0)
    task, truth = FailureProbability.of(problem, [FAILS]), stats.norm.sf(2.9)
    integrand = Integrand.of(surrogate_of(problem, FAILS), FAILS).unsafe()
    limit = LimitState.sampled(integrand, np.empty(0), "importance", 4096, rng)
    none, found = Simulations(np.empty((0, 2)), {"g": np.empty(0)}, np.empty(0, bool)), []
    for _ in range(60):
        audit, first = Audit().drawing(task, limit, 100, none, rng)
        audit, second = audit.drawing(task, limit, 250, none, rng)
        points = np.vstack([first, second[:-50]])  # The budget ends before the last have run.
        data = Simulations(points, {"g": 2.9 - points[:, 0]}, np.zeros(len(points), bool))
        found.append(audit.sampled(task, limit, data))
    assert np.mean([own.value for own in found]) == pytest.approx(truth, rel=0.1)
    assert np.mean([own.interval[0] < truth < own.interval[1] for own in found]) >= 0.85
    assert all(own.refutes(*limit.interval(rng)) and own.runs == 300 for own in found[:5])


@pytest.mark.slow
def test_a_chaotic_response_gets_the_estimate_of_random_runs():
    """The phase is as good as uniform, so the risk is a mean over it."""
    problem = plane(lambda u, v: 2.8 - u + 0.5 * np.sin(1e4 * v))
    truth = stats.norm.sf(2.8 + 0.5 * np.sin(np.linspace(0, 2 * np.pi, 99, endpoint=False))).mean()
    with pytest.warns(UserWarning, match="too rough"):
        risk = jkrig.failure_probability(problem, FAILS, budget=250)
    assert not risk.success and "random runs" in risk.message
    assert abs(np.log(risk.probability / truth)) < 3 * risk.error / risk.probability < 0.9


def test_the_signs_are_tried_in_great_doubt_and_kept_while_they_halve_it():
    assert not Signs().after(50.0, 100, is_due=False).in_use
    assert not Signs().after(0.3, 100, is_due=True).in_use
    tried = Signs().after(50.0, 100, is_due=True)
    assert tried.in_use and tried.after(2.0, 110, is_due=True).in_use
    dropped = tried.after(80.0, 110, is_due=True)
    assert not dropped.in_use and not dropped.after(50.0, 120, is_due=True).in_use
    assert dropped.after(50.0, 200, is_due=True).in_use
