"""Intervals hold their share with few rows, and between the rows of any layout."""

import jax
import numpy as np
import pytest
from helpers import sample

import jkrig
from jkrig.common.facade import inner

QUERIES = np.random.default_rng(9).random((1000, 5))


def smooth(X):
    a, b, c, d, e = X.T
    return np.sin(5 * a) * b + np.exp(c * d) + np.cos(3 * e * a)


def held(model):
    mean, variance = model.predict(QUERIES)
    return np.mean((mean - smooth(QUERIES)) ** 2 <= 1.96**2 * variance)


def error(model):
    return np.sqrt(np.mean((model.mean(QUERIES) - smooth(QUERIES)) ** 2))


def tracks(count, length):
    X = np.repeat(np.random.default_rng(0).random((count, 5)), length, axis=0)
    X[:, 0] = np.tile(np.linspace(0, 1, length), count)
    return X


@pytest.mark.parametrize("noise", [0, "estimate"])
def test_rows_left_out_together_err_as_for_a_model_without_them(noise, float64):
    X, y = sample(30)
    model = inner(jkrig.fit(X, y + 0.05 * np.cos(99 * y), kernel="matern32", noise=noise))
    data = jax.device_get(model.data)
    is_held = (data.X[:, 0] > 0.7) & (data.mask > 0)
    others = model.factorised(data=data.rows((data.mask > 0) & ~is_held).padded(64))
    mean, variance = others.moments(data.X[is_held])
    expected = data.y[is_held] - mean, variance + others.noise_at(data.X[is_held])
    np.testing.assert_allclose(model.errors_without(is_held), expected, rtol=1e-6)


def test_intervals_hold_with_ten_rows_for_each_input():
    shares = [held(jkrig.fit(X := jkrig.design(50, 5, seed=seed), smooth(X))) for seed in range(8)]
    assert 0.93 < np.mean(shares) < 0.995 and min(shares) > 0.8


@pytest.mark.slow
@pytest.mark.lengthy
def test_intervals_hold_between_tracks_and_the_rows_keep_their_order():
    X = tracks(60, 16)
    model = jkrig.fit(X, smooth(X))
    assert held(model) > 0.88
    grown = model.add(QUERIES[0], smooth(QUERIES[:1]))
    np.testing.assert_array_equal(grown.X, np.vstack([X, QUERIES[0]]))
    np.testing.assert_array_equal(grown.y, smooth(grown.X))
    np.testing.assert_allclose(model.leave_one_out()[0], smooth(X), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [pytest.param("grid", marks=pytest.mark.lengthy), "tracks"])
@pytest.mark.lengthy
def test_more_rows_do_not_make_a_model_worse(layout, tmp_path, monkeypatch):
    monkeypatch.setattr("jkrig.kriging.fitting.many_rows._EXACT_ROWS", 2000)
    monkeypatch.setattr("jkrig.kriging.fitting.table_fit.BASE_ROWS", 600)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 6)] * 5), axis=-1).reshape(-1, 5)
    X = grid if layout == "grid" else tracks(200, 40)
    some = X[np.random.default_rng(0).permutation(len(X))[:600]]
    jkrig.save(jkrig.fit(X, smooth(X)), tmp_path / "model")
    model = jkrig.load(tmp_path / "model")
    assert error(model) < 1.1 * error(jkrig.fit(some, smooth(some))) and held(model) > 0.85
    assert model.method == "subset"
    np.testing.assert_array_equal(model.X, X)
    np.testing.assert_allclose(model.leave_one_out()[0], smooth(X), atol=0.02)
