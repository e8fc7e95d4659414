import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jkrig
from jkrig.common.facade import inner
from jkrig.sampling.marginals.reading import checked_marginal, marginal_of

pytestmark = pytest.mark.usefixtures("float64")

PAIRS = [
    (lambda: dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
    (lambda: dist.Exponential(2.0), stats.expon(scale=0.5)),
    (lambda: dist.Weibull(2.0, 3.0), stats.weibull_min(3, scale=2)),
    (lambda: dist.Gumbel(9.0, 2.0), stats.gumbel_r(9, 2)),
    (lambda: dist.Gamma(0.3, 1e-6), stats.gamma(0.3, scale=1e6)),
    (lambda: dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    (lambda: dist.StudentT(3.0, 2e11, 1e9), stats.t(3, 2e11, 1e9)),
    (
        lambda: dist.TruncatedNormal(1.0, 0.3, low=0.2, high=1.5),
        stats.truncnorm(-8 / 3, 5 / 3, 1, 0.3),
    ),
]


@pytest.mark.parametrize(("make", "peer"), PAIRS, ids=[peer.dist.name for _, peer in PAIRS])
@pytest.mark.slow_after(3)
def test_quantiles_agree_with_scipy_in_both_tails(make, peer):
    u = np.linspace(-8, 8, 33)
    marginal = checked_marginal("a", make())
    values, back = jax.jit(lambda m: (v := m.from_normal(u), m.to_normal(v)))(marginal)
    expected = np.where(u < 0, peer.ppf(stats.norm.cdf(u)), peer.isf(stats.norm.sf(u)))
    np.testing.assert_allclose(values, expected, rtol=1e-6)
    np.testing.assert_allclose(back[6:-6], u[6:-6], atol=1e-6)


@pytest.mark.slow
def test_a_tabulated_quantile_is_differentiable_in_its_parameters():
    slope = jax.jit(jax.grad(lambda shape: marginal_of(dist.Gamma(shape, 1.0)).from_normal(2.0)))(
        3.0
    )
    quantiles = stats.gamma([3.001, 2.999]).ppf(stats.norm.cdf(2))
    assert slope == pytest.approx(-np.diff(quantiles)[0] / 0.002, rel=1e-5)


def test_the_copula_and_the_score_function():
    problem = jkrig.Problem(
        None,
        design={"d": (0, 5)},
        uncertain={"a": lambda x: dist.Normal(x["d"], 0.5), "b": dist.LogNormal(0.0, 0.3)},
        correlation={("b", "a"): 0.6},
    )
    drawn = problem.sample(50_000, x={"d": 2.0})
    assert np.corrcoef(drawn["a"], np.log(drawn["b"]))[0, 1] == pytest.approx(0.6, abs=0.01)
    assert drawn["a"].mean() == pytest.approx(2, abs=0.01)
    covariance = np.array([[0.25, 0.09], [0.09, 0.09]])
    offset = np.array([0.4, np.log(1.3)])
    density = jax.value_and_grad(
        lambda x: inner(problem).random.log_density(x, np.array([[2.4, 1.3]]))[0]
    )
    value, score = jax.jit(density)(np.array([2.0]))
    assert value == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(offset) - np.log(1.3)
    )
    assert score[0] == pytest.approx(np.linalg.solve(covariance, offset)[0])


NORMAL = dist.Normal(0.0, 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"uncertain": {"a": dist.Delta(2.0)}}, "constant"),
        ({"uncertain": {"a": dist.Normal(np.zeros(0), 1.0)}}, "has no entries"),
        ({"uncertain": {"a": (0.0, 1.0)}}, "distribution of numpyro or scipy"),
        (
            {"uncertain": {"a": dist.ImproperUniform(dist.constraints.positive, (), ())}},
            "cannot be inverted",
        ),
        ({"design": {"a": (1, 0)}}, "lower < upper"),
        ({"design": {"a": (0, 1)}, "uncertain": {"a": NORMAL}}, "both"),
        ({"design": {"width": (0, 1)}, "inputs": ["widht"]}, "did you mean 'width'"),
        ({"design": {"d": (0, 1)}, "uncertain": {"a": lambda x: dist.Normal(x["e"])}}, "'e'"),
        (
            {
                "uncertain": dict.fromkeys("abc", NORMAL),
                "correlation": {("a", "b"): 0.9, ("a", "c"): 0.9, ("b", "c"): -0.9},
            },
            "positive definite",
        ),
    ],
)
def test_a_bad_problem_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jkrig.Problem(None, **options)
