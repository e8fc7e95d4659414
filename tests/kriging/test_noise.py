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


def test_intervals_hold_on_short_tables_in_many_inputs():
    """So many lengths can fit the noise, and leave-one-out does not show it."""
    covered = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((530, 10))
        y = X[:, 0] + 0.5 * X[:, 1] + rng.normal(0, 0.7, len(X))
        model = jkrig.fit(X[:30], y[:30], noise="auto")
        mean, variance = model.predict(X[30:])
        covered.append(np.mean((mean - y[30:]) ** 2 < 1.96**2 * (variance + model.noise)))
    assert 0.9 < np.mean(covered) < 0.99


@pytest.mark.filterwarnings("ignore:output column 1 is constant")
@pytest.mark.parametrize("rows", [9, 10])
def test_every_number_of_rows_can_be_validated(rows):
    X, y = (part[:rows] for part in measured(0))
    model = jkrig.fit(X, np.column_stack([y, np.ones(rows)]), noise="auto")
    mean, variance = model.predict(QUERIES)
    np.testing.assert_allclose(mean[:, 1], 1)
    assert len(model.X) == rows and np.isfinite(variance).all()


def test_growing_data_are_judged_again_once_they_have_grown_by_a_share():
    rng = np.random.default_rng(0)
    X = rng.random((90, 2))
    y = X[:, 0] + np.sin(3 * X[:, 1]) + 0.3 * rng.standard_normal(90)
    with pytest.warns(UserWarning, match="look noisy"):
        first = jkrig.fit(X[:72], y[:72])
    with warnings.catch_warnings(action="error"):
        jkrig.fit(X[:73], y[:73], warm_start=first)
        smooth = jkrig.fit(X[:72], y[:72], noise="estimate")
    for rows, start in (slice(90), first), (slice(73), smooth), (slice(1, 74), first):
        with pytest.warns(UserWarning, match="look noisy"):
            jkrig.fit(X[rows], y[rows], warm_start=start)
