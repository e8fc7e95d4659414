"""`fit` with the data of cheaper simulators."""

import warnings
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, differences

import jkrig
from jkrig.common.facade import inner

GRID = np.linspace(0, 1, 101)
FEW, MANY = np.array([0, 0.15, 0.4, 0.6, 0.8, 1]), np.linspace(0, 1, 14)


def forrester(x):
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


def coarse(x):
    return forrester(x) / 2 + 10 * (x - 0.5) - 5


def error(model, X=GRID, truth=forrester):
    return np.sqrt(np.mean((model.mean(X) - truth(X)) ** 2))


@cache
def fused():
    return jkrig.fit(FEW, forrester(FEW), cheaper=[(MANY, coarse(MANY))])


def test_cheap_rows_teach_what_the_full_ones_miss():
    model = fused()
    assert error(model) < min(0.01, error(jkrig.fit(FEW, forrester(FEW))) / 100)
    np.testing.assert_allclose(model.mean(FEW), forrester(FEW), atol=1e-3)
    np.testing.assert_array_equal(model.X[:, 0], FEW)
    mean, variance = model.predict(GRID)
    assert np.mean((mean - forrester(GRID)) ** 2 <= 4 * variance + 1e-6) > 0.9


def test_the_model_is_the_best_linear_predictor_of_its_own_covariance(float64, monkeypatch):
    """Kennedy and O'Hagan's equations, as one dense system with Lagrange multipliers."""
    monkeypatch.setattr("jkrig.kriging.fitting.cheaper.CLEAR_GAIN", np.inf)
    X, cheap, queries = FEW, MANY[::2] + 0.01, GRID[7::10]
    model = jkrig.fit(
        X, forrester(X), kernel="matern52", trend="constant", cheaper=[(cheap, coarse(cheap))]
    )
    assert "cheaper points" in repr(model)
    own = jax.device_get(inner(model))
    data, kernel = own.data.unpadded(), own.hyper.kernel
    z = np.append(data.X[:, 0], queries) / own.scaling.scale[0]
    F = kernel.loadings[0][np.append(data.level, np.zeros(len(queries), int))]
    K, n = 0, len(data.X)
    for loading, part in zip(F.T, kernel.parts, strict=True):
        h = np.sqrt(5) * np.abs(z[:, None] - z) / part.lengths.item()
        K = K + np.outer(loading, loading) * (1 + h + h**2 / 3) * np.exp(-h)
    R = K[:n, :n] + np.diag(kernel.noise[0][data.level]) + own.factors.jitter * np.eye(n)
    system = np.block([[R, F[:n]], [F[:n].T, np.zeros((2, 2))]])
    right = np.vstack([K[:n, n:], F[n:].T])
    weights = np.linalg.solve(system, right)
    mean, variance = model.predict(queries)
    centre = own.scaling.y_centre
    np.testing.assert_allclose(mean, weights[:n].T @ (data.y[:, 0] - centre) + centre, rtol=1e-5)
    left = 1 - np.sum(weights * right, axis=0)
    np.testing.assert_allclose(variance, left * own.output_variance, rtol=1e-3)


def test_it_is_differentiable_and_grows_by_full_rows(float64):
    model, x = fused(), np.array([0.68])
    slope = jax.jit(jax.grad(lambda x, model: model.mean(x[None])[0]))(x, model)
    np.testing.assert_allclose(slope, differences(lambda x: model.mean(x[None])[0], x, 1e-4), 1e-4)
    grown = model.add([[0.7]], [forrester(0.7)])
    assert len(grown.X) == 7 and abs(grown.mean([[0.7]])[0] - forrester(0.7)) < 1e-3


def test_it_is_saved_and_format_4_opens(tmp_path):
    jkrig.save(fused(), tmp_path / "model.npz")
    again = jkrig.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(again.predict(GRID), fused().predict(GRID))
    stored = jkrig.load(ROOT / "tests/stored/model-4.npz")
    assert error(stored) < 0.01 and len(stored.X) == len(FEW)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "offset"), [(1e6, 0), (-1e-6, 0), (1, 1e5)])
