import jax
import numpy as np
import pytest
from half_car_solvers import by_scipy

from jkrig.examples import half_car

pytestmark = pytest.mark.usefixtures("float64")
MEDIANS = {name: median for name, (median, _) in half_car._LOGNORMAL.items()} | {"e_x": 0.25}
SKYHOOK = {"Ct_f": 175.2, "Cs_f": 1645.3, "Ct_r": 190.1, "Cs_r": 1495.4}
BILINEAR = {"C_f": 1500.0, "r_f": 0.3, "C_r": 1500.0, "r_r": 0.3}


@pytest.mark.parametrize(
    ("damper", "design", "converged"),
    [
        ("skyhook", SKYHOOK, (0.691347, 94.3747, 90.2133)),
        ("bilinear", BILINEAR, (0.805669, 392.351, 401.432)),
    ],
)
def test_the_median_car_matches_the_converged_values(damper, design, converged):
    responses = half_car.problem(damper).simulator(MEDIANS | design)
    np.testing.assert_allclose(np.log(list(responses.values())), np.log(converged), atol=0.002)


@pytest.mark.parametrize(
    ("damper", "design", "physical"), [("skyhook", SKYHOOK, False), ("bilinear", BILINEAR, True)]
)
@pytest.mark.slow_after(1)
def test_a_random_car_agrees_with_an_adaptive_solver(damper, design, physical):
    road = {"axle_delay": True, "amplitude": 1.0} if physical else {}
    problem = half_car.problem(damper, **road)
    car = {name: values[0] for name, values in problem.sample(1, x=design, seed=4).items()}
    expected = by_scipy(car, rtol=1e-6, atol=1e-8, damper=damper, **road)
    np.testing.assert_allclose(
        np.log(list(problem.simulator(car).values())), np.log(expected), atol=0.002
    )


def test_it_is_differentiable():
    force = jax.jit(
        jax.value_and_grad(
            lambda c: half_car.simulate(MEDIANS | SKYHOOK | {"Cs_f": c})["rms_front"]
        )
    )
    assert force(1600.0)[1] == pytest.approx(
        float(force(1601.0)[0] - force(1599.0)[0]) / 2, rel=1e-5
    )


@pytest.mark.slow
def test_the_history_has_the_rms_that_is_reported():
    problem = half_car.problem(history=True)
    responses = problem.simulator(problem.sample(3, x=half_car.STARTS[0]))
    assert responses["acc"].shape == (3, 1000)
    rms = np.sqrt(np.mean(responses["acc"] ** 2, axis=1))
    np.testing.assert_allclose(rms, responses["rms_acc"], rtol=0.01)
