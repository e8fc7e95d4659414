"""`estimator` gives any measure on a user's model, against closed forms."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import differences, sized
from scipy import stats

import jkrig

PROBLEM = jkrig.Problem(None, design={"a": (0.0, 5.0)}, uncertain={"b": dist.Normal()})
X = jkrig.design(40, 2) * [5, 12] - [0, 6]
FAILS = jkrig.Probability("g", below=0)


@cache
def plane():
    return jkrig.fit(X, X[:, 0] - X[:, 1])


@cache
def named():
    outputs = {"z": np.exp(0.3 * X[:, 1] - 0.1 * X[:, 0]), "g": X[:, 0] - X[:, 1]}
    return jkrig.fit({"b": X[:, 1], "a": X[:, 0]}, outputs)


class Variance(jkrig.Measure):
    def reduce(self, values, weights):
        return weights @ (values - weights @ values) ** 2


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("measure", "exact"),
    [
        (FAILS, stats.norm.sf(4)),
        (jkrig.Fragility({"z": 1.0}, dispersion=0.4), stats.norm.sf(0.8)),
        ("z", np.exp(0.045 - 0.4)),
        (jkrig.Quantile("g", 0.01), 4 - 2.3263),
        (jkrig.MeanPlusDeviations("g", k=2), 6.0),
        (Variance(lambda r: 2 * r["g"] + r["b"]), 1.0),
        (1e4 * FAILS + jkrig.Expected("g") + (lambda x: x["a"] ** 2), 20.3167),
        (FAILS | jkrig.Probability("z", above=1.0), stats.norm.sf(4 / 3)),
    ],
)
def test_each_measure_has_its_closed_form(measure, exact):
    H = jkrig.estimator(named(), PROBLEM, measure)
    assert H({"a": 4.0}) == pytest.approx(exact, rel=0.02)
    assert 0 < H.error({"a": 4.0}) < 0.05 * exact


def test_the_error_of_an_exact_model_is_that_of_its_samples():
    # Its covariances are rounding errors of either sign, which must not cancel the samples' error.
    H = jkrig.estimator(plane(), PROBLEM, "y", samples=256)
    errors = [H.error([a]) for a in np.linspace(0, 5, 11)]
    np.testing.assert_allclose(errors, 256**-0.5, rtol=0.5)


@pytest.mark.usefixtures("float64")
def test_derivatives_reach_the_design_the_threshold_the_distribution_and_the_data():
    H, kernel = jkrig.estimator(plane(), PROBLEM, FAILS), jkrig.kernels.Matern52(50.0)

    def risk(v):
        model = jkrig.condition(kernel, X, X[:, 0] - X[:, 1] + v[3], trend="linear")
        event = jkrig.Probability("g", below=v[1])
        return H({"a": v[0]}, measure=event, uncertain={"b": dist.Normal(v[2])}, model=model)

    slopes = jax.jit(jax.grad(risk))(np.array([2.0, 0, 0, 0]))
    np.testing.assert_allclose(slopes, stats.norm.pdf(2) * np.array([-1, 1, 1, -1]), rtol=0.02)


@pytest.mark.slow
def test_a_traced_model_serves_too():
    def risk(shift):
        model = jkrig.condition(jkrig.kernels.Matern52(5.0), X, X @ [1, -1] + shift, trend="linear")
        return jkrig.estimator(model, PROBLEM, FAILS)([2.0])

    found = jax.jit(jax.value_and_grad(risk))(0.5)
    np.testing.assert_allclose(found, [stats.norm.sf(2.5), -stats.norm.pdf(2.5)], rtol=0.03)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_error_is_the_scatter_of_the_measure_over_draws_of_the_posterior():
    rows = X[:8]
    model = jkrig.fit(rows, np.sin(rows[:, 0] + rows[:, 1]), kernel="matern52")
    H, b = jkrig.estimator(model, PROBLEM, "y"), stats.norm.ppf((np.arange(200) + 0.5) / 200)
    covariance = model.covariance(np.column_stack([0 * b + 2, b]))
    assert H.error([2.0]) == pytest.approx(np.sqrt(np.mean(covariance)).item(), rel=0.05)
    np.testing.assert_allclose(jax.grad(H)(jnp.ones(1)), differences(H, [1.0]), rtol=1e-4)


@pytest.mark.slow
def test_a_studys_model_gives_the_studys_function_and_its_error():
    result = sized()
    H, own = result.function(1), jkrig.estimator(result.model, result._inner.task.problem, FAILS)
    assert own(result.x) == pytest.approx(H(result.x), rel=0.01)
    assert H.error(result.x) == pytest.approx(result.constraint_errors[0], rel=0.7)
    assert H(result.x, log=True) == pytest.approx(np.log(H(result.x)))


@pytest.mark.parametrize(
    ("model", "measure", "message"),
    [
        (named, "gg", "response 'gg'"),
        (lambda: jkrig.condition(jkrig.kernels.Gaussian(1.0), X, X), "g", "as `responses`"),
        (lambda: jkrig.condition(jkrig.kernels.Gaussian(0.1), *X.T), "g", "has 1 inputs"),
    ],
)
def test_columns_that_do_not_match_are_refused(model, measure, message):
    with pytest.raises(ValueError, match=message):
        jkrig.estimator(model(), PROBLEM, measure)
