"""`fit` takes logarithms where they help, and every answer is in the user's units."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jkrig

X, QUERIES = jkrig.design(30, 3), np.random.default_rng(0).random((400, 3))


def steep(X):
    return np.exp(3 * X[:, 0] - 2 * X[:, 1]) / (0.2 + X[:, 2]) ** 3


@cache
def fitted(factor=1.0):
    return jkrig.fit(X, factor * steep(X))


@cache
def unsure():
    """Its errors are large enough for the mean and the median to differ."""
    y = np.exp(3 * np.sin(4 * X[:, 0]) * X[:, 1] + 2 * X[:, 2])
    model = jkrig.fit(X[:16], y[:16])
    assert model.logs["outputs"] == [0]
    return model


@pytest.mark.parametrize("factor", [1.0, -1.0, 1e100])
def test_a_logarithm_is_found_whatever_the_sign_and_the_unit(factor, float64):
    model, truth = fitted(factor), factor * steep(QUERIES)
    assert model.logs == {"inputs": [], "outputs": [0]}
    assert np.std((model.mean(QUERIES) - truth) / factor) < 0.002 * np.std(truth / factor)
    np.testing.assert_array_equal(model.y, factor * steep(X))
    np.testing.assert_allclose(model.leave_one_out()[0], model.y, rtol=0.05)
    low, high = model.interval(QUERIES)
    assert np.all(low * factor > 0) and np.mean((low <= truth) & (truth <= high)) > 0.9
    assert np.all(jkrig.conservative(model)(QUERIES) > model.mean(QUERIES))


def test_a_power_law_is_found_in_named_columns_and_can_be_refused():
    table = {"width": 1 + X[:, 0], "depth": 2 + 4 * X[:, 1]}
    stress = {"stress": 6 / (table["width"] * table["depth"] ** 2)}
    model = jkrig.fit(table, stress)
    assert model.logs == {"inputs": ["width", "depth"], "outputs": ["stress"]}
    assert model.mean({"width": 4.0, "depth": 10.0}) == pytest.approx(0.015, rel=1e-4)
    for start in None, model:
        plain = jkrig.fit(table, stress, logs=False, warm_start=start)
        assert plain.logs == {"inputs": [], "outputs": []}


def test_moments_intervals_and_samples_are_of_one_law(float64):
    model = unsure()
    mean, variance = model.predict(QUERIES)
    points = QUERIES[np.argsort(np.abs(variance / mean**2 - 0.1))[:3]]
    (mean, variance), draws = model.predict(points), model.sample(points, 400_000)
    assert np.all(mean > 1.02 * np.median(draws, axis=0))
    np.testing.assert_allclose(draws.mean(axis=0), mean, rtol=0.003)
    np.testing.assert_allclose(
        np.cov(draws.T), model.covariance(points), atol=0.02 * variance.max()
    )
    np.testing.assert_allclose(np.diag(model.covariance(points)), variance, rtol=1e-6)
    np.testing.assert_allclose(
        np.quantile(draws, [0.1, 0.9], 0), model.interval(points, 0.8), 0.005
    )


def test_far_from_the_data_nothing_overflows(float64):
    far = np.array([[30.0, -30.0, 30.0], [1e3, 1e3, 1e3]])
    assert np.isfinite([*unsure().predict(far), *unsure().interval(far)]).all()


def test_slopes_and_sobol_indices_are_those_of_the_output():
    point = np.full(3, 0.5)
    slopes = steep(point[None]) * [3, -2, -3 / 0.7]
    np.testing.assert_allclose(jax.jit(jax.grad(fitted().mean))(point), slopes, rtol=0.01)
    # The factors of a product have closed-form indices, from their squared variations.
    line = (np.arange(2000) + 0.5) / 2000
    factors = np.array([np.exp(3 * line), np.exp(-2 * line), (0.2 + line) ** -3.0])
    squares = factors.var(axis=1) / factors.mean(axis=1) ** 2
    problem = jkrig.Problem(None, uncertain=dict.fromkeys("abc", dist.Uniform(0, 1)))
    first = jkrig.sobol_indices(fitted(), problem).first
    np.testing.assert_allclose(
        list(first.values()), squares / (np.prod(1 + squares) - 1), atol=0.02
    )


def test_the_noise_of_a_logarithm_grows_with_the_response():
    rng = np.random.default_rng(0)
    x = rng.random(60)
    model = jkrig.fit(x, np.exp(5 * x + rng.normal(-0.02, 0.2, 60)))
    at = np.array([0.2, 0.8])
    np.testing.assert_allclose(model.mean(at), np.exp(5 * at), rtol=0.1)
    np.testing.assert_allclose(np.sqrt(model.noise_at(at)), 0.2 * np.exp(5 * at), rtol=0.3)


def test_added_rows_keep_the_logarithm_until_one_changes_the_sign():
    grown = fitted().add(QUERIES[:5], steep(QUERIES[:5]))
    np.testing.assert_array_equal(grown.y, np.append(steep(X), steep(QUERIES[:5])))
    np.testing.assert_allclose(grown.mean(QUERIES), steep(QUERIES), rtol=0.05)
    changed = unsure().add(QUERIES[0], -1.0)
    assert not changed.logs["outputs"]
    np.testing.assert_allclose(changed.mean(changed.X), changed.y, atol=1e-3)


@pytest.mark.slow
@pytest.mark.lengthy
def test_refits_and_ensembles_answer_in_the_same_units(tmp_path, float64):
    model, y = unsure(), unsure().y
    slope = jax.grad(lambda scale: jkrig.refit(model, model.X, scale * y).mean(QUERIES[0]))(1.0)
    assert float(slope) == pytest.approx(float(model.mean(QUERIES[0])), rel=1e-3)
    with pytest.raises(ValueError, match="not all of the old sign"):
        jkrig.refit(model, model.X, -y)
    jkrig.save(jkrig.bayesian(model, draws=4, warmup=20), tmp_path / "ensemble")
    ensemble = jkrig.load(tmp_path / "ensemble")
    np.testing.assert_allclose(ensemble.mean(model.X), y, rtol=1e-3)
    np.testing.assert_array_equal(ensemble.y, y)


@pytest.mark.slow
def test_the_model_of_a_study_is_of_the_response_saved_or_not(tmp_path):
    problem = jkrig.Problem(
        lambda p: {"y": np.exp(2 * p["a"] + np.sin(p["b"]))},
        uncertain=dict.fromkeys("ab", dist.Normal(0, 1)),
    )
    jkrig.save(jkrig.propagate(problem, progress=False).model, tmp_path / "model")
    model = jkrig.load(tmp_path / "model")
    assert model.logs["outputs"] == ["y"]
    assert model.mean({"a": 1.0, "b": 0.0}) == pytest.approx(np.exp(2), rel=0.01)


def test_an_input_that_nears_zero_may_be_asked_there_and_one_over_decades_gets_its_logarithm():
    X = np.random.default_rng(1).uniform(0.02, 1, (48, 2))
    assert jkrig.fit(X, np.sqrt(X[:, 0]) + X[:, 1]).mean([0, 0.5]) == pytest.approx(0.5, abs=0.15)
    decades = 10 ** (4 * X - 2)
    model = jkrig.fit(decades, decades[:, 0] / np.sqrt(decades[:, 1]))
    assert model.mean([0.02, 0.04]) == pytest.approx(0.1, rel=1e-4)
