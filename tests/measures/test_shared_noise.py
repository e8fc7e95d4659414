"""Measures of responses whose noise is correlated, against SciPy's multivariate normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jkrig
from jkrig.measures.margins import Margins, Structure
from jkrig.measures.measure import performance_of
from jkrig.measures.prediction import Columns, Prediction, Source
from jkrig.surrogate.shared_noise import SharedNoise

pytestmark = pytest.mark.usefixtures("float64")


def pair(a, b, rho, kind):
    shared = np.array([[[1.0, 0.0], [rho, np.sqrt(1 - rho**2)]]])
    return Margins(jnp.array([[a, b]]), np.ones((1, 2)), Structure(kind, (0, 1)), shared)


def averaged(margins, xp=np):
    return jax.tree.map(lambda own: xp.repeat(own, 256, axis=0), margins).terms(xp=xp).mean(axis=0)


def below(a, b, rho):
    def density(z):
        return stats.norm.pdf(z) * stats.norm.cdf((b - rho * z) / np.sqrt(1 - rho**2))

    return integrate.quad(density, -12, a, epsabs=0, limit=400)[0]


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.3, 0.8, 0.999])
def test_two_modes_are_right_far_into_the_tails(rho):
    for a, b in [(-1.0, 0.5), (-2.5, -2.4), (-5.0, -1.0), (2.0, 3.0)]:
        joint = below(a, b, rho)
        assert averaged(pair(a, b, rho, "parallel"))[0] == pytest.approx(joint, rel=1e-3, abs=0)
        assert averaged(pair(-a, -b, rho, "series"))[1] == pytest.approx(joint, rel=1e-3, abs=0)


def test_modes_with_the_same_noise_fail_together_and_have_slopes():
    def fails(a, kind):
        return averaged(pair(a, -3.0, 0.999, kind), jnp)[0]

    assert fails(-2.0, "parallel") == pytest.approx(stats.norm.sf(3), rel=1e-3)
    assert fails(-2.0, "series") == pytest.approx(stats.norm.sf(2), rel=1e-3)
    assert jax.grad(fails)(-2.0, "series") == pytest.approx(stats.norm.pdf(2), rel=0.01)
    assert np.isfinite([jax.grad(fails)(a, "series") for a in (-1e5, -30.0, -3.0, 50.0)]).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_nested_system_agrees_with_sampling(seed):
    rng = np.random.default_rng(seed)
    shared, mean = rng.normal(0.7, 0.5, (4, 2)), rng.uniform(-2.5, -1, 4)
    structure = Structure("parallel", (Structure("series", (0, 1, 2)), 3))
    variance = np.sum(shared**2, axis=1) + 0.1
    margins = Margins(mean[None], variance[None], structure, shared[None])
    fails = rng.multivariate_normal(mean, shared @ shared.T + 0.1 * np.eye(4), 4_000_000) > 0
    truth = np.mean(fails[:, :3].any(axis=1) & fails[:, 3])
    assert averaged(margins)[0] == pytest.approx(truth, rel=0.06)


def test_functions_of_responses_see_the_noise_cancel():
    shared = jnp.array([[[2.0, 0.0], [1.6, 1.2]]])  # The correlation is 0.8.
    prediction = Prediction(
        jnp.array([[3.0, 0.0]]), jnp.full((1, 2), 4.0), jnp.zeros(2), shared=shared
    )
    columns = Columns((Source(0), Source(1)), np.zeros(2), np.zeros(2), True)
    event = jkrig.Probability(lambda r: r["f"] - r["g"], below=0)
    fails = performance_of(event).near(columns).terms(prediction)[0, 0]
    assert fails == pytest.approx(stats.norm.sf(3 / np.sqrt(1.6)))
    np.testing.assert_allclose(event.quantity.moments(prediction), [[3.0], [1.6]])


def test_drawn_correlations_scatter_as_estimated_ones_do():
    rng, rho, rows = np.random.default_rng(0), 0.6, 200
    noise = SharedNoise(np.array([[1.0, 0.0], [rho, 0.8]]), np.array(float(rows)))
    roots = jax.vmap(noise.drawn)(rng.standard_normal((4000, 2, 2))).root
    drawn = np.sum(roots[:, 0] * roots[:, 1], axis=1)
    assert drawn.std() == pytest.approx((1 - rho**2) / np.sqrt(rows), rel=0.05)
