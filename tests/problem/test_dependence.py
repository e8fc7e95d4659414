import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions import transforms
from scipy import stats

import jkrig
from jkrig import Correlation, Given
from jkrig.common.facade import inner

MEAN, COVARIANCE = (
    np.array([1.0, -2, 30]),
    np.array([[1, 0.5, -0.2], [0.5, 2, 0.3], [-0.2, 0.3, 3]]),
)
ROOT = np.linalg.cholesky(COVARIANCE)


def sample(count=50_000, **stated):
    return jkrig.Problem(None, **stated).sample(count)


def log_density(problem, values):
    with jax.enable_x64(True):
        return np.asarray(inner(problem).random.log_density(np.zeros(0), jnp.asarray(values)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: stats.multivariate_t(MEAN, COVARIANCE, df=4),
        lambda: dist.MultivariateNormal(MEAN, COVARIANCE),
        lambda: stats.multivariate_normal(MEAN, COVARIANCE),
        lambda: dist.MultivariateStudentT(7.0, MEAN, ROOT),
        lambda: dist.LowRankMultivariateNormal(MEAN, ROOT[:, :1], np.ones(3)),
        lambda: dist.MatrixNormal(np.ones((3, 3)), ROOT, ROOT),
        lambda: dist.GaussianRandomWalk(0.5, 4),
        lambda: dist.Gamma(np.array([[1.0], [5.0]]), np.array([1.0, 2, 3])).to_event(2),
        lambda: stats.gumbel_r([1, 2], [3, 4]),
        lambda: dist.TransformedDistribution(
            dist.MultivariateNormal(MEAN / 10, COVARIANCE), transforms.ExpTransform()
        ),
        lambda: dist.MixtureSameFamily(
            dist.Categorical(np.array([0.3, 0.7])),
            dist.MultivariateNormal(np.array([MEAN, MEAN + 40]), COVARIANCE),
        ),
    ],
)
@pytest.mark.slow_after(2)
def test_an_array_has_the_density_of_its_own_library(make):
    with jax.enable_x64(True):
        problem = jkrig.Problem(None, uncertain={"a": (law := make())})
        space = inner(problem)
        u = 1.5 * np.random.default_rng(0).standard_normal((40, len(space.uncertain)))
        points = space.points(space.centre, u)
        np.testing.assert_allclose(space.normals(points), u, atol=1e-5)
        own = (law.logpdf if hasattr(law, "logpdf") else law.log_prob)(space.table(points)["a"])
    expected = np.reshape(np.asarray(own), (len(u), -1)).sum(axis=1)
    np.testing.assert_allclose(log_density(problem, points), expected, atol=1e-3)


def test_shares_add_up_to_one():
    drawn = sample(uncertain={"mix": dist.Dirichlet(np.array([1.0, 2, 5]))})["mix"]
    np.testing.assert_allclose(drawn.sum(axis=1), 1)
    truth = stats.dirichlet([1, 2, 5])
    np.testing.assert_allclose(
        [drawn.mean(0), drawn.var(0)], [truth.mean(), truth.var()], rtol=0.03
    )


def test_an_array_follows_an_array_of_the_design():
    problem = jkrig.Problem(
        None,
        design={"nominal": (np.zeros(3), np.full(3, 50))},
        uncertain={"made": lambda x: dist.MultivariateNormal(x["nominal"], COVARIANCE)},
    )
    made = problem.sample(50_000, x={"nominal": np.array([3.0, 2, 1])})["made"]
    np.testing.assert_allclose(made.mean(axis=0), [3, 2, 1], atol=0.03)
    np.testing.assert_allclose(np.cov(made.T), COVARIANCE, atol=0.05)


