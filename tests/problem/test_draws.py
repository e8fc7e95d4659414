import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jkrig
from jkrig import Draws
from jkrig.common.facade import inner

A, B, C = np.random.default_rng(1).standard_normal((3, 5000))


def redrawn(key, draws, count=100_000):
    return jkrig.Problem(None, uncertain={key: draws}).sample(count)


@pytest.mark.parametrize("key", [("a", "b"), ("b", "a")])
def test_a_curved_ridge_is_kept_beyond_the_draws_in_either_order(key):
    drawn = redrawn(key, Draws(pd.DataFrame({"b": A**2 + 0.1 * B, "other": C, "a": A})))
    far = np.abs(drawn["a"]) > 3.5
    assert np.std((drawn["b"] - drawn["a"] ** 2)[far]) < 0.15
    assert np.mean(drawn["b"] > 2.576**2) == pytest.approx(0.01, rel=0.2)


def test_modes_keep_their_weights_and_the_gap_between_them_and_the_map_inverts():
    draws = np.column_stack([0.05 * A + np.where(C > 0.5, 2, -2), B * np.where(C > 0.5, 1, 3)])
    problem = jkrig.Problem(None, uncertain={"w": Draws(draws)})
    first, second = problem.sample(50_000)["w"].T
    assert np.mean(first > 0) == pytest.approx(stats.norm.sf(0.5), abs=0.015)
    assert np.mean(np.abs(first) < 1.7) < 1e-4
    np.testing.assert_allclose(
        [second[first > 0].std(), second[first < 0].std()], [1, 3], rtol=0.05
    )
    with jax.enable_x64(True):
        space, u = inner(problem), np.random.default_rng(0).uniform(-5, 5, (500, 2))
        np.testing.assert_allclose(space.normals(space.points(space.centre, u)), u, atol=1e-4)


def test_a_column_keeps_its_sign_its_edges_and_its_stated_bounds():
    share = stats.beta(5, 5).ppf(stats.norm.cdf(C))
    draws = Draws({"a": -np.exp(A), "b": stats.norm.cdf(B), "c": share}, bounds={"c": (0, 1)})
    with jax.enable_x64(True):
        space = inner(jkrig.Problem(None, uncertain={("a", "b", "c"): draws}))
        a, b, c = space.points(space.centre, np.random.default_rng(0).uniform(-7, 7, (999, 3))).T
    assert a.max() < 0 <= b.min() and b.max() < 1.002 and 0 < c.min() < c.max() < 1


def test_a_chain_is_worth_fewer_draws_but_a_sorted_table_is_not():
    chain = signal.lfilter([1], [1, -0.9], A)
    assert Draws(chain).worth == pytest.approx(5000 * 0.1 / 1.9, rel=0.3)
    assert Draws(np.sort(A)).worth == 5000 and Draws(np.sort(A)).reach == 0.002


def risk(limit, weight=1.0):
    uncertain = {"a": Draws(A), "b": stats.norm()}
    problem = jkrig.Problem(
        lambda p: {"y": weight * p["a"] + np.sqrt(1 - weight**2) * p["b"]}, uncertain=uncertain
    )
    return jkrig.failure_probability(problem, jkrig.Probability("y", above=limit))


@pytest.mark.slow
def test_a_risk_counts_the_error_of_the_draws_as_far_as_it_rests_on_them():
    within, beyond, aside, unseen = risk(2.326), risk(4.5), risk(4.5, 0.1), risk(7.0)
    assert within.success and within.error == pytest.approx(np.sqrt(0.01 * 0.99 / 5000), rel=0.2)
    assert aside.success and aside.error < 0.06 * aside.probability
    for own in beyond, unseen:
        assert not own.success and "give more draws" in own.message
        assert own.interval[1] == pytest.approx(3.84 / 5000, rel=0.1)


@pytest.mark.parametrize(
    ("key", "make", "message"),
    [
        ("a", lambda: Draws(A[:12]), r"distribution\(data="),
        ("a", lambda: Draws(A[:4000].reshape(4, 1000)), "Join a sampler's chains"),
        ("a", lambda: Draws(np.round(A)), "no smooth law"),
        ("a", lambda: Draws(np.append(A, np.nan)), "the draws"),
        (("a", "d"), lambda: Draws({"a": A, "b": B}), "unknown column 'd'"),
        (("a", "b"), lambda: Draws({"a": A, "b": B[1:]}), "one length"),
        ("a", lambda: Draws({"a": A}, bounds={"a": (0, np.inf)}), "not all within"),
        (("a", "b"), lambda: stats.multivariate_normal([0, 0]), "only jkrig.Draws"),
    ],
)
def test_a_slip_is_named(key, make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jkrig.Problem(None, uncertain={key: make()})
