"""Known constraints hold for every simulation."""

from itertools import pairwise

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS

import jkrig
from jkrig import strategies

TARGET = np.array([0.1, 0.4, 0.3, 0.6, 0.7, 0.9])
SMALL_AKE = strategies.AdaptiveKriging(filling_points=8, target_points=22, iterations=2)


def ordered(names, uncertain):
    """The simulator gives no result unless the variables rise."""

    def simulator(p):
        x, scatter = np.array([p[name] for name in names]), p.get("u", 0.0)
        f = np.sum((x - TARGET[: len(x)]) ** 2) + 0.01 * scatter
        return (
            {"f": f, "g": x[-1] - 0.1 * scatter - 0.5}
            if (np.diff(x) >= 0).all()
            else {"f": np.nan, "g": np.nan}
        )

    problem = jkrig.Problem(simulator, design=dict.fromkeys(names, (0, 1)), uncertain=uncertain)
    return problem, [lambda x, a=a, b=b: x[a] - x[b] for a, b in pairwise(names)]


@pytest.mark.slow
def test_six_ordered_variables():
    problem, limits = ordered("abcdef", {})
    result = jkrig.minimize(problem, "f", constraints=limits)
    assert set(result.simulations["status"]) == {"ok"}
    assert result.success and result.fun == pytest.approx(0.005, abs=2e-4)


@pytest.mark.parametrize(
    ("strategy", "random"),
    [
        pytest.param(strategies.Frugal(check=10), True, marks=pytest.mark.slow),
        pytest.param(strategies.EGO(batch=3), False, marks=pytest.mark.slow),
        pytest.param(strategies.Sequential(reduce_domain=True), True, marks=pytest.mark.slow),
        pytest.param(SMALL_AKE, True, marks=pytest.mark.slow),
        pytest.param(strategies.Decomposition(), False, marks=pytest.mark.slow),
        pytest.param(
            strategies.ModuAim(population=20, generations=5), True, marks=pytest.mark.slow
        ),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.lengthy_after(1)
def test_no_strategy_asks_for_a_design_that_breaks_one(strategy, random):
    problem, limits = ordered("abc", {"u": dist.Normal()} if random else {})
    objective = ["f", FAILS] if isinstance(strategy, strategies.ModuAim) else "f"
    solve = jkrig.minimize if objective == "f" else jkrig.pareto
    start = {"a": 0.9, "b": 0.5, "c": 0.1}
    result = solve(
        problem, objective, constraints=limits, strategy=strategy, start=start, budget=36
    )
    assert result.nfev > 10 and set(result.simulations["status"]) == {"ok"}


@pytest.mark.slow
def test_two_constraints_that_leave_only_their_edge():
    problem = jkrig.Problem(
        lambda p: {"f": (p["a"] - 0.3) ** 2}, design=dict.fromkeys("ab", (0, 1))
    )
    limits = [lambda x: x["a"] + x["b"] - 1, lambda x: 1 - x["a"] - x["b"]]
    result = jkrig.minimize(problem, "f", constraints=limits, budget=12)
    np.testing.assert_allclose(result.simulations["a"] + result.simulations["b"], 1, atol=1e-6)


@pytest.mark.parametrize("front", [False, True])
def test_nothing_is_simulated_where_no_design_keeps_them(front):
    problem, _ = ordered("ab", {})
    solve, objective = (jkrig.pareto, ["f", "g"]) if front else (jkrig.minimize, "f")
    result = solve(problem, objective, constraints=[lambda x: 1.5 - x["a"]])
    assert result.nfev == 0 and not result.success and "no feasible design" in repr(result)


@pytest.mark.slow
def test_a_box_without_admissible_designs_is_widened():
    problem = jkrig.Problem(lambda p: {"f": (p["a"] - 0.1) ** 2}, design={"a": (0, 1)})
    strategy = strategies.Sequential(
        iterations=5, reduce_domain=True, sampling_constraints=[lambda x: 0.5 - x["a"]]
    )
    result = jkrig.minimize(problem, "f", strategy=strategy)
    assert result.nfev == 50 and result.simulations["a"].min() >= 0.5
