"""Outputs that are missing in some rows."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, sample, wave

import jkrig
from jkrig.sklearn import KrigingRegressor

X, QUERIES = sample(40)[0], sample(50, 1)[0]


def outputs(X):
    return np.column_stack([wave(X), np.exp(6 * X[:, 0] * X[:, 1]), X[:, 0] ** 2])


Y = outputs(X)
Y[::3, 1] = Y[1::9, 0] = Y[1::9, 2] = np.nan


@cache
def fitted():
    return jkrig.fit(X, dict(zip("abc", Y.T, strict=True)))


def test_each_output_uses_its_own_rows():
    model, rows = fitted(), ~np.isnan(Y[:, 1])
    alone = jkrig.fit(X[rows], Y[rows, 1])
    np.testing.assert_allclose(np.array(model.predict(QUERIES))[..., 1], alone.predict(QUERIES))
    np.testing.assert_allclose(model.mean(QUERIES), outputs(QUERIES), rtol=0.01, atol=0.02)
    np.testing.assert_allclose(model.leave_one_out()[0][rows, 1], alone.leave_one_out()[0])
    np.testing.assert_array_equal(np.isnan(model.leave_one_out()[0]), np.isnan(Y))
    assert model.logs["outputs"] == ["b"] and "[35, 26, 35]" in repr(model)
    np.testing.assert_allclose(KrigingRegressor().fit(X, Y).predict(QUERIES), model.mean(QUERIES))


def test_it_is_a_model_like_any_other(tmp_path):
    model = fitted()
    jkrig.save(model, tmp_path / "model")
    np.testing.assert_array_equal(
        jkrig.load(tmp_path / "model").predict(QUERIES), model.predict(QUERIES)
    )
    slopes = jax.jit(lambda own, x: jax.jacobian(own.mean)(x))(model, np.array([0.5, 0.5]))
    np.testing.assert_allclose(slopes[1:], [[3 * np.exp(1.5)] * 2, [1, 0]], rtol=0.01, atol=0.01)
    assert model.sample(QUERIES[:4], 2).shape == (2, 4, 3)
    grown = model.add([0.3, 0.3], [np.nan, 1.72, np.nan])
    assert [len(part.X) for part in grown.parts] == [35, 27] and len(grown.X) == 41
    with pytest.raises(TypeError, match="one of its `parts`"):
        jkrig.conservative(model)


def test_added_rows_whose_indexes_disagree_are_refused():
    X, y = pd.DataFrame(QUERIES[:3]), pd.DataFrame(outputs(QUERIES[:3]))
    with pytest.raises(ValueError, match="same index in different orders"):
        fitted().add(X, y.iloc[::-1])


@pytest.mark.parametrize("place", [np.s_[4], np.s_[:, 1]], ids=["row", "column"])
def test_a_row_or_an_output_with_no_value_at_all_is_refused(place):
    y = outputs(X)
    y[place] = np.nan
    with pytest.raises(ValueError, match="y has nan at row"):
        jkrig.fit(X, y)


def test_version_6_opens():
    """Its first output is a logarithm with a gap, and its second has noise that varies."""
    stored = jkrig.load(ROOT / "tests" / "stored" / "model-6.npz")
    x = np.array([0.1, 0.9])
    np.testing.assert_allclose(stored.mean(x)[:, 0], np.exp(6 * x), rtol=1e-6)
    np.testing.assert_allclose(np.sqrt(stored.noise_at(x)[:, 1]), [0.005419, 0.1826], rtol=1e-3)
    assert stored.logs["outputs"] == ["growth"] and np.isnan(stored.y[0, 0])
    assert len(stored.X) == 60
