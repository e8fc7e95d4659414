import jax
import numpy as np
import pytest
from helpers import sample

import jkrig
from jkrig.kriging.fitting.refit import search_state

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.slow
def test_hyperparameters_follow_the_data_as_solving_again_does():
    X, y = sample()
    y = y + np.sin(9 * X[:, 1])
    move = np.random.default_rng(0).standard_normal(20)
    model = jkrig.fit(X, y, kernel="matern52")

    def lengths(step):
        return jkrig.refit(model, X + 0.1 * step * move[:, None], y + step * move).kernel.lengths

    solve = jax.jit(lambda step: jax.jvp(lengths, (step,), (1.0,)))
    found, slope = solve(0.0)
    np.testing.assert_allclose(found, model.kernel.lengths, rtol=0.02)
    np.testing.assert_allclose(slope, (solve(1e-4)[0] - solve(-1e-4)[0]) / 2e-4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.lengthy
def test_nuts_agrees_with_quadrature_and_the_ensemble_works_as_a_model(tmp_path):
    X = np.linspace(0, 1, 7)
    query = np.array([[0.25], [0.6]])
    y = np.sin(7 * X)
    model = jkrig.fit(X, y, kernel="matern52")
    # The variance comes from the tenth of the draws with short lengths, and scatters by 11 %.
    ensemble = jkrig.bayesian(model, draws=1000, warmup=100)
    logs = np.linspace(np.log(5e-3), 4, 200)
    prior = search_state(model)[0]
    centre, width = prior.centre[0], prior.width[0]

    def at(log):
        kernel = jkrig.kernels.Matern52(jax.numpy.exp(log) * X.std())
        prediction = jkrig.condition(kernel, X, y, restricted=True).predict(query)
        return jkrig.log_likelihood(kernel, X, y, restricted=True), *prediction

    likelihood, means, variances = jax.jit(lambda logs: jax.lax.map(at, logs))(logs)
    weights = jax.nn.softmax(likelihood - 0.5 * ((logs - centre) / width) ** 2)
    expected = weights @ means, weights @ (variances + means**2) - (weights @ means) ** 2
    mean, variance = jax.jit(lambda e: e.predict(query))(ensemble)
    np.testing.assert_allclose(mean, expected[0], atol=0.08)
    np.testing.assert_allclose(variance, expected[1], rtol=0.35)

    np.testing.assert_allclose(np.diag(ensemble.covariance(query)), variance, rtol=1e-8)
    np.testing.assert_allclose(ensemble.sample(query, 4000).var(axis=0), variance, rtol=0.2)
    assert ensemble.add([0.25], 5.0).mean([0.25]) == pytest.approx(5.0, abs=1e-3)
    assert len(ensemble.plot(kind="loo").axes) == 2 and "draws" in repr(ensemble)
    jkrig.save(ensemble, tmp_path / "ensemble.npz")
    np.testing.assert_array_equal(
        jkrig.load(tmp_path / "ensemble.npz").predict(query), ensemble.predict(query)
    )
