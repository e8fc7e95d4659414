"""Any distribution's quantiles, against SciPy's own."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri
from scipy.stats._distr_params import distcont, distdiscrete

import jkrig
from jkrig.common.facade import inner
from jkrig.sampling.marginals.reading import checked_marginal

pytestmark = pytest.mark.usefixtures("float64")
SCORES = np.append(ndtri([1e-9, 1e-6, 1e-3, 0.1, 0.37]), -ndtri([0.45, 0.02, 1e-4, 1e-7, 1e-9]))
# SciPy finds each of their probabilities by a quadrature, and knows it to about 1e-9 at best.
BY_QUADRATURE = {"levy_stable", "studentized_range", "gausshyper", "geninvgauss", "norminvgauss"}
_quantiles = jax.jit(lambda marginal, scores: marginal.from_normal(scores))


def quantiles(given, scores=SCORES):
    return np.asarray(_quantiles(checked_marginal("a", given), scores))


def scipys(frozen, scores=SCORES):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.where(scores < 0, frozen.ppf(ndtr(scores)), frozen.isf(ndtr(-scores)))


def assert_like(ours, frozen, scores=SCORES):
    """Within 1e-5 in the score, or else in the value, where floats are too coarse for that."""
    reached = np.where(scores < 0, ndtri(frozen.cdf(ours)), -ndtri(frozen.sf(ours)))
    off = ~(np.abs(reached - scores) < 1e-5)
    if off.any():
        width = np.ptp(frozen.ppf([0.25, 0.75]))
        np.testing.assert_allclose(ours[off], scipys(frozen, scores[off]), 1e-7, 1e-7 * width)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        pytest.param(
            *own, marks=[pytest.mark.slow] * (i % 8 > 0 or own[0] in BY_QUADRATURE), id=own[0]
        )
        for i, own in enumerate(distcont)
    ],
)
@pytest.mark.lengthy_after(26)
def test_each_of_scipys_families_at_any_scale(name, shapes):
    rng = np.random.default_rng(list(name.encode()))
    scores = SCORES[np.abs(SCORES) < 3.2] if name in BY_QUADRATURE else SCORES
    for scale in (1e-9, 10 ** rng.uniform(-9, 12), 1e12):
        frozen = getattr(stats, name)(*shapes, loc=scale * rng.choice([0, 3.0]), scale=scale)
        assert_like(quantiles(frozen, scores), frozen, scores)


@pytest.mark.parametrize(
    ("name", "shapes"), [own for own in distdiscrete if own[0] != "zipf"], ids=str
)
def test_each_of_scipys_discrete_families(name, shapes):
    frozen = (getattr(stats, name) if isinstance(name, str) else name)(*shapes)
    scores = SCORES[np.abs(SCORES) < 4]
    np.testing.assert_array_equal(quantiles(frozen, scores), frozen.ppf(ndtr(scores)))


def shifted(base, loc, scale):
    return dist.TransformedDistribution(base, dist.transforms.AffineTransform(loc, scale))


def pairs(s):
    """numpyro's and SciPy's, with the scale s."""
    k = 0.03**-2
    yield dist.Gamma(k, k / s), stats.gamma(k, scale=s / k)
    yield dist.Gamma(0.05, 1 / s), stats.gamma(0.05, scale=s)
    yield (
        dist.TruncatedNormal(s, 0.03 * s, low=0.0),
        stats.truncnorm(-1 / 0.03, np.inf, s, 0.03 * s),
    )
    yield dist.TruncatedNormal(0.0, s, low=6 * s, high=np.inf), stats.truncnorm(6, np.inf, 0, s)
    yield dist.TruncatedNormal(0.0, s, low=-s, high=2 * s), stats.truncnorm(-1, 2, 0, s)
    yield dist.TruncatedNormal(0.0, s, high=-s), stats.truncnorm(-np.inf, -1, 0, s)
    yield shifted(dist.Weibull(50.0, 2.0), 200 * s, s), stats.weibull_min(2, 200 * s, 50 * s)
    yield shifted(dist.Beta(2.0, 5.0), s, 3 * s), stats.beta(2, 5, s, 3 * s)
    yield shifted(dist.Beta(2.0, 0.2), 0.0, s), stats.beta(2, 0.2, 0, s)
    yield shifted(dist.Beta(0.3, 1e4), 0.0, s), stats.beta(0.3, 1e4, 0, s)
    yield shifted(dist.Gamma(3.0, 1.0), -s, s), stats.gamma(3, -s, s)
    yield shifted(dist.Exponential(1.0), s, -s), stats.weibull_max(1, s, s)
    yield dist.StudentT(3.0, 100 * s, s), stats.t(3, 100 * s, s)
    yield dist.Logistic(-1e4 * s, s), stats.logistic(-1e4 * s, s)
    yield dist.Laplace(s, s), stats.laplace(s, s)
    yield dist.Cauchy(s, s), stats.cauchy(s, s)
    yield dist.HalfNormal(s), stats.halfnorm(0, s)
    yield dist.Pareto(s, 2.5), stats.pareto(2.5, 0, s)
    yield dist.InverseGamma(4.0, s), stats.invgamma(4, 0, s)
    yield dist.LogUniform(s, 1e3 * s), stats.loguniform(s, 1e3 * s)
    yield dist.FoldedDistribution(dist.Normal(s, s)), stats.foldnorm(1, 0, s)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-9, 1.0, 210e9, 1e12])
def test_numpyros_distributions_at_any_scale(scale):
    for ours, frozen in pairs(scale):
        assert_like(quantiles(ours), frozen)


@pytest.mark.slow
def test_scipys_newer_objects_and_histograms():
    weibull = stats.make_distribution(stats.weibull_min)(c=2.0)
    counts = np.array([1, 0, 5, 2]), np.array([0.0, 1, 2, 4, 9])
    for given, frozen in [
        (stats.Normal(mu=210e9, sigma=6e9), stats.norm(210e9, 6e9)),
        (stats.Uniform(a=1e-9, b=3e-9), stats.uniform(1e-9, 2e-9)),
        (50 * weibull + 200, stats.weibull_min(2, 200, 50)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
        (stats.truncate(stats.Normal(), lb=1.0), stats.truncnorm(1, np.inf)),
        (stats.rv_histogram(counts, density=False), stats.rv_histogram(counts, density=False)),
    ]:
        assert_like(quantiles(given), frozen)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda w: dist.MixtureSameFamily(
            dist.Categorical(w), dist.Normal(jnp.array([0, 1e3]), 1.0)
        ),
        lambda w: dist.MixtureGeneral(dist.Categorical(w), [dist.Normal(), dist.Normal(1e3, 1.0)]),
        lambda w: stats.Mixture([stats.Normal(), stats.Normal(mu=1e3, sigma=1)], weights=w),
    ],
)
def test_a_mixture_keeps_a_far_and_light_component(make):
    weight, tails = 5e-5, np.array([0.3, 1e-3, 6e-5, 2.5e-5, 1e-6, 1e-9])
    near, far = -ndtri((tails[:3] - weight) / (1 - weight)), 1e3 - ndtri(tails[3:] / weight)
    ours = quantiles(make(np.array([1 - weight, weight])), -ndtri(tails))
    np.testing.assert_allclose(ours, np.append(near, far), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "frozen"),
    [
        (
            lambda x: dist.TruncatedNormal(x["d"], 0.01 * x["d"], low=0.0),
            lambda d: stats.truncnorm(-100, np.inf, d, 0.01 * d),
        ),
        (lambda x: dist.Gamma(1e4, 1e4 / x["d"]), lambda d: stats.gamma(1e4, scale=d / 1e4)),
        (
            lambda x: stats.genextreme(-0.1, x["d"], x["d"] / 9),
            lambda d: stats.genextreme(-0.1, d, d / 9),
        ),
    ],
)
def test_a_distribution_that_follows_the_design_is_right_at_every_design(make, frozen):
    space = inner(jkrig.Problem(None, design={"d": (5, 10)}, uncertain={"a": make}))
    for d in np.linspace(5, 10, 41):
        assert_like(space.points(np.array([d]), SCORES[:, None])[:, 1], frozen(d))
    slope = jax.jit(jax.grad(lambda x: space.random.from_normal(x, jnp.array([[2.0]]))[0, 0]))
    assert slope(jnp.array([7.0]))[0] == pytest.approx(frozen(1.0).ppf(ndtr(2.0)), rel=1e-5)


def test_a_distribution_may_look_up_a_label_or_a_size():
    strength, scatter = (
        {"mild": stats.norm(235, 10), "alloy": dist.LogNormal(6.0, 0.1)},
        {1: 1, 2.5: 3},
    )
    problem = jkrig.Problem(
        None,
        design={"grade": jkrig.Choice(strength), "size": jkrig.Choice(scatter), "t": (1, 2)},
        uncertain={
            "yield": lambda x: strength[x["grade"]],
            "gap": lambda x: dist.Normal(x["t"], scatter[x["size"]]),
        },
    )
    points = inner(problem).points(np.array([[0, 1, 1.5], [1, 2.5, 2]]), np.ones((2, 2)))
    np.testing.assert_allclose(points[:, 3:], [[245, 2.5], [np.exp(6.1), 5]])
    np.testing.assert_allclose(inner(problem).normals(points), 1)


@pytest.mark.parametrize(
    ("given", "values", "masses"),
    [
        (dist.Bernoulli(0.2), [0, 1], [0.8, 0.2]),
        (dist.Categorical(np.array([0.5, 0.2, 0.3])), [0, 1, 2], [0.5, 0.2, 0.3]),
        (dist.Poisson(3.0), range(5), stats.poisson(3).pmf(range(5))),
        (dist.DiscreteUniform(-2, 1), range(-2, 2), [0.25] * 4),
        (stats.rv_discrete(values=([0.5, 2.25], [0.3, 0.7])), [0.5, 2.25], [0.3, 0.7]),
    ],
)
def test_discrete_inputs_have_their_own_values_and_types(given, values, masses):
    drawn = jkrig.Problem(None, uncertain={"k": given}).sample(40_000)["k"]
    assert drawn.dtype == np.array(values).dtype
    np.testing.assert_allclose([np.mean(drawn == value) for value in values], masses, atol=0.01)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.norm, "call norm with its parameters"),
        (stats.norm(0, -1), "scale -1"),
        (stats.gamma(-2), "invalid parameters"),
        (stats.Normal(mu=[0, 1]), "arrays as parameters"),
        (stats.dirichlet([1, 1]), "a sample of it as jkrig.Draws"),
        (stats.zipf(1.5), "more than 1,048,576 values"),
        (stats.bernoulli(1.0), "no spread"),
        (lambda x: dist.Poisson(x["d"]), "discrete, and so cannot depend"),
        (lambda x: stats.gamma(x["d"]), "only loc and scale"),
        (lambda x: dist.Normal({"a": 1.0}[x["k"]]), "no entry for 'b'"),
    ],
)
def test_what_cannot_serve_is_refused_by_name(given, message):
    design = {"d": (1, 2), "k": jkrig.Choice(["a", "b"])}
    with pytest.raises((ValueError, TypeError), match=f"'load'.*{message}"):
        jkrig.Problem(None, design=design, uncertain={"load": given})
