"""The main example's optimum, judged on the simulator."""

import json
import os

import pytest
from half_car_truth import best_objective, true_objective
from helpers import python

pytestmark = pytest.mark.slow


@pytest.mark.lengthy
def test_the_default_finds_the_half_cars_optimum():
    """With XLA's usual threads. Rounding moves the path, and with it the number of calls."""
    code = """
import json, jkrig
from jkrig.examples import half_car
result = jkrig.minimize(half_car.problem(), half_car.objectives()[0], start=half_car.STARTS[0])
print(json.dumps([result.x, result.fun, result.success, result.nfev]))
"""
    usual = {k: v for k, v in os.environ.items() if k not in ("PJRT_NPROC", "XLA_FLAGS")}
    x, fun, success, calls = json.loads(python(code, env=usual, timeout=1200))
    true, _ = true_objective(x)
    assert success and calls < 800
    assert true < 1.07 * best_objective() and fun == pytest.approx(true, rel=0.08)
    assert best_objective() == pytest.approx(6.07e-4, rel=0.03)  # By plain Monte Carlo
