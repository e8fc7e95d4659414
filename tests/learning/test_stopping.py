from dataclasses import replace

import numpy as np

from jkrig.learning.stopping import Streak, call_limit_reached, converged, stopped
from jkrig.optimize.answer import Answer
from jkrig.problem.simulations import Simulations

ANSWER = Answer(np.zeros(1), np.zeros(1), np.zeros(1), message="a note")


def test_a_streak_needs_its_passes_in_a_row():
    streak, seen = Streak(2), []
    for passed in (True, False, True, True, False):
        streak = streak.after(passed)
        seen.append(streak.complete)
    assert seen == [False, False, False, True, False]


def test_only_convergence_without_a_fault_is_a_success():
    faulty = replace(ANSWER, fault="infeasible")
    endings = converged(ANSWER, "done"), converged(faulty, "done"), stopped(faulty, "ran out")
    assert [(answer.success, answer.message) for answer in endings] == [
        (True, "done; a note"),
        (False, "infeasible"),
        (False, "ran out; infeasible; a note"),
    ]


def test_a_call_limit_counts_the_studys_own_points_and_yields_to_a_budget():
    data = Simulations(np.zeros((30, 1)), {}, np.zeros(30, bool), proposed=10)
    assert "in 10 calls" in call_limit_reached(data, 10)
    assert not call_limit_reached(data, 11)
    assert not call_limit_reached(replace(data, remaining=5), 10)
