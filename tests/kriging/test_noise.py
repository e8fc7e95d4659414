"""Noisy data: the warnings of the default, and `noise="auto"`."""

import warnings

import numpy as np
import pytest
from helpers import sample, wave

import jkrig

QUERIES = np.random.default_rng(9).random((500, 2))


def error(model):
    return np.sqrt(np.mean((model.mean(QUERIES) - wave(QUERIES)) ** 2))


def measured(seed):
    X, y = sample(60, seed)
    return X, y + np.random.default_rng(seed).normal(0, 0.1, 60)


@pytest.mark.parametrize("seed", range(3))
def test_measurements_get_a_warning_and_its_remedy_helps(seed):
    with pytest.warns(UserWarning, match='noise="auto"'):
        exact = jkrig.fit(*measured(seed))
    auto = jkrig.fit(*measured(seed), noise="auto")
    assert error(auto) < 0.07 and error(auto) < 0.8 * error(exact)
    assert np.sqrt(auto.noise) == pytest.approx(0.1, rel=0.35)


@pytest.mark.parametrize("seed", range(3))
def test_exact_data_get_neither_a_warning_nor_noise(seed):
    X, y = sample(30, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jkrig.fit(X, np.column_stack([y, np.abs(X[:, 0] - 0.5), X @ [1, 2]]))
    assert jkrig.fit(X, y, noise="auto").noise == 0


def test_two_close_rows_that_differ_are_named():
    X, y = sample(30)
    X, y = np.vstack([X[:1], X, X[7] + 1e-4]), np.append(np.append(y[0], y), y[7] + 0.01)
    with pytest.warns(UserWarning, match='rows 8 and 31 .* noise="auto"'):
        jkrig.fit(X, y)
    assert error(jkrig.fit(X, y, noise="auto")) < 0.02


def test_repeated_measurements_choose_noise():
    X, y = measured(0)
    model = jkrig.fit(np.vstack([X, X]), np.append(y, measured(0)[1] + 0.01), noise="auto")
    assert model.noise > 0 and len(model.X) == 120
