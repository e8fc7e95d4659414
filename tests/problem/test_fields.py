import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.optimize import brentq

import jkrig
from jkrig import Field, kernels

LINE = np.linspace(0, 10, 60)
SOIL = jkrig.distribution("lognormal", mean=30, cov=0.3)


def test_the_modes_of_an_exponential_kernel_have_the_closed_form_variances():
    places = (np.arange(1000) + 0.5) / 500 - 1
    field = Field(dist.Normal(), places, kernels.PowerExponential(1.0, 1.0), modes=6)
    even = [brentq(lambda w: 1 - w * np.tan(w), k * np.pi, (k + 0.499) * np.pi) for k in range(3)]
    odd = [brentq(lambda w: w + np.tan(w), (k + 0.501) * np.pi, (k + 1) * np.pi) for k in range(3)]
    expected = 2 / (1 + np.sort(even + odd) ** 2)
    np.testing.assert_allclose(np.sum(field.basis**2, axis=0) / 500, expected, rtol=1e-4)
    assert field.left_out == pytest.approx(1 - expected.sum() / 2, rel=1e-3)


@pytest.mark.slow
def test_many_points_get_the_kernels_correlation_and_an_honest_remainder():
    points = np.random.default_rng(0).random((6000, 2))
    field = Field(SOIL, points, kernel := kernels.Matern52([0.6, 0.3]))
    rows = field.basis[:300]
    missed = np.asarray(kernel(points[:300], points[:300])) - rows @ rows.T
    assert field.left_out < 0.01 and np.abs(missed).max() < 0.05
    assert np.diag(missed).mean() == pytest.approx(field.left_out, rel=0.15)


def test_modes_of_equal_variance_do_not_turn_with_rounding():
    side = np.linspace(0, 1, 9)
    grid = np.stack(np.meshgrid(side, side), axis=-1)
    first, second = (
        Field(SOIL, k * grid + k, kernels.Gaussian(0.4 * k), modes=7) for k in (1, 3.7)
    )
    np.testing.assert_allclose(first.basis, second.basis, atol=1e-9)
    assert jkrig.Problem(None, uncertain={"E": first}).sample(2)["E"].shape == (2, 9, 9)


@pytest.mark.parametrize("marginal", [stats.gamma(3), stats.gumbel_r(LINE, 2), stats.poisson(2)])
def test_each_point_has_its_marginal(marginal):
    field = Field(marginal, LINE, 4.0 * kernels.Matern52(3.0))
    drawn = jkrig.Problem(None, uncertain={"E": field}).sample(20_000)["E"]
    assert np.abs((drawn.mean(axis=0) - marginal.mean()) / marginal.std()).max() < 0.03
    np.testing.assert_allclose(drawn.std(axis=0), marginal.std(), rtol=0.03)


def test_a_marginal_may_follow_the_design_or_an_uncertain_mean():
    kernel = kernels.Matern52(3.0)
    uncertain = {
        "t": Field(jkrig.distribution("normal", mean=lambda x: x["d"], cov=0.1), LINE, kernel),
        "E": Field(jkrig.Given(lambda u: dist.Normal(u["m"], 3.0)), LINE, kernel),
        "m": dist.Normal(10.0, 4.0),
        "top": jkrig.Given(lambda u: dist.Normal(jnp.max(u["t"]), 1e-6)),
    }
    problem = jkrig.Problem(
        None, design={"d": (1, 9), "e": (0, 1)}, uncertain=uncertain, inputs=["t"]
    )
    assert "d" in problem.inputs and "e" not in problem.inputs
    drawn = problem.sample(20_000, x={"d": 2, "e": 0})
    np.testing.assert_allclose([drawn["t"].std(), drawn["E"].std()], [0.2, 5], rtol=0.02)
    np.testing.assert_allclose(drawn["top"], drawn["t"].max(axis=1), atol=1e-5)


def test_two_fields_are_correlated_point_by_point():
    uncertain = {
        n: Field(m, LINE, kernels.Matern52(3.0)) for n, m in (("c", SOIL), ("phi", dist.Uniform()))
    }
    stated = jkrig.Correlation({("c", "phi"): -0.5}, kind="pearson")
    drawn = jkrig.Problem(None, uncertain=uncertain, correlation=stated).sample(40_000)
    assert np.corrcoef(drawn["c"][:, 17], drawn["phi"][:, 17])[0, 1] == pytest.approx(
        -0.5, abs=0.012
    )


def test_a_length_in_the_wrong_unit_is_pointed_out():
    with pytest.warns(UserWarning, match="in the points' units"):
        Field(SOIL, np.arange(400) * 50.0, kernels.Matern52(2.0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SOIL, [[1.0, 2.0]], kernels.Gaussian(1.0)), "two points or more"),
        ((SOIL, [1.0, np.nan], kernels.Gaussian(1.0)), "points"),
        ((SOIL, LINE, kernels.Gaussian([1.0, 2.0])), "2 lengths"),
        ((SOIL, LINE, kernels.Gaussian(-1.0)), "lengths"),
        ((SOIL, LINE, 2.0), "needs a kernel"),
        ((30.0, LINE, kernels.Gaussian(1.0)), "must be a distribution"),
        ((dist.Normal(np.zeros(3)), LINE, kernels.Gaussian(1.0)), r"shape \(60,\)"),
    ],
)
def test_a_slip_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jkrig.Problem(None, uncertain={"E": Field(*arguments)})
