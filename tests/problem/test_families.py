import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr, ndtri

import jkrig
from jkrig.common.facade import inner

TESTS = np.array([31.2, 28.4, 35.9, 30.1, 26.7, 33.3, 29.8, 38.2, 27.5, 32.0, 30.9, 34.4])


def quantiles(law, levels):
    with jax.enable_x64(True):
        return inner(jkrig.Problem(None, uncertain={"a": law})).quantiles(ndtri(levels))[:, 0]


@pytest.mark.parametrize("family", ["normal", "lognormal", "gumbel", "gamma", "weibull", "uniform"])
@pytest.mark.parametrize(("mean", "cov"), [(2.1e11 + 1, 1e-3), (3e-7, 0.9)])
def test_a_family_has_its_mean_and_its_deviation(family, mean, cov):
    scores, weights = np.polynomial.hermite_e.hermegauss(61)
    kept = np.abs(scores) < 8
    values = quantiles(jkrig.distribution(family, mean=mean, cov=cov), ndtr(scores[kept]))
    weights = weights[kept] / weights.sum()
    assert weights @ values == pytest.approx(mean, abs=1e-5 * mean * cov)
    assert np.sqrt(weights @ (values - mean) ** 2) == pytest.approx(mean * cov, rel=1e-4)


@pytest.mark.parametrize("count", [3, 5, 12])
def test_the_quantile_of_lognormal_tests_is_students(count):
    logs, levels = np.log(TESTS[:count]), np.array([1e-3, 0.05, 0.5, 0.99])
    factors = stats.t(count - 1).ppf(levels) * np.sqrt(1 + 1 / count)
    found = quantiles(jkrig.distribution("lognormal", data=TESTS[:count]), levels)
    np.testing.assert_allclose(np.log(found), logs.mean() + factors * logs.std(ddof=1), atol=1e-5)


def test_a_known_scatter_leaves_only_the_mean_unsure():
    found = quantiles(jkrig.distribution("normal", data=TESTS[:3], deviation=2), np.array([0.05]))
    assert found[0] == pytest.approx(TESTS[:3].mean() - 1.6448536 * 2 * np.sqrt(4 / 3))


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("exponential", stats.expon(scale=5)),
        ("gumbel", stats.gumbel_r(30, 4)),
        ("weibull", stats.weibull_min(3, scale=30)),
        ("gamma", stats.gamma(6, scale=5)),
        ("uniform", stats.uniform(20, 5)),
    ],
)
@pytest.mark.slow_after(1)
def test_the_next_test_falls_below_a_quantile_as_often_as_it_says(family, truth):
    """With five tests, a law with the fitted parameters would be passed far more often."""
    rng, shares = np.random.default_rng(0), []
    values = truth.ppf((np.arange(400) + 0.5) / 400)
    grid = values[0] + np.ptp(values) * np.sinh(np.linspace(-12, 12, 1501)) / 2
    grid = grid if truth.support()[0] else np.geomspace(1e-9, 1e6, 1501)
    with jax.enable_x64(True), dist.distribution.validation_enabled(False):
        density = jax.jit(lambda law: jnp.nan_to_num(jnp.exp(law.log_prob(jnp.asarray(grid)))))
        for own in truth.rvs((400, 5), random_state=rng):
            masses = cumulative_trapezoid(
                density(jkrig.distribution(family, data=own)), grid, initial=0
            )
            low, high = np.interp([0.05, 0.95], masses, grid)
            shares.append([truth.cdf(low), truth.sf(high)])
    assert np.all(np.abs(np.mean(shares, axis=0) - 0.05) < 3 * np.std(shares, axis=0) / 20)


def test_parameters_follow_the_design_in_either_spelling():
    uncertain = {
        "a": jkrig.distribution("weibull", mean=lambda x: x["d"], cov=0.2),
        "b": lambda x: jkrig.distribution("gumbel", mean=2 * x["d"], deviation=0.1),
    }
    drawn = jkrig.Problem(None, design={"d": (1, 5)}, uncertain=uncertain).sample(
        40_000, x={"d": 4}
    )
    found = [own(drawn[name]) for name in "ab" for own in (np.mean, np.std)]
    np.testing.assert_allclose(found, [4, 0.8, 8, 0.1], rtol=0.02)


@pytest.mark.parametrize(
    ("family", "given", "message"),
    [
        ("lognormol", {"mean": 1, "cov": 0.1}, "did you mean 'lognormal'"),
        ("normal", {"mean": 1}, "needs 'deviation' or 'cov'"),
        ("normal", {"mean": 1, "std": 1}, "unknown parameter 'std'"),
        ("normal", {"mean": 1, "cov": 1, "deviation": 1}, "not both"),
        ("normal", {"mean": 0, "cov": 0.1}, "mean of 0"),
        ("lognormal", {"mean": -1, "cov": 0.1}, "mean must be positive"),
        ("gumbel", {"mean": 1, "deviation": -0.1}, "deviation must be positive"),
        ("uniform", {"low": 2, "high": 1}, "low < high"),
        ("normal", {"data": [1.0, 2.0]}, "at least 3"),
        ("normal", {"data": [1.0, np.nan, 2.0]}, "must be finite"),
        ("normal", {"data": [1.0] * 4}, "all the same"),
        ("normal", {"data": TESTS, "mean": 3}, "unknown parameter 'mean'"),
        ("lognormal", {"data": [1.0, 0.0, 2.0]}, "must be positive"),
        ("truncated_normal", {"data": TESTS}, "one of the families"),
        ("multivariate_normal", {"mean": [0, 0], "covariance": [[1, 2], [2, 1]]}, "definite"),
    ],
)
def test_a_slip_is_named(family, given, message):
    with pytest.raises(ValueError, match=message):
        jkrig.distribution(family, **given)
