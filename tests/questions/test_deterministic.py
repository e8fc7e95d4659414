import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.spatial.distance import pdist
from scipy.stats import norm

import jkrig
from jkrig import strategies
from jkrig.questions.optimum.improvement import log_improvement

SQUARE = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
# The least cost outside a circle's reach: a = b = 0.7 − 0.3 / √2
BOWL = jkrig.Problem(lambda p: {"f": (p["a"] - 0.7) ** 2 + (p["b"] - 0.7) ** 2}, design=SQUARE)
NEAR = [jkrig.Expected("f") <= 0.09]
BEST = 1.4 - 0.3 * 2**0.5


def cost(x):
    return x["a"] + x["b"]


def branin(p):
    a, b = 15 * p["a"] - 5, 15 * p["b"]
    return {
        "f": (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a)
        + 10
    }


@pytest.mark.slow
def test_log_expected_improvement_far_below_the_incumbent(float64):
    for z in (2.0, -5.0, -19.9, -20.1, -300.0):
        scaled = quad(
            lambda t, z=z: t * np.exp(t * z - t * t / 2), 0, 40 / max(-z, 2), epsrel=1e-12
        )[0]
        assert log_improvement(z) == pytest.approx(np.log(scaled) + norm.logpdf(z), rel=1e-9)
    assert jax.grad(log_improvement)(-1e4) == pytest.approx(1e4, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [None, strategies.EGO(batch=4)])
def test_ego_on_branin(strategy):
    result = jkrig.minimize(jkrig.Problem(branin, design=SQUARE), "f", budget=44, strategy=strategy)
    assert result.fun == branin(result.x)["f"] < 0.397887 + 0.01
    assert pdist(np.column_stack([result.simulations[name] for name in SQUARE])).min() > 0


@pytest.mark.parametrize(
    ("strategy", "accuracy"),
    [
        ("ego", 1e-3),
        (strategies.Sequential(iterations=4), 5e-3),
        (strategies.Sequential(iterations=4, reduce_domain=True), 5e-3),
        ("single_iteration", 5e-3),
        (strategies.Decomposition(iterations=8), 2e-2),
    ],
    ids=lambda value: str(value)[:12],
)
@pytest.mark.slow_after(1)
def test_a_known_cost_under_a_simulated_constraint(strategy, accuracy):
    result = jkrig.minimize(BOWL, cost, constraints=NEAR, strategy=strategy)
    assert result.success and result.fun == pytest.approx(BEST, abs=accuracy)
    assert BOWL.simulator(result.x)["f"] <= 0.09 + 1e-3 * (strategy == "single_iteration")


def test_domain_reduction_zooms_and_sampling_constraints_bind_only_the_samples():
    strategy = strategies.Sequential(
        iterations=4, reduce_domain=True, sampling_constraints=[lambda x: x["a"] - 0.9]
    )
    result = jkrig.minimize(BOWL, "f", strategy=strategy)
    assert result.simulations["a"].max() <= 0.9 and np.ptp(result.history[-1].region["b"]) < 0.3
    assert result.fun < 1e-4


def test_the_classifier_keeps_to_the_side_asked_for():
    def passing(region):
        strategy = strategies.Decomposition(iterations=4, fraction=1.0, region=region, epsilon=1e-3)
        return np.mean(
            jkrig.minimize(BOWL, cost, constraints=NEAR, strategy=strategy).simulations["f"][10:]
            <= 0.09
        )

    assert passing("pass") > passing("fail") + 0.25


@pytest.mark.slow
def test_ego_steers_clear_of_crashes():
    problem = jkrig.Problem(lambda p: {"f": np.nan if p["a"] < 0.4 else cost(p)}, design=SQUARE)
    result = jkrig.minimize(problem, "f", budget=40)
    assert 0.4 <= result.fun < 0.5 and np.mean(result.simulations["status"] == "ok") > 0.3


@pytest.mark.parametrize("limit", [0.0, 0.1, 0.7, 1e-30, 3e20])
@pytest.mark.parametrize("quantity", ["g", lambda r: r["g"]], ids=["name", "function"])
def test_a_response_exactly_at_its_limit_is_feasible(limit, quantity):
    problem = jkrig.Problem(lambda p: {"g": limit}, design=SQUARE)
    both = [jkrig.Expected(quantity) <= limit, jkrig.Expected(quantity) >= limit]
    strategy = strategies.Decomposition(iterations=1)
    result = jkrig.minimize(problem, cost, constraints=both, strategy=strategy)
    assert result.success and result.constraints.tolist() == [limit, limit]