def test_a_level_may_have_any_unit_or_sign(factor, offset):
    model = jkrig.fit(FEW, forrester(FEW), cheaper=[(MANY, factor * coarse(MANY) + offset)])
    assert error(model) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_level_of_noise_is_left_out_wherever_it_stands(seed):
    rng = np.random.default_rng(seed)
    levels = [(MANY, coarse(MANY)), (rng.random(30), rng.standard_normal(30))][:: (-1) ** seed]
    X = np.linspace(0, 1, 8)
    with pytest.warns(UserWarning, match=rf"cheaper\[{1 - seed % 2}\] is left out"):
        model = jkrig.fit(X, forrester(X), cheaper=levels)
    assert error(model) < 0.2


@pytest.mark.slow
@pytest.mark.lengthy
def test_two_levels_that_each_know_a_part_and_an_output_that_neither_helps():
    def parts(X):
        return np.sin(9 * X[:, 0]) * X[:, 1], np.cos(8 * X[:, 1])

    def full(X):
        return np.column_stack([sum(parts(X)) + X[:, 0], X[:, 0] * X[:, 1]])

    X, queries = jkrig.design(12, 2), jkrig.design(200, 2, seed=9)
    levels = []
    for place, rows in enumerate((70, 50)):
        own = jkrig.design(rows, 2, seed=1 + place)
        levels.append((own, np.column_stack([parts(own)[place], np.sin(20 * own[:, place])])))
    model = jkrig.fit(X, full(X), cheaper=levels)
    errors = np.std(model.mean(queries) - full(queries), axis=0)
    alone = np.std(jkrig.fit(X, full(X)).mean(queries) - full(queries), axis=0)
    assert errors[0] < alone[0] / 10 and errors[1] < max(2 * alone[1], 1e-3)


@pytest.mark.slow
def test_a_level_that_scatters_is_smoothed_unasked():
    rng = np.random.default_rng(0)
    cheap, X = rng.random(150), np.linspace(0, 1, 7)
    level = cheap, coarse(cheap) + 0.1 * rng.standard_normal(150)
    assert error(jkrig.fit(X, forrester(X), cheaper=[level])) < 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cheaper": (MANY, coarse(MANY))}, "list of pairs"),
        ({"cheaper": [(MANY, coarse(FEW))]}, r"cheaper\[0\]"),
        ({"cheaper": [(np.c_[MANY, MANY], MANY)]}, r"cheaper\[0\]: it has 2 inputs and 1 out"),
        ({"cheaper": [(MANY, np.nan * MANY)]}, r"cheaper\[0\]"),
        ({"cheaper": [(MANY, MANY)], "method": "vecchia"}, "goes with none"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jkrig.fit(FEW, forrester(FEW), **options)


@pytest.mark.parametrize(
    "function",
    [jkrig.conservative, jkrig.aicc, jkrig.bayesian, lambda model: jkrig.refit(model, FEW, FEW)],
)
def test_what_needs_one_fidelity_says_so(function):
    with pytest.raises(ValueError, match="one fidelity"):
        function(fused())


@pytest.mark.slow
def test_a_simulator_may_be_a_nonlinear_function_of_a_cheaper_one(tmp_path):
    def low(x):
        return np.sin(6 * np.pi * x)

    def middle(x):
        return 0.8 * low(x) + 0.3 * x

    def full(x):
        return (x - 1.6) * middle(x) ** 2

    many, some, few = (jkrig.design(rows, 1, seed=rows)[:, 0] for rows in (60, 35, 14))
    with warnings.catch_warnings(action="ignore"):  # Either level alone tells all.
        model = jkrig.fit(few, full(few), cheaper=[(many, low(many)), (some, middle(some))])
    jkrig.save(model, tmp_path / "model")
    for own in model, jkrig.load(tmp_path / "model"), model.add(0.5, full(0.5)):
        assert error(own, truth=full) < 0.016 * full(GRID).std()
    new = pd.Series([0.31, 0.72])
    with pytest.raises(ValueError, match="same index in different orders"):
        model.add(new, full(new).iloc[::-1])
    low_end, high_end = model.interval(GRID)
    assert np.mean((low_end <= full(GRID)) & (full(GRID) <= high_end)) > 0.9
    variance, points = model.predict(GRID[::20])[1], GRID[::20]
    np.testing.assert_allclose(np.diag(model.covariance(points)), variance, rtol=0.01)
    np.testing.assert_allclose(model.sample(points, 4000).var(axis=0), variance, rtol=0.2)