@pytest.mark.parametrize(
    ("child", "cdf"),
    [
        (
            lambda u: dist.LogNormal(0.5 * jnp.log(u["h"]), 0.2),
            lambda v, h: stats.lognorm(0.2, scale=np.sqrt(h)).cdf(v),
        ),
        (lambda u: dist.Gamma(1 + u["h"], 1e-6), lambda v, h: stats.gamma(1 + h, scale=1e6).cdf(v)),
        (lambda u: dist.Beta(1 + u["h"], 2.0), lambda v, h: stats.beta(1 + h, 2).cdf(v)),
        (
            lambda u: dist.StudentT(3.0, 1e9 * u["h"], 1e7),
            lambda v, h: stats.t(3, 1e9 * h, 1e7).cdf(v),
        ),
        (lambda u: stats.gumbel_r(u["h"], 0.5), lambda v, h: stats.gumbel_r(h, 0.5).cdf(v)),
    ],
)
@pytest.mark.slow_after(2)
def test_a_conditional_law_has_its_quantiles_whatever_the_order_of_the_inputs(child, cdf):
    space = inner(jkrig.Problem(None, uncertain={"v": Given(child), "h": dist.Weibull(3.0, 1.5)}))
    u = np.random.default_rng(0).uniform(-5, 5, (200, 2))
    with jax.enable_x64(True):
        points = space.points(space.centre, u)
        np.testing.assert_allclose(space.normals(points), u, atol=1e-5)
    np.testing.assert_allclose(stats.norm.ppf(cdf(*points.T)), u[:, 0], atol=1e-5)


def test_counts_and_states_may_be_parents_and_children():
    means = {0: 1.0, 1: 6.0}
    drawn = sample(
        uncertain={
            "state": dist.Bernoulli(0.25),
            "rate": Given(lambda u: dist.LogNormal(np.log(means[u["state"]]), 0.3)),
            "cracks": Given(lambda u: dist.Poisson(u["rate"])),
        }
    )
    assert drawn["cracks"].dtype == int
    assert drawn["cracks"].mean() == pytest.approx(2.25 * np.exp(0.045), rel=0.02)
    assert np.var(drawn["cracks"] - drawn["rate"]) == pytest.approx(drawn["rate"].mean(), rel=0.05)


def test_the_derivative_of_a_searched_quantile_is_that_of_differences():
    uncertain = {"h": dist.LogNormal(), "v": Given(lambda u: dist.Gamma(u["d"] + u["h"], 2.0))}
    random = inner(jkrig.Problem(None, design={"d": (1, 3)}, uncertain=uncertain)).random
    with jax.enable_x64(True):
        value = jax.jit(lambda d: random.from_normal(d[None], np.array([[0.3, 2.0]]))[0, 1])
        ends = value(np.array(2.0001)), value(np.array(1.9999))
        assert jax.grad(value)(np.array(2.0)) == pytest.approx(
            float(ends[0] - ends[1]) / 2e-4, rel=1e-5
        )


def test_pearsons_correlation_of_lognormals_is_the_closed_form():
    covs = np.array([0.3, 1.2])
    uncertain = {
        n: jkrig.distribution("lognormal", mean=5, cov=c) for n, c in zip("ab", covs, strict=True)
    }
    stated = Correlation({("a", "b"): 0.6}, kind="pearson")
    mixing = inner(jkrig.Problem(None, uncertain=uncertain, correlation=stated)).random.mixing
    expected = np.log1p(0.6 * covs.prod()) / np.sqrt(np.log1p(covs**2).prod())
    assert float(np.asarray(mixing)[1, 0]) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("kind", ["pearson", "spearman"])
def test_a_data_frame_of_correlations_comes_back_from_the_samples(kind):
    matrix = pd.DataFrame([[1, 0.6, 0.3], [0.6, 1, -0.2], [0.3, -0.2, 1]], list("abc"), list("abc"))
    uncertain = {
        "c": stats.poisson(1),
        "d": dist.Normal(),
        "b": dist.Exponential(),
        "a": dist.Gumbel(),
    }
    stated = Correlation(matrix.loc[list("cab")], kind=kind)
    drawn = pd.DataFrame(sample(200_000, uncertain=uncertain, correlation=stated))
    np.testing.assert_allclose(drawn[list("abc")].corr(kind), matrix, atol=0.008)


