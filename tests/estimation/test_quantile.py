"""The margin's quantile, the score function and importance densities, against closed forms."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS, differences, surrogate_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

import jkrig
from jkrig.common.facade import inner
from jkrig.estimation.importance import adapted_density
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.quantile import MarginQuantile, quantile
from jkrig.estimation.sample_average import SampleAverage
from jkrig.estimation.score_function import ScoreFunction
from jkrig.measures.margins import Margins, Structure
from jkrig.sampling.densities import Mixture

pytestmark = pytest.mark.usefixtures("float64")
STRUCTURES = [
    Structure("series", (0, 1, 2)),
    Structure("parallel", (0, 1, 2)),
    Structure("mean", (0, 1, 2)),
    Structure("series", (0, Structure("parallel", (1, 2)))),
]


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    st.integers(0, 2**32),
    st.sampled_from(STRUCTURES),
    st.floats(-9, -0.01),
    st.floats(-4, 2),
    st.floats(-6, 6),
)
def test_a_quantile_has_its_level_and_its_sign_tells_the_constraint(
    seed, structure, level, error, unit
):
    rng, level, unit = np.random.default_rng(seed), 10**level, 10**unit
    mean = unit * rng.normal(rng.normal(0, 3), 1, (200, 3))
    margins = Margins(mean, (unit * 10**error * rng.uniform(0.5, 1, mean.shape)) ** 2, structure)
    weights = rng.dirichlet(np.ones(200))
    value = quantile(margins, weights, level)
    below, above, at_zero = (
        weights @ margins.terms(s)[:, 0] for s in (value - 1e-6, value + 1e-6, 0)
    )
    assert above * (1 - 1e-9) <= level <= below * (1 + 1e-9)
    assert abs(value) < 1e-6 or (value <= 0) == (at_zero <= level)


def test_terms_are_those_of_independent_modes_in_both_tails():
    margins = Margins(np.array([[-20.0, 1.0, 25.0]]), np.ones((1, 3)), STRUCTURES[0])
    p, q = norm.cdf(margins.mean[0]), norm.sf(margins.mean[0])
    expected = [(1, q.prod()), (p.prod(), 1 - p.prod()), (p.mean(), q.mean()), (p[1], q[1])]
    for structure, terms, governing in zip(STRUCTURES, expected, (2, 0, 2, 1), strict=True):
        own = margins._replace(structure=structure)
        np.testing.assert_allclose(own.terms()[0], terms, rtol=1e-12)
        assert own.governing() == governing


def two_modes(p):
    return {"g": p["a"] - p["b"], "h": 50 * (2 * p["a"] - p["c"] - 1)}


@pytest.mark.parametrize("a", [-30.0, 1.6, 30.0], ids=["certain", "near", "impossible"])
def test_the_quantile_of_a_series_system_has_a_slope_where_the_probability_has_none(a):
    uncertain = {"b": dist.Normal(1.0, 0.2), "c": dist.Normal(1.0, 0.4)}
    problem = jkrig.Problem(two_modes, design={"a": (-30, 30)}, uncertain=uncertain)
    event, x, rng = (
        FAILS | jkrig.Probability("h", below=0.0),
        np.array([a]),
        np.random.default_rng(0),
    )
    integrand = Integrand.of(surrogate_of(problem, event), event)
    samples = adapted_density(integrand, x, None, rng, 1e-3).defensive().draw(16384, rng)
    own = replace(integrand, scale=np.array([0.2, 20.0]), bandwidth=np.array(0.03))
    estimate = MarginQuantile(own, samples, 1e-3).with_gradient(x)

    def exact(x):
        first, second = (1 - x[0]) / 0.2, (2 - 2 * x[0]) / 0.4
        return brentq(lambda t: 1 - norm.cdf(t - first) * norm.cdf(t - second) - 1e-3, -200, 200)

    assert estimate.value == pytest.approx(exact(x), abs=0.01) and 0 < estimate.error < 0.01
    assert estimate.gradient == pytest.approx(differences(exact, x, 1e-3), rel=0.01)


def test_the_score_function_moves_a_probability_with_its_density():
    problem = jkrig.Problem(
        None, design={"a": (0, 3)}, uncertain={"b": lambda x: dist.Normal(x["a"], 0.5)}
    )
    samples = Mixture.normal(1, 1.5).draw(2**14, np.random.default_rng(0))
    estimator = ScoreFunction(inner(problem), np.array([1.0]), samples, lambda X: X[:, 1] < 0)
    estimate = estimator.with_gradient(np.array([1.2]))
    assert (estimate.value, *estimate.gradient) == pytest.approx(
        (norm.cdf(-2.4), -2 * norm.pdf(2.4)), rel=0.005
    )


@pytest.mark.parametrize("index", [-4.0, 2.0, 6.0])
def test_an_importance_density_reaches_a_far_tail_in_many_dimensions(index):
    uncertain = {f"u{i}": dist.Normal() for i in range(16)}
    problem = jkrig.Problem(lambda p: {"g": index - sum(p.values()) / 4}, uncertain=uncertain)
    integrand, x, rng = (
        Integrand.of(surrogate_of(problem, FAILS, 40), FAILS),
        np.empty(0),
        np.random.default_rng(0),
    )
    estimate = SampleAverage(
        integrand, adapted_density(integrand, x, None, rng).defensive().draw(8192, rng)
    )(x)
    assert estimate.averages.min() == pytest.approx(norm.sf(abs(index)), rel=0.1)
