"""Simulators that scatter."""

import numpy as np
import pytest
from scipy import stats

import jkrig
from jkrig.common.facade import inner
from jkrig.kriging.fitting.scatter import heteroscedastic
from jkrig.kriging.fitting.search import Search

slow = pytest.mark.slow
FAILS = jkrig.Probability("g", below=0)


def margin(noise, draw=lambda rng: 0.6 * rng.standard_normal(), seed=0):
    rng = np.random.default_rng(seed)
    return jkrig.Problem(
        lambda p: {"g": 2.5 - p["a"] + draw(rng)}, uncertain={"a": stats.norm()}, noise=noise
    )


@slow
def test_the_noises_size_is_learnt_where_it_varies(float64):
    rng = np.random.default_rng(0)
    x, at = rng.random(250), np.array([0.1, 0.5, 0.9])
    y = np.sin(5 * x) + 0.02 * 20**x * rng.standard_normal(len(x))
    plain = inner(jkrig.fit(x, y, noise="estimate", kernel="gaussian"))
    model, scatter = map(jkrig.Model, heteroscedastic(plain, Search(restricted=True), rng))
    np.testing.assert_allclose(np.exp(scatter.mean(at)[:, 0] / 2), 0.02 * 20**at, rtol=0.25)
    mean, variance = model.predict(at)
    assert (
        np.all(np.abs(mean - np.sin(5 * at)) < 3 * np.sqrt(variance))
        and variance[2] > 20 * variance[0]
    )


@slow
@pytest.mark.parametrize(("noise", "deviation"), [("random", np.hypot(1, 0.6)), ("numerical", 1)])
@pytest.mark.lengthy_after(1)
def test_only_random_noise_counts_in_the_risk(noise, deviation):
    risk = jkrig.failure_probability(margin(noise), FAILS, budget=120)
    (low, high), true = risk.interval, stats.norm.sf(2.5 / deviation)
    assert low < true < high and 1.15 < high / low < 2.5 and not risk.success
    assert len(np.unique(risk.simulations["a"])) < risk.nfev


@slow
def test_a_risk_from_the_simulators_own_scatter_alone():
    rng = np.random.default_rng(0)
    problem = jkrig.Problem(
        lambda p: {"g": p["d"] + rng.standard_normal()}, design={"d": (0, 3)}, noise="random"
    )
    risk = jkrig.failure_probability(problem, FAILS, x={"d": 1.5}, budget=120)
    assert risk.interval[0] < stats.norm.sf(1.5) < risk.interval[1] < 0.15


def bowl():
    rng = np.random.default_rng(1)
    return jkrig.Problem(
        lambda p: {"f": 1 + (p["a"] - 1) ** 2 + 0.1 * rng.standard_normal()},
        design={"a": (0, 3)},
        noise="numerical",
    )


@slow
@pytest.mark.lengthy
def test_a_noisy_optimum_converges_with_an_honest_error():
    result = jkrig.minimize(bowl(), "f")
    true = 1 + (result.x["a"] - 1) ** 2
    assert result.success and true < 1.005 and abs(result.fun - true) < 2.5 * result.error < 0.05


@slow
def test_a_noisy_search_keeps_its_far_runs():
    strategy = jkrig.strategies.Frugal(initial=200, batch=8, tolerance=1e-4)
    result = jkrig.minimize(bowl(), "f", strategy=strategy, budget=248)
    assert np.ptp(result.history[-1].region["a"]) < 1.5 and len(result.model.X) == 248


@slow
def test_scatter_that_is_far_from_normal_is_no_success():
    problem = margin("random", lambda rng: 1 - rng.exponential())
    risk = jkrig.failure_probability(
        problem, FAILS, strategy=jkrig.strategies.ActiveLearning(tolerance=0.3)
    )
    assert not risk.success and "far from normal" in risk.message


@slow
@pytest.mark.lengthy
def test_undeclared_noise_is_named_and_the_study_goes_on_with_it(tmp_path):
    with pytest.warns(UserWarning, match="noise='random'"):
        risk = jkrig.failure_probability(margin(None), FAILS, budget=115, directory=tmp_path)
    assert not risk.success and "noise='numerical'" in risk.message
    risk = jkrig.failure_probability(margin("random"), FAILS, budget=116, directory=tmp_path)
    assert (
        risk.nfev == 116
        and risk.interval[0] < stats.norm.sf(2.5 / np.hypot(1, 0.6)) < risk.interval[1]
    )


def test_repeats_that_differ_name_the_option():
    old = {"a": [0.1, 0.5, 0.9], "f": [1.0, 0.2, 0.8]}
    problem = jkrig.Problem(lambda p: {"f": (p["a"] - 0.5) ** 2}, design={"a": (0, 1)})
    old = {name: [*column, column[1] + (name == "f")] for name, column in old.items()}
    with pytest.warns(UserWarning, match="same inputs.*noise='random'"):
        jkrig.Study(problem, "f", data=old)


@pytest.mark.parametrize(
    "options", [{"noise": 0.1}, {"noise": True}, {"noise": "random", "gradients": True}]
)
def test_a_bad_kind_of_noise_is_refused(options):
    with pytest.raises(ValueError, match="nois"):
        jkrig.Problem(None, design={"a": (0, 1)}, **options)
