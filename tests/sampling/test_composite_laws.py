"""Laws that are built of others, against closed forms and their library's own sampler."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform
from scipy import stats
from scipy.special import ndtr, ndtri
from scipy.stats._distr_params import distdiscrete

import jkrig
from jkrig.common.facade import inner

pytestmark = pytest.mark.usefixtures("float64")
WEIGHTS = np.array([0.3, 0.7])


def space_of(given, **options):
    return inner(jkrig.Problem(None, uncertain={"a": given}, **options))


def quantiles(given, levels):
    return space_of(given).quantiles(ndtri(levels))[:, 0]


def mixture(*components, weights=WEIGHTS):
    mixing = dist.Categorical(np.asarray(weights))
    return dist.MixtureGeneral(mixing, components, support=dist.constraints.real)


def same_family(components, weights=WEIGHTS):
    return dist.MixtureSameFamily(dist.Categorical(np.asarray(weights)), components)


def test_a_mixture_draws_the_values_beyond_its_first_component():
    parts = [dist.DiscreteUniform(0, 3), dist.DiscreteUniform(10, 13)]
    given = dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), parts)
    drawn = jkrig.Problem(None, uncertain={"k": given}).sample(40_000)["k"]
    values, counts = np.unique(drawn, return_counts=True)
    assert drawn.dtype == int and list(values) == [0, 1, 2, 3, 10, 11, 12, 13]
    np.testing.assert_allclose(counts / len(drawn), 1 / 8, atol=0.005)


def test_a_nested_mixture_leaves_its_gaps_empty():
    low = mixture(dist.Uniform(0.0, 1.0), dist.Uniform(10.0, 11.0))
    levels = np.array([0.01, 0.0899, 0.0901, 0.2999, 0.3001, 0.9])
    expected = np.interp(levels, [0, 0.09, 0.09, 0.3, 0.3, 1], [0, 1, 10, 11, 20, 21])
    np.testing.assert_allclose(quantiles(mixture(low, dist.Uniform(20.0, 21.0)), levels), expected)


@pytest.mark.parametrize("gate", [0.3, 1e-6, 0.999])
def test_a_hurdle_has_its_atom_and_its_far_tail(gate):
    space, tails = space_of(dist.HurdleLogNormal(gate)), np.array([0.9, 0.3, 1e-4, 1e-9])
    assert not space.quantiles([-40, -8, ndtri(0.999 * gate)]).any()
    scores = -ndtri((1 - gate) * tails)
    values = space.quantiles(scores)
    np.testing.assert_allclose(values[:, 0], stats.lognorm(1).isf(tails), rtol=1e-6)
    np.testing.assert_allclose(space.normals(values)[:, 0], scores, atol=1e-6)
    assert space.normals(np.zeros((1, 1))) == pytest.approx(ndtri(gate / 2))


@pytest.mark.slow
def test_atoms_may_lie_within_a_density_and_coincide():
    given = mixture(dist.Normal(), dist.Bernoulli(0.5), dist.Delta(1.0), weights=[0.5, 0.4, 0.1])
    values = np.array([-1.0, 0.5, 2.0])
    levels = 0.5 * ndtr(values) + [0, 0.2, 0.5]
    np.testing.assert_allclose(quantiles(given, levels), values)
    assert list(quantiles(given, [0.251, 0.449, 0.621, 0.920])) == [0, 0, 1, 1]
    middles = ndtr(space_of(given).normals(np.array([[0.0], [1.0]]))[:, 0])
    np.testing.assert_allclose(middles, [0.35, 0.5 * ndtr(1) + 0.35])


@pytest.mark.slow
def test_a_hurdle_may_follow_the_design():
    random = space_of(lambda x: dist.HurdleLogNormal(x["d"]), design={"d": (0.1, 0.9)}).random
    x, u = np.array([0.3]), np.array([[-2.0], [1.0]])

    def exact(gate):
        return np.exp(-ndtri(ndtr(-1) / (1 - gate)))

    slopes = jax.jit(jax.jacrev(random.from_normal))(x, u).ravel()
    np.testing.assert_allclose(slopes, [0, (exact(0.3001) - exact(0.2999)) / 2e-4], rtol=1e-6)
    density = jax.jit(random.log_density)(x, np.array([[0.0], [2.0]]))
    np.testing.assert_allclose(np.exp(density), [0.3, 0.7 * stats.lognorm(1).pdf(2)])


@pytest.mark.slow
def test_an_atom_may_move_with_the_design():
    def below(x):
        return dist.TransformedDistribution(dist.HurdleLogNormal(0.5), AffineTransform(x["d"], -1))

    points = space_of(below, design={"d": (1, 5)}).quantiles(ndtri([0.25, 0.8]), np.array([4.0]))
    np.testing.assert_allclose(points[:, 1], [3, 4])


@pytest.mark.slow
@pytest.mark.parametrize("gate", [0.3, 0.95])
def test_the_risk_of_a_hurdle_input_is_the_closed_form(gate):
    problem = jkrig.Problem(
        lambda p: {"g": p["drain"] - p["rain"]},
        uncertain={"rain": dist.HurdleGamma(gate, 2.0, 1.0), "drain": dist.Normal(8.0, 0.5)},
    )
    risk = jkrig.failure_probability(problem, jkrig.Probability("g", below=0))
    # Rain exceeds d with the probability (1 + d) exp(−d), whose mean over a normal d is known.
    exact = (1 - gate) * (1 + 8 - 0.25) * np.exp(-8 + 0.125)
    assert risk.success and risk.probability == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize(
    ("name", "shapes"), [own for own in distdiscrete if isinstance(own[0], str)], ids=str
)
@pytest.mark.slow_after(3)
def test_a_lattice_may_be_shifted_by_any_amount(name, shapes):
    levels, family = np.array([0.013, 0.31, 0.52, 0.77, 0.998]), getattr(stats, name)
    for given in (family(*shapes, loc=0.1), family(*shapes, 0.1)):
        np.testing.assert_array_equal(quantiles(given, levels), family(*shapes).ppf(levels) + 0.1)


def moved(base):
    return dist.TransformedDistribution(base, AffineTransform(0.5, -2.0))


PAIR = np.array([2.0, 9.0])
LAWS = {
    "zero beside the support": lambda: dist.ZeroInflatedDistribution(
        dist.DiscreteUniform(5, 8), gate=0.3
    ),
    "hurdle": lambda: dist.HurdleGamma(0.3, 2.0, 0.5),
    "hurdle of counts": lambda: dist.HurdleNegativeBinomial2(0.3, 3.0, 2.0),
    "hurdle within": lambda: dist.HurdleDistribution(dist.Normal(1.0), gate_logits=0.2),
    "hurdle above": lambda: moved(dist.HurdleGamma(0.3, 2.0)),
    "moved counts": lambda: moved(dist.Poisson(3.0)),
    "wide in float32": lambda: dist.Poisson(np.float32(5000)),
    "Levy": lambda: dist.Levy(1.0, 2.0),
    "left censored": lambda: dist.LeftCensoredDistribution(dist.Normal(1.0, 2.0), True),
    "right censored": lambda: dist.RightCensoredDistribution(dist.Poisson(3.0), True),
    "interval censored": lambda: dist.IntervalCensoredDistribution(dist.Normal(), False, True),
    "masked": lambda: dist.Normal(1.0, 2.0).mask(False),
    "folded uniform": lambda: dist.FoldedDistribution(dist.Uniform(-1.0, 2.0)),
    "folded counts": lambda: dist.FoldedDistribution(dist.DiscreteUniform(-2, 3)),
    "folded and moved": lambda: moved(dist.FoldedDistribution(dist.Normal(1.0))),
    "counts first": lambda: mixture(dist.Poisson(2.0), dist.Normal(2.0)),
    "constants": lambda: mixture(dist.Delta(1.5), dist.Delta(2.0)),
    "unlike supports": lambda: mixture(dist.Gamma(2.0), dist.Normal(-3.0)),
    "betas": lambda: same_family(dist.Beta(PAIR, 3.0)),
    "far counts": lambda: same_family(dist.Poisson(PAIR**6)),
    "hurdles": lambda: same_family(dist.HurdleGamma(PAIR / 10, PAIR)),
    "batch of mixtures": lambda: same_family(
        same_family(dist.Normal(np.outer(PAIR, [1, 2, 3])), [[0.1, 0.2, 0.7], [0.5, 0.3, 0.2]])
    ),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.slow_after(1)
@pytest.mark.lengthy_after(6)
def test_draws_agree_with_numpyros_own_sampler(name):
    given = LAWS[name]()
    ours = jkrig.Problem(None, uncertain={"a": given}).sample(40_000)["a"]
    theirs = given.sample(jax.random.key(0), (40_000,))
    assert stats.ks_2samp(ours, theirs, method="asymp").statistic < 0.014


def test_a_support_that_misses_some_mass_is_named_as_the_cause():
    class Misstated(dist.Poisson):
        support = dist.constraints.integer_interval(0, 3)

    with pytest.raises(ValueError, match=r"sum to 0\.647232 from 0 to 3.*its support"):
        space_of(Misstated(3.0, validate_args=False))
