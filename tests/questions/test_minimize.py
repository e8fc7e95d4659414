import math
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest
from conservative import true_percentages
from helpers import (
    FAILS,
    WINDOW,
    parabola,
    resistance,
    sized,
    tracked,
    tracking,
    window,
    window_risk,
)
from scipy.optimize import brentq
from scipy.stats import norm

import jkrig
from jkrig import strategies
from jkrig.examples import rbdo


def rough(p):
    return {"g": np.sin(1e4 * (p["a"] + p["b"] ** 2))}


def test_a_smooth_expectation_takes_tens_of_calls():
    result = tracked()
    assert result.success and result.nfev < 40 and result.history[-1].nfev == result.nfev
    assert (result.x["a"], result.fun) == pytest.approx((1, 1.04), abs=0.02)


def test_a_probability_constraint_holds_on_the_truth():
    assert sized().success and sized().nfev < 40
    assert norm.cdf((1 - sized().x["a"]) / 0.2) == pytest.approx(0.00135, rel=0.06)
    error = sized().constraints[0] - norm.cdf((1 - sized().x["a"]) / 0.2)
    assert abs(error) < 3 * sized().constraint_errors[0] < 2e-4


@pytest.mark.slow
def test_a_saturated_start_and_the_final_check():
    result = jkrig.minimize(
        tracking(window), WINDOW, start={"a": 3.0}, strategy=strategies.Frugal(check=30)
    )
    assert result.success and "checked on the simulator" in result.message
    assert window_risk(result.x["a"]) < 1.02 * window_risk(0.8)
    assert result.fun == pytest.approx(window_risk(result.x["a"]), rel=0.03)
    assert (result.simulations["a"][-30:] == result.x["a"]).all()


def test_the_check_corrects_a_wrong_surrogate():
    calls = []

    def drifting(p):
        calls.append(p)
        return {"loss": (p["a"] - p["b"]) ** 2 + 1 + 0.5 * (len(calls) > 12)}

    result = jkrig.minimize(
        tracking(drifting), "loss", budget=24, strategy=strategies.Frugal(initial=12, check=12)
    )
    assert result.fun == pytest.approx((result.x["a"] - 1) ** 2 + 1.54, abs=0.02)
    assert not result.success


def test_a_check_larger_than_the_budget_does_not_starve_the_search():
    result = jkrig.minimize(tracking(), "loss", budget=60, strategy=strategies.Frugal(check=200))
    assert result.success and result.x == tracked().x and result.nfev == 60


def test_the_deeper_of_two_basins_is_found_from_the_other():
    problem = tracking(lambda p: {"loss": 3 + np.cos(4 * p["a"] + 0.3 * p["b"]) - 0.3 * p["a"]})
    assert jkrig.minimize(problem, "loss", start={"a": 0.7}).x["a"] == pytest.approx(2.3, abs=0.05)


def test_no_feasible_design_is_said_plainly():
    result = jkrig.minimize(
        resistance(),
        lambda x: x["a"],
        constraints=[FAILS <= 1e-3, lambda x: math.sqrt(x["a"]) - 1.1],
    )
    assert not result.success and "no feasible design" in result.message


@pytest.mark.parametrize("budget", [1, 9])
def test_the_budget_is_hard(budget):
    calls = []
    result = jkrig.minimize(
        tracking(lambda p: calls.append(p) or {"loss": p["a"] * p["b"]}), "loss", budget=budget
    )
    assert result.nfev == len(calls) == budget and not result.success and "budget" in result.message


@pytest.mark.slow
def test_declared_gradients_are_used_and_counted():
    def simulator(p):
        gap = p["a"] - p["b"]
        return {"loss": gap**2 + 1}, {"loss": {"a": 2 * gap, "b": -2 * gap}}

    result = jkrig.minimize(tracking(simulator, gradients=True), "loss")
    assert result.x["a"] == pytest.approx(1, abs=0.02)
    assert result.njev == result.nfev < tracked().nfev


@pytest.mark.parametrize(
    ("limit", "cost", "best"),
    [
        (jkrig.Fragility({"low": 1.0}, dispersion=0.6) <= 1e-4, 1, 0.3 + norm.isf(1e-4) * 0.4**0.5),
        (jkrig.Probability("low", below=1.0) >= 0.999, 1, 0.3 + norm.isf(1e-3) * 0.2),
        (
            (jkrig.Probability("low", above=1.0) | jkrig.Probability("high", above=1.0)) <= 0.05,
            -1,
            brentq(lambda a: norm.cdf((a - 1.3) / 0.2) + norm.cdf((0.3 - a) / 0.2) - 0.05, 0.8, 2),
        ),
        (
            (jkrig.Probability("low", above=1.0) | jkrig.Probability("low", below=np.exp(-1.0)))
            <= 0.05,
            -1,
            brentq(lambda a: norm.cdf((a - 1.3) / 0.2) + norm.cdf((0.3 - a) / 0.2) - 0.05, 0.8, 2),
        ),
    ],
    ids=["fragility", "at least", "series", "both sides"],
)
@pytest.mark.slow
@pytest.mark.lengthy_after(1)
def test_every_kind_of_probability_constraint_is_met_exactly(limit, cost, best):
    result = jkrig.minimize(tracking(window), lambda x: cost * x["a"], constraints=[limit])
    assert result.success and result.x["a"] == pytest.approx(best, abs=0.004)


