import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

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


def adaptive(p, damper, delay, amplitude):
    """The equations as docs/half-car.md states them, in heave and pitch, by SciPy."""
    k = np.arange(2, 401)
    wave = 2 * np.pi * k / 200
    phase = 2 * np.pi * (k**2 * (5**0.5 - 1) / 2 % 1)
    heights = amplitude * np.sqrt(2 * p["kappa"] * wave ** np.where(wave < 1, -2, -1.5) / 200)
    Kl, Kn, Kt, Ct, mt = (
        np.array([p[n + "f"], p[n + "r"]]) for n in ("Kl_", "Kn_", "K_t", "C_t", "m_t")
    )
    one, two = (
        np.array([p[n + "f"], p[n + "r"]])
        for n in (("Ct_", "Cs_") if damper == "skyhook" else ("C_", "r_"))
    )
    arm = 4 * np.array([1 - p["e_x"], -1 - p["e_x"]])
    load = p["m_c"] * 9.81 * np.array([1 + p["e_x"], 1 - p["e_x"]]) / 2
    sag = np.array(
        [brentq(lambda d, o=o: Kl[o] * d + Kn[o] * d**3 - load[o], 0, 1) for o in (0, 1)]
    )

    def road(t):
        angle = wave * (p["v"] * t - np.array([[0], [delay]])) + phase
        return np.cos(angle) @ heights, -np.sin(angle) @ (heights * wave) * p["v"]

    def rates(t, s):
        u, du = road(t)
        body = s[0] + arm * s[1]
        speed = s[4] + arm * s[5]
        e = body - s[2:4] + sag
        de = speed - s[6:8]
        D = two * speed - one * s[6:8] if damper == "skyhook" else one * (de - two * abs(de))
        F = Kl * e + Kn * e**3 - load + D
        T = Kt * (s[2:4] - u) + Ct * (s[6:8] - du)
        heave = -F.sum() / p["m_c"]
        return [
            *s[4:8],
            heave,
            -arm @ F / p["I_c"],
            *(F - T) / mt,
            heave**2,
            *(D if damper == "skyhook" else T) ** 2,
        ]

    ground = road(0)[0]
    start = [*np.linalg.solve(np.column_stack([[1, 1], arm]), ground), *ground, *[0] * 7]
    return np.sqrt(
        solve_ivp(rates, (0, 200 / p["v"]), start, rtol=1e-6, atol=1e-8).y[8:, -1] * p["v"] / 200
    )


@pytest.mark.parametrize(
    ("damper", "design", "physical"), [("skyhook", SKYHOOK, False), ("bilinear", BILINEAR, True)]
)
def test_a_random_car_agrees_with_an_adaptive_solver(damper, design, physical):
    problem = half_car.problem(
        damper, **({"axle_delay": True, "amplitude": 1.0} if physical else {})
    )
    car = {name: values[0] for name, values in problem.sample(1, x=design, seed=4).items()}
    expected = adaptive(car, damper, 8 * physical, 1.0 if physical else 0.5)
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
