"""Studies of minutes each, held to their targets. `make targets` runs them."""

from dataclasses import replace

import mixed
import noisy
import numpy as np
import propagation
import pytest
from generated import FULL, generated
from half_car_truth import PROBLEM, best_objective, true_objective
from helpers import FAILS, hidden_in_a_design
from restating import Restatement
from scoreboard import scored

import jkrig
from jkrig.examples import half_car


def test_adaptive_kriging_matches_its_paper():
    objective, start = half_car.objectives()[0], half_car.STARTS[1]
    result = jkrig.minimize(PROBLEM, objective, start=start, strategy="ake")
    true, _ = true_objective(result.x)
    assert result.success and result.nfev < 7100
    assert true < 1.06 * best_objective() and result.fun == pytest.approx(true, rel=0.1)


def test_the_pressure_vessel():
    run = mixed.solve_vessel(0)
    assert run["feasible"] and run["above the optimum, %"] < 1


def test_a_reliable_joint_is_the_best_of_all():
    run = mixed.solve_joint(0)
    assert run["success"] and run["is the best"]
    assert run["reported"] == pytest.approx(run["true risk"], rel=0.1)


def test_stochastic_resistance_and_load():
    """One interval in twenty misses by right, and two of three once in 140."""
    runs = [noisy.risk(seed) for seed in range(2)]
    if not all(run["interval holds"] for run in runs):
        runs.append(noisy.risk(2))
    assert all(abs(run["error, %"]) < 15 for run in runs)
    assert sum(run["interval holds"] for run in runs) == 2


@pytest.mark.parametrize("name", propagation.CASES)
def test_borehole_and_ishigami_with_honest_errors(name):
    values, errors, _ = propagation.by_jkrig(name, 0)
    true = propagation.truth(name)
    np.testing.assert_allclose(values, true, rtol=3e-3)
    assert np.all(np.abs(values - true) < 3 * errors)


@pytest.mark.parametrize("seed", [501, 502, 509])
def test_more_generated_problems_end_in_a_right_success(seed):
    run = scored(generated(seed, replace(FULL, dimensions={2: 1, 3: 1})), seed, Restatement())
    assert run["success"] and run["right"], run


def test_a_steep_mode_in_a_constraint():
    result = jkrig.minimize(hidden_in_a_design(), lambda x: x["w"], constraints=FAILS <= 1e-3)
    assert result.success and result.x["w"] == pytest.approx(3.515, abs=0.015)
