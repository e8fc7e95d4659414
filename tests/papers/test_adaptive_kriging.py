"""The method of Taflanidis and Medina, with our changes and to the letter."""

from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import WINDOW, tracking, window, window_risk

import jkrig
from jkrig.common.facade import inner
from jkrig.estimation.sensitivity import sampled_entropies
from jkrig.optimize.box import Box
from jkrig.sampling.densities import accepted

small = partial(jkrig.strategies.AdaptiveKriging, filling_points=8, target_points=22)
paper = partial(small, kernel="power_exponential", as_published=True)
slow = pytest.mark.slow
IDLE_INPUT = jkrig.Problem(
    window, design={"a": (0, 3)}, uncertain={"b": dist.Normal(1.0, 0.2), "idle": dist.Normal()}
)


def test_rejection_sampling_follows_the_integrand_and_never_keeps_too_few():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(20_000)
    kept = u[accepted(np.ones(len(u)), -np.exp(-(u**2) / 2), 10, rng)]
    assert len(kept) == pytest.approx(len(u) / 2**0.5, rel=0.02)
    assert kept.var() == pytest.approx(0.5, rel=0.04)
    few = u[accepted(np.ones(len(u)), np.exp(100 * u), 10, rng)]
    assert len(few) == 10 and len(set(few)) > 4 and np.median(few) > 2.5


def test_entropies_in_the_inputs_own_units(float64):
    """A normal shifted by m has m²/2, whatever its units; half of a uniform has ln 2."""
    uncertain = {"b": dist.Normal(5.0, 30.0), "c": dist.LogNormal(0.0, 0.2), "d": dist.Normal()}
    space = inner(jkrig.Problem(window, design={"a": (0, 3)}, uncertain=uncertain))
    rng = np.random.default_rng(0)
    u = rng.standard_normal((20_000, 3)) + [1.0, -1.5, 0.0]
    entropies = sampled_entropies(space, rng.random((20_000, 1)) / 2, u)
    np.testing.assert_allclose(entropies, [np.log(2), 0.5, 1.125, 0], atol=0.07)


@slow
@pytest.mark.parametrize("with_error", [True, False])
def test_it_walks_its_trust_region_and_reuses_points(with_error):
    strategy = small(with_error=with_error)
    result = jkrig.minimize(IDLE_INPUT, WINDOW, start={"a": 1.6}, strategy=strategy)
    assert result.success and window_risk(result.x["a"]) < 1.03 * window_risk(0.8)
    widths = [np.ptp(step.region["a"]) for step in result.history]
    expected = 0.6 * 0.95 ** np.arange(len(widths))
    np.testing.assert_allclose(widths, [*expected[:-1], expected[-1] / 2])
    assert result.nfev < 30 * (len(widths) + 1) - 20
    assert list(result.sensitivity)[0] == "b" and result.sensitivity["idle"] < 0.02


@slow
def test_the_papers_letter_simulates_each_region_afresh():
    result = jkrig.minimize(IDLE_INPUT, WINDOW, start={"a": 1.2}, strategy=paper())
    assert result.success and window_risk(result.x["a"]) < 1.03 * window_risk(0.8)
    calls = np.diff([0, *(step.nfev for step in result.history)])
    assert calls.tolist() == [30] * (len(calls) - 1) + [60]


@slow
@pytest.mark.parametrize("name", ["ake", "ake_paper", "ak", "lk"])
@pytest.mark.lengthy_after(1)
def test_the_presets(name):
    result = jkrig.minimize(tracking(window), WINDOW, start={"a": 1.2}, strategy=name, budget=400)
    assert result.success and window_risk(result.x["a"]) < 1.01 * window_risk(0.8)
    assert result.fun == pytest.approx(window_risk(result.x["a"]), rel=0.02)
    # Only "lk" keeps to a uniform design over ±4 deviations, whose own is 4/√3.
    spread = np.std(result.simulations["b"][: result.history[0].nfev]) / 0.2
    assert spread == pytest.approx(4 / 3**0.5 if name == "lk" else 1.4, rel=0.1)


@slow
@pytest.mark.lengthy
def test_the_second_stage_never_converges_at_its_edge(monkeypatch):
    """The first region seems to hold the optimum, which is far beyond it."""
    blocks = Box.blocks
    monkeypatch.setattr(Box, "blocks", lambda box, x: box.lower[0] < 0.6 and blocks(box, x))
    solve = partial(jkrig.minimize, tracking(), "loss", start={"a": 2.15})
    ours, theirs = solve(strategy=small()), solve(strategy=paper())
    assert ours.success and ours.x["a"] == pytest.approx(1, abs=0.02)
    assert not theirs.success and "edge of its trust region" in theirs.message


@slow
def test_a_gentle_slope_is_no_stall():
    """Each region gains a few per cent of H, which 256 samples know less well than that."""
    problem = tracking(lambda p: {"z": np.exp(p["b"] - 0.01 * (p["a"] - 0.4) ** 2 - 1.5)})
    gentle = jkrig.Fragility({"z": 1.0}, dispersion=0.05)
    result = jkrig.minimize(problem, gentle, start={"a": 0.6}, strategy=small(samples=(256, 256)))
    assert result.success and result.x["a"] == pytest.approx(3)


@slow
@pytest.mark.parametrize("kind", [small, paper], ids=["ours", "paper"])
def test_target_points_follow_an_expectations_integrand(kind):
    """exp(7.5 b) tilts b by 1.5 deviations, and 22 of 30 points follow it."""
    problem = tracking(lambda p: {"z": 7.5 * p["b"] + (p["a"] - 1) ** 2})
    cost = jkrig.Expected(lambda r: np.e ** r["z"])
    result = jkrig.minimize(problem, cost, strategy=kind())
    assert result.x["a"] == pytest.approx(1, abs=0.02)
    assert result.fun == pytest.approx(np.exp(7.5 + 1.5**2 / 2), rel=0.02)
    assert np.mean(result.simulations["b"][30:] - 1) / 0.2 == pytest.approx(1.1, abs=0.3)


@pytest.mark.slow
def test_the_papers_search_is_no_success_where_failure_is_certain():
    problem = jkrig.Problem(
        lambda p: {"g": 3 - 3 * (p["a"] - 1) ** 2 - p["u"]},
        design={"a": (0.0, 6.0)},
        uncertain={"u": dist.Normal()},
    )
    strategy = small(as_published=True)
    fails = jkrig.Probability("g", below=0)
    result = jkrig.minimize(problem, fails, start={"a": 5.0}, strategy=strategy)
    assert result.fun == pytest.approx(1) and not result.success and "start" in result.message


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        ("AdaptiveKriging", {"samples": 2000}),
        ("AdaptiveKriging", {"target_points": -5}),
        ("AdaptiveKriging", {"target_points": "30"}),
        ("ConservativeRBDO", {"level": 0.3}),
        ("ConservativeRBDO", {"level": 1.0}),
        ("ModuAim", {"polish": -1}),
        ("ModuAim", {"samples": 3}),
        ("Frugal", {"batch": (2, 3)}),
    ],
    ids=str,
)
def test_a_bad_setting_is_named_before_any_simulation(kind, setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} must"):
        getattr(jkrig.strategies, kind)(**setting)