def true_chances(case, x):
    responses = case.problem.simulator(case.problem.sample(400_000, x=x))
    return np.array([np.mean(values > 0) for values in responses.values()])


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_default_solves_zhaos_problem():
    case = rbdo.zhao()
    result = jkrig.minimize(case.problem, case.cost, constraints=case.constraints)
    assert result.success and result.fun == pytest.approx(case.best_cost, rel=0.005)
    assert true_chances(case, result.x).max() < 1.1 * 0.02275


@pytest.mark.slow
@pytest.mark.lengthy
def test_conservative_rbdo_starts_at_the_deterministic_optimum_and_errs_safely():
    case = rbdo.zhao()
    solve = partial(jkrig.minimize, case.problem, case.cost, constraints=case.constraints)
    results = [solve(strategy="conservative_rbdo", seed=seed) for seed in range(5)]
    for result in results:
        visited = np.column_stack([result.simulations["X1"], result.simulations["X2"]])
        assert np.linalg.norm(visited - [5.19, 0.74], axis=1).min() < 0.1
        # The margin covers the model's error, and not the half per cent of sampling.
        assert result.success and max(true_percentages(result.x)) < 1.005 * 2.275
        assert true_chances(case, result.x).max() < 1.03 * 0.02275
    assert case.best_cost <= round(np.median([result.fun for result in results]), 3) < -1.89
    plain = solve(strategy=strategies.ConservativeRBDO(surrogate="mean"))
    assert plain.fun == pytest.approx(case.best_cost, rel=0.015)
    column = rbdo.short_column()
    with pytest.raises(ValueError, match="score function"):
        jkrig.minimize(
            column.problem,
            column.cost,
            constraints=column.constraints,
            strategy="conservative_rbdo",
        )


@pytest.mark.slow
def test_conservative_rbdo_moves_its_window_only_if_failure_lies_outside():
    case = rbdo.zhao()
    strategy = strategies.ConservativeRBDO(deterministic_first=False, samples=2**14)
    solve = partial(
        jkrig.minimize, case.problem, case.cost, constraints=case.constraints, strategy=strategy
    )
    near, far = solve(start={"d1": 5.19, "d2": 0.74}), solve(start={"d1": 4.0, "d2": 3.5})
    assert near.nfev == 10 < far.nfev
    for result in (near, far):
        assert result.success and result.fun == pytest.approx(-1.9, abs=0.015)
        assert true_chances(case, result.x).max() < 1.03 * 0.02275


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"a": 9}}, "outside its bounds"),
        ({"budget": -1}, "budget must be"),
        ({"strategy": "frugl"}, "did you mean 'frugal'"),
        ({"strategy": "modu_aim"}, "serves pareto"),
        ({"bugdet": 5}, "did you mean 'budget'"),
        ({"constraints": [FAILS]}, "measure <= limit"),
        ({"check": 200}, r"strategy=Frugal\(check="),
        ({"x": {"a": 1}}, "given as `start`"),
    ],
)
def test_bad_options_cost_no_simulation(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jkrig.minimize(tracking(pytest.fail), "loss", **options)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kernel": "gausian"}, "kernel must be one of"),
        ({"batch": 2.5}, "whole number"),
        ({"batch": "4"}, "must be positive"),
        ({"initial": 0}, "must be positive"),
    ],
)
@pytest.mark.parametrize("kind", ["Frugal", "EGO", "ModuAim", "ActiveLearning"])
def test_the_defaults_share_their_settings_and_check_them_at_once(kind, settings, message):
    assert getattr(strategies, kind)(initial=1e2, batch=4, kernel="matern52").initial == 100
    with pytest.raises(ValueError, match=message):
        getattr(strategies, kind)(**settings)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: jkrig.minimize(resistance(rough), "g", strategy=strategies.Frugal(limit=14)),
        lambda: jkrig.minimize(
            jkrig.Problem(rough, design={"a": (0, 3), "b": (0, 2)}),
            "g",
            strategy=strategies.EGO(limit=14),
        ),
        lambda: jkrig.failure_probability(
            resistance(rough), FAILS, x={"a": 1}, strategy=strategies.ActiveLearning(limit=14)
        ),
    ],
    ids=["frugal", "ego", "active learning"],
)
def test_without_a_budget_a_hopeless_study_ends_at_its_limit(ask):
    result = ask()
    assert result.nfev == 14 and not result.success and "noise-free" in result.message


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("order", ["bc", "cb"])
def test_an_uncertain_input_that_the_simulator_ignores_may_stand_anywhere(order):
    laws = {"b": dist.Normal(1.0, 0.2), "c": dist.Normal(2.0, 0.1)}
    uncertain = {name: laws[name] for name in order}
    problem = jkrig.Problem(parabola, design={"a": (0, 3)}, uncertain=uncertain, inputs=["a", "b"])
    result = jkrig.minimize(problem, "loss")
    assert result.x["a"] == pytest.approx(1, abs=0.01)
    assert result.fun == pytest.approx(1.04, abs=0.002)
