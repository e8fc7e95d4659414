"""Paths have the posterior's mean and covariance, for every kind of model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import differences, sample, wave

import jkrig
from jkrig import kernels
from jkrig.kriging.paths.spectra import embedded, frequencies

pytestmark = pytest.mark.usefixtures("float64")

X, y = sample(25)
# These lie among the rows, close together, just beyond them and far away.
Q = np.array([[0.3, 0.6], [0.32, 0.6], [1.2, 0.5], [9.0, 9.0], [9.2, 9.1]])
SEASONAL = kernels.Periodic(0.3, 0.7, inputs=[0]) * kernels.Gaussian(2.0) + kernels.Linear()


class Cauchy(kernels.Kernel):
    def correlation(self, offset):
        return 1 / (1 + offset @ offset)


def assert_like_posterior(model, queries, count=2000, pairs=np.s_[:], waves=256):
    keys = jax.random.split(jax.random.key(0), count)
    draws = jax.lax.map(lambda key: model.path(key, waves=waves)(queries), keys, batch_size=50)
    draws = np.reshape(draws, (count, len(queries), -1))
    mean = np.reshape(model.mean(queries), draws.shape[1:])
    covariance = np.reshape(model.covariance(queries), (len(queries), *mean.shape))
    deviations = np.sqrt(np.diagonal(covariance).T)
    scores = (draws - mean) / deviations
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    found = np.einsum("sqm,srm->qrm", scores, scores) / count
    errors = np.abs(found - covariance / deviations / deviations[:, None]) * np.sqrt(count / 2)
    assert np.diagonal(errors).max() < 5.5 and errors[pairs, pairs].max() < 5.5


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "kernel",
    [
        kernels.Blend([0.5, 2.0], 0.3),
        kernels.Periodic(0.3, 0.7) * (kernels.Matern32([1.0], inputs=[1]) + 0.5),
        kernels.Gaussian([0.5, 2.0]),
        kernels.Matern52([0.5, 2.0], product=True),
        kernels.RationalQuadratic([0.5, 2.0], 0.4),
        kernels.PowerExponential([0.5, 2.0], 1.4),
        kernels.Additive([0.5, 2.0], weights=[2.0, 0.3]),
        kernels.LearnedMetric([1.0, 2.0], directions=[[1.0, -2.0]]),
    ],
)
def test_the_frequencies_are_the_kernels_spectrum(kernel):
    values, weights = jax.jit(frequencies, static_argnums=3)(kernel, X, jax.random.key(0), 400_000)
    points = X[0] + np.outer([0, 1e-3, 0.1, 0.5, 2.0], [0.6, 0.8])
    places = embedded(kernel, points)
    # The loss of correlation is compared, so that the highest frequencies count too.
    losses = (1 - np.cos((places[1:] - places[0]) @ values.T)) @ weights / len(weights)
    exact = kernel(points[0], points)
    np.testing.assert_allclose(losses, exact[0] - exact[1:], rtol=0.03)


def gaps():
    return np.column_stack([y, np.where(np.arange(25) % 3, X[:, 0] * y, np.nan)])


def slopes():
    return np.column_stack([4 * np.cos(4 * X[:8, 0]), 2 * X[:8, 1]])


MODELS = {
    "plain": lambda: jkrig.fit(X, y),
    "seasonal": lambda: jkrig.condition(SEASONAL, X, y, trend="zero", noise=0.01, variance=1.0),
    "outputs": lambda: jkrig.fit(X, np.c_[y, 1e3 * y**2], shared=True, kernel="matern52"),
    "noise": lambda: jkrig.fit(X, y + 0.2 * np.sin(1e3 * X[:, 0]), noise="estimate", logs=False),
    "gradients": lambda: jkrig.fit(X[:8], y[:8], gradients=slopes(), kernel="matern52"),
    "vecchia": lambda: jkrig.fit(*sample(150), method="vecchia", kernel="matern32"),
    "levels": lambda: jkrig.fit(X[:6], y[:6], cheaper=[(X, 2 * y + X[:, 0])], logs=False),
    "gaps": lambda: jkrig.fit(X, gaps(), logs=False),
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", MODELS)
def test_paths_have_the_posteriors_moments(name):
    assert_like_posterior(MODELS[name](), Q, 600 if name == "vecchia" else 2000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: jkrig.fit(X, np.exp(4 * y)),
        lambda: jkrig.bayesian(jkrig.fit(X[:12], y[:12], kernel="matern52"), draws=4, warmup=30),
        lambda: jkrig.fit(X[:12], y[:12] ** 2, cheaper=[(own := sample(60)[0], wave(own))]),
    ],
    ids=["logarithm", "ensemble", "chain"],
)
def test_so_do_those_of_posteriors_that_are_not_normal(make):
    assert_like_posterior(make(), Q[:2])


@pytest.mark.slow
def test_so_do_those_of_components_and_of_a_users_kernel():
    curves = np.sin(np.outer(y, np.linspace(0.1, 2, 30)) + 1)
    assert_like_posterior(jkrig.fit(X, curves, components=3), Q[[0, 2, 3, 4]])
    assert_like_posterior(jkrig.condition(Cauchy([0.5, 1.0]), X, y), Q, 600, pairs=np.s_[:3])


@pytest.mark.slow
def test_many_rows_do_not_starve_the_variance():
    """Plain Fourier features would hold none of the frequencies that this variance comes from."""
    model = jkrig.condition(kernels.Matern52(1.0), *sample(1500))
    assert model.predict(Q[0])[1] < 1e-8 * model.variance
    assert_like_posterior(model, Q, 400, waves=1024)


def test_a_path_is_one_smooth_function_through_the_rows():
    path = MODELS["plain"]().path(jax.random.key(3))
    np.testing.assert_allclose(path(X), y, atol=1e-4)
    np.testing.assert_allclose(path(Q)[2], path(Q[2]), rtol=1e-7)
    np.testing.assert_allclose(jax.grad(path)(Q[2]), differences(path, Q[2], 1e-4), rtol=1e-3)
    assert jnp.all(path(Q) == MODELS["plain"]().path(3)(Q))