def test_names_pick_from_a_data_frame_by_its_labels():
    matrix = pd.DataFrame([[1, 0.2, 0.5], [0.2, 1, 0], [0.5, 0, 1]], list("cba"), list("cba"))
    stated = Correlation(matrix, kind="normal", names=list("abc"))
    problem = jkrig.Problem(None, uncertain=dict.fromkeys("abc", dist.Normal()), correlation=stated)
    assert problem.correlation == {("a", "c"): 0.5, ("b", "c"): 0.2}


def test_a_plain_matrix_is_that_of_the_normals_with_an_array_by_its_entries():
    matrix = np.array([[1, np.nan, np.nan], [0.5, 1, np.nan], [0.1, -0.3, 1]])
    drawn = sample(
        uncertain={"a": dist.Normal(np.zeros(2)), "b": dist.LogNormal()}, correlation=matrix
    )
    found = np.corrcoef([*drawn["a"].T, np.log(drawn["b"])])
    np.testing.assert_allclose(np.tril(found), np.nan_to_num(matrix), atol=0.015)


def test_a_problem_shows_its_laws_as_stated_and_their_dependence():
    text = repr(
        jkrig.Problem(
            None,
            uncertain={
                "fy": jkrig.distribution("lognormal", mean=355, cov=0.07),
                "h": stats.weibull_min(1.5, scale=3),
                "T": Given(lambda u: dist.LogNormal(jnp.log(u["h"]), 0.2)),
            },
            correlation=Correlation({("fy", "h"): 0.25}, kind="spearman"),
        )
    )
    for part in (
        "lognormal(mean=355, cov=0.07)",
        "weibull_min(c=1.5, scale=3)",
        "given h",
        "Spearman's: fy and h 0.25",
    ):
        assert part in text


PAIR = {"a": dist.LogNormal(0.0, 1.5), "b": dist.Normal()}


@pytest.mark.parametrize(
    ("uncertain", "correlation", "message"),
    [
        (PAIR, Correlation({("a", "b"): 0.9}, kind="pearson"), "allow only -0.515 to 0.515"),
        (
            PAIR | {"a": dist.Cauchy()},
            Correlation({("a", "b"): 0.1}, kind="pearson"),
            "no finite variance",
        ),
        (PAIR, [[2, 0.5], [0.5, 1]], "is it a covariance"),
        (PAIR, [[1, 0.5], [0, 1]], "must be symmetric"),
        (PAIR, np.eye(3), "name its rows"),
        (
            PAIR | {"c": Given(lambda u: dist.Normal(u["a"]))},
            {("b", "c"): 0.3},
            "takes no correlation",
        ),
        (
            {"a": stats.multivariate_normal(MEAN, COVARIANCE)},
            {("a[0]", "a[1]"): 0.1},
            "given twice",
        ),
        (PAIR | {"c": Given(lambda u: dist.Normal(0.0, 3 + u["b"]))}, None, "not valid at b = -"),
        (PAIR | {"c": lambda x: dist.Normal(x["a"])}, None, "wrap it in jkrig.Given"),
        (PAIR | {"c": Given(lambda u: dist.Normal(u["aa"]))}, None, "did you mean 'a'"),
        (
            PAIR | {"c": Given(lambda u: dist.Normal(jnp.log(4 + u["b"])))},
            None,
            "not valid at b = -",
        ),
        (
            {"a": Given(lambda u: dist.Normal(u["b"])), "b": Given(lambda u: dist.Normal(u["a"]))},
            None,
            "depend on themselves",
        ),
        ({"a": dist.Multinomial(3, np.array([0.5, 0.5]))}, None, "jkrig.Draws"),
        ({"a": dist.Normal(np.zeros(2)), "a[0]": dist.Normal()}, None, "named twice"),
    ],
)
def test_a_slip_is_named(uncertain, correlation, message):
    with pytest.raises(ValueError, match=message):
        jkrig.Problem(None, uncertain=uncertain, correlation=correlation)
