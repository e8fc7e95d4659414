import jax
import numpy as np
import pytest
from helpers import differences, sample
from scipy.stats import norm

import jkrig
from jkrig.common.facade import inner
from jkrig.kriging.fitting.dynamic import highest_degree

pytestmark = pytest.mark.usefixtures("float64")
X, y = sample(10)
QUERIES = np.vstack([sample(4, seed=1)[0], X[:2]])
KERNEL = jkrig.kernels.Matern52([0.4, 0.6])


def criterion(X, y):
    return 4 - 2 * jkrig.log_likelihood(KERNEL, X, y, trend="linear") + 12 / (len(y) - 3)


@pytest.mark.slow
def test_closed_forms_equal_real_refits():
    model = jkrig.condition(KERNEL, X, y, trend="linear")
    rests = [(np.delete(X, row, 0), np.delete(y, row)) for row in range(10)]
    importance = np.abs(1 - np.array([criterion(*rest) for rest in rests]) / criterion(X, y))
    assert jkrig.aicc(model) == pytest.approx(float(criterion(X, y)), rel=1e-8)
    np.testing.assert_allclose(jkrig.sample_importance(model), importance, rtol=1e-6)

    refits = [jkrig.condition(KERNEL, *rest, trend="linear") for rest in rests]
    weights = 1 / np.maximum(importance, 0.1 * importance.mean())
    weighted = np.average([refit.predict(QUERIES)[1] for refit in refits], axis=0, weights=weights)
    errors = [y[row] - refit.mean(X[row]) for row, refit in enumerate(refits)]
    mean, variance = model.predict(QUERIES)
    expected = {
        ("weighted", "above"): norm.ppf(0.9) * np.sqrt(weighted),
        ("bound", "below"): -norm.ppf(0.9) * np.sqrt(variance),
        ("margin", "above"): np.quantile(errors, 0.9),
        ("margin", "below"): np.quantile(errors, 0.1),
    }
    for (method, side), margin in expected.items():
        surrogate = jkrig.conservative(model, method=method, side=side)
        np.testing.assert_allclose(surrogate(QUERIES), mean + margin, atol=1e-6)
        np.testing.assert_allclose(
            jax.grad(surrogate)(QUERIES[0]), differences(surrogate, QUERIES[0]), rtol=1e-5
        )


def test_dynamic_kriging_finds_a_sparse_polynomial_and_does_not_overfit():
    points = sample(24)[0]
    centred = points - points.mean(axis=0)
    model = jkrig.fit(
        points, centred[:, 0] ** 3 - 2 * centred.prod(axis=1), kernel="gaussian", trend="dynamic"
    )
    assert inner(model).trend.terms() == [(), (0, 1), (0, 0, 0)]
    noise = np.random.default_rng(0).standard_normal(24)
    assert (
        len(inner(jkrig.fit(points, noise, kernel="gaussian", trend="dynamic")).trend.terms()) < 12
    )
    assert [highest_degree(rows, 2) for rows in (3, 4, 10, 11)] == [0, 1, 2, 3]


def test_the_weighted_variance_widens_in_the_papers_gap():
    """Zhao's Fig. 5, whose constant margin is 1.454."""
    X = np.append(np.linspace(0, 0.55, 5), 1)
    y = -((6 * X - 2) ** 2) * np.sin(12 * X - 4)
    model, grid = jkrig.fit(X, y, kernel="gaussian", trend="dynamic"), np.linspace(0, 1, 101)
    constant = jkrig.conservative(model, method="margin")(grid) - model.mean(grid)
    weighted = jkrig.conservative(model)(grid) - model.mean(grid)
    assert constant[0] == pytest.approx(1.454, rel=0.1)
    assert weighted[:56].mean() < constant[0] and weighted[76] > 3 * constant[0]
