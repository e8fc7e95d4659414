"""Very many outputs, through their principal components."""

import warnings
from functools import cache

import jax
import numpy as np
import pytest
from helpers import ROOT, differences
from scipy.stats import norm

import jkrig
from jkrig.kriging.reduced.basis import Components

TIMES = np.linspace(0, 3, 300)


def curves(X):
    a, b = np.transpose(X)[..., None]
    return np.exp(-a * TIMES) * np.sin((2 + 2 * b) * TIMES)


X, QUERIES = np.split(np.random.default_rng(0).random((240, 2)), [40])


@cache
def model(**options):
    with warnings.catch_warnings():
        warnings.simplefilter(
            "error"
        )  # Neither the constant first entry nor a weak component warns.
        return jkrig.fit(X, curves(X), **options)


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e150])
def test_components_are_those_of_an_svd(shape, unit):
    rows = np.random.default_rng(0).standard_normal(shape) * 0.7 ** np.arange(shape[1])
    expected = np.linalg.svd(rows - rows.mean(axis=0))[2][:5]
    basis = Components.of(unit * rows).basis(5)
    np.testing.assert_allclose(np.abs(basis.vectors @ expected.T), np.eye(5), atol=1e-9)
    whole = Components.of(unit * rows).basis(12)
    np.testing.assert_allclose(
        whole.expanded(whole.coefficients(unit * rows)) / unit, rows, atol=1e-9
    )


def test_the_truncation_is_that_of_new_rows():
    # With nearly as many components as rows, the rows' own residuals would be a tenth of it.
    rows, new = np.split(np.random.default_rng(0).standard_normal((1020, 200)), [20])
    basis = Components.of(rows).basis(17)
    left = new - basis.expanded(basis.coefficients(new))
    assert basis.truncation.mean() == pytest.approx(np.mean(left**2), rel=0.05)


def test_a_curve_is_predicted_within_its_band():
    mean, variance = map(np.asarray, model().predict(QUERIES))
    errors = mean - curves(QUERIES)
    assert isinstance(model(), jkrig.Model) and 6 < len(model().basis) < 30
    assert np.sqrt(np.mean(errors**2)) < 0.005 * curves(QUERIES).std()
    assert np.mean(np.abs(errors) <= 1.96 * np.sqrt(variance) + 1e-12) > 0.9
    np.testing.assert_array_equal(model().y, curves(X))
    assert "components" in repr(model()) and len(model().plot().axes) == 1


@pytest.mark.slow
def test_what_two_components_leave_out_is_in_the_variance():
    mean, variance = map(np.asarray, model(components=2).predict(QUERIES))
    squares = np.mean((mean - curves(QUERIES)) ** 2)
    assert squares > 1e-3 and variance.mean() == pytest.approx(squares, rel=0.3)
    covariance = model(components=2).covariance(QUERIES[:3])
    np.testing.assert_allclose(
        np.einsum("qqm->qm", covariance), variance[:3], rtol=1e-4, atol=1e-12
    )
    draws = np.asarray(model(components=2).sample(QUERIES[:3], 2000))
    assert draws.var(axis=0).mean() == pytest.approx(variance[:3].mean(), rel=0.02)


@pytest.mark.slow
def test_named_outputs_keep_their_own_units():
    def table(X):
        own = {f"big {i}": 1e9 * (i + 1) * X[:, 0] for i in range(5)}
        return own | {"small": 1e-9 * np.sin(3 * X[:, 1])}

    mean = jkrig.fit(X, table(X), components=2).mean(QUERIES)
    np.testing.assert_allclose(1e9 * mean[:, -1], np.sin(3 * QUERIES[:, 1]), atol=0.01)


@pytest.mark.slow
@pytest.mark.lengthy
def test_it_serves_wherever_a_model_does(float64):
    own, point = model(components=4, kernel="matern52"), QUERIES[0]
    np.testing.assert_allclose(
        jax.jacobian(own.mean)(point), differences(own.mean, point), atol=1e-5
    )
    grown = own.add(np.vstack([X[:1], point]), curves(np.vstack([X[:1], point])))
    assert grown.y.shape == grown.leave_one_out()[0].shape == (41, 300)
    # The new curve is matched within the basis, which is orthogonal.
    np.testing.assert_allclose(own.basis @ (grown.mean(point) - curves(point)), 0, atol=1e-4)

    mean, variance = own.predict(QUERIES[:3])
    bound = jkrig.conservative(own, method="bound")(QUERIES[:3])
    np.testing.assert_allclose(bound, mean + norm.ppf(0.9) * np.sqrt(variance), atol=1e-9)
    margin = np.quantile(own.y - own.leave_one_out()[0], 0.9, axis=0).clip(0)
    np.testing.assert_allclose(
        jkrig.conservative(own, method="margin")(QUERIES[:3]), mean + margin, atol=1e-9
    )

    slope = jax.grad(lambda s: jkrig.refit(own, X, curves(X) + s * own.basis[0]).mean(point)[50])(
        0.0
    )
    assert slope == pytest.approx(own.basis[0, 50], rel=1e-4)
    again = jkrig.fit(X, curves(X), kernel="matern52", warm_start=own)
    np.testing.assert_allclose(again.mean(QUERIES[:3]), mean, atol=1e-3)


def test_a_file_holds_it_bit_for_bit(tmp_path):
    jkrig.save(model(), tmp_path / "curves.npz")
    loaded = jkrig.load(tmp_path / "curves.npz")
    np.testing.assert_array_equal(loaded.predict(QUERIES), model().predict(QUERIES))
    np.testing.assert_array_equal(loaded.y, model().y)


def test_version_5_opens():
    stored = jkrig.load(ROOT / "tests" / "stored" / "model-5.npz")
    np.testing.assert_allclose(stored.mean([0.5]), np.sin(0.5) * np.arange(6) + 0.25, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "must be 'auto', None or a count"),
        ({"components": True}, "must be 'auto', None or a count"),
        ({"components": 3, "noise": 0.1}, "does not go with known noise"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jkrig.fit(X, curves(X), **options)


def test_constant_curves_are_predicted():
    mean, variance = jkrig.fit(X, np.tile(TIMES, (40, 1))).predict(QUERIES[0])
    np.testing.assert_allclose(mean, TIMES, rtol=1e-6)
    assert not np.any(variance)
