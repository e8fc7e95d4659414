import numpy as np
import pytest
from scipy.stats import multivariate_normal, truncnorm

from jkrig.kriging.censoring import censored


@pytest.mark.parametrize("bound", [-1.0, 0.5, 4.0, 20.0])
def test_one_bound_gives_the_moments_of_a_truncated_normal(bound):
    found = censored(np.ones(1), np.full(1, 4.0), lambda _: np.full(1, 4.0), np.array([bound]), 5)
    variance = 1 / (1 / 4 + 1 / found.noise[0])
    mean = variance * (1 / 4 + found.values[0] / found.noise[0])
    truth = truncnorm((bound - 1) / 2, np.inf, 1, 2)
    assert (mean, variance) == pytest.approx((truth.mean(), truth.var()), rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_probability_of_correlated_bounds(seed):
    rng = np.random.default_rng(seed)
    at, bounds = rng.random(5), rng.normal(0, 0.7, 5)
    covariance = np.exp(-np.abs(at - at[:, None]) * 2)
    found = censored(np.zeros(5), np.ones(5), covariance.__getitem__, bounds, 5)
    truth = multivariate_normal(np.zeros(5), covariance, seed=0).logcdf(-bounds)
    assert found.log_probability == pytest.approx(truth, abs=0.15)
