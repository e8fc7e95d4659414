"""The CPU's shortcuts against their twins in JAX."""

import jax
import numpy as np
import pytest

import jkrig
from jkrig import kernels
from jkrig.common.facade import inner
from jkrig.kriging import posterior
from jkrig.kriging.data import Scaling, read_data
from jkrig.kriging.fitting import metric, objectives
from jkrig.kriging.fitting.search import Search, space_and_prior
from jkrig.kriging.trends import Trend
from jkrig.kriging.validation import loo_errors
from jkrig.numerics import newton

ONES = np.ones(3)
CASES = [  # Kernel, rows, outputs, nugget, known noise, restricted
    (kernels.Blend(ONES), 30, 1, False, False, False),
    (kernels.LearnedMetric(ONES), 130, 6, True, False, True),
    (kernels.Matern32(ONES), 40, 1, False, True, True),
    (kernels.Matern52(ONES), 100, 2, False, False, True),
    (kernels.Gaussian(ONES), 40, 1, True, True, False),
]


def table(rows, outputs, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 3))
    return X, np.sin(X @ rng.normal(size=(3, outputs))), rng


def both(kernel, X, y, nugget, noise, restricted, monkeypatch):
    data, _ = read_data(X, y, noise)
    space, prior = space_and_prior(kernel, noise is not None, Search(estimate_noise=nugget), ())
    trend = Trend.of([(), (0,), (2,)], 4)
    parts = kernel, data.padded(len(X) + 6), Scaling.of(data), trend, 1, space, prior, restricted
    (host,) = objectives.objectives(*parts)
    monkeypatch.setattr(objectives, "suits_host", lambda *_: False)
    (device,) = objectives.objectives(*parts)
    assert type(host) is not type(device)
    return host, device, prior[0] - space.select("lengths")


@pytest.mark.parametrize(("kernel", "rows", "outputs", "nugget", "known", "restricted"), CASES)
@pytest.mark.slow_after(1)
def test_the_likelihood_and_its_gradient_are_those_of_autodiff(
    kernel, rows, outputs, nugget, known, restricted, float64, monkeypatch
):
    X, y, rng = table(rows, outputs)
    noise = 0.01 * rng.random(rows) if known else None
    host, device, centre = both(kernel, X, y, nugget, noise, restricted, monkeypatch)
    first, second = centre + rng.normal(0, 0.3, (2, len(centre)))
    second[0] = 9.0  # Where the prior is steep
    gain = device(first)[0] - device(second)[0]
    assert host(first)[0] - host(second)[0] == pytest.approx(gain, rel=1e-7)
    for vector in (first, second):
        np.testing.assert_allclose(host(vector)[1]()[0], device(vector)[1], rtol=1e-5, atol=1e-6)


def test_the_information_is_near_the_curvature_where_the_model_is_true(float64, monkeypatch):
    X, _, rng = table(400, 1)
    kernel = kernels.Matern52(np.array([1.0, 2.0, 0.7]))
    R = jax.vmap(jax.vmap(kernel.correlation))((X[:, None] - X) / kernel.lengths)
    y = np.linalg.cholesky(R + 0.01 * np.eye(400)) @ rng.normal(size=400)
    host, device, start = both(kernel, X, y, True, None, False, monkeypatch)
    value, best = host.descend(start, host(start), 1e-6, 50, ())
    steps = 1e-4 * np.eye(len(best))
    hessian = np.array([(device(best + s)[1] - device(best - s)[1]) / 2e-4 for s in steps])
    ratios = np.linalg.eigvals(np.linalg.solve(hessian, host(best)[1]()[1])).real
    assert ratios.min() > 0.7 and ratios.max() < 1.4
    _, other = device.descend(start, device(start), 1e-7, 200, ())
    assert host(other)[0] == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"noise": 0.01}, {"shared": True, "noise": "estimate"}])
@pytest.mark.slow
def test_the_factors_and_the_left_out_errors_are_the_twins(options, float64):
    X, y, rng = table(70, 2)
    model = inner(jkrig.fit(X, y, kernel="matern52", trend="linear", **options))
    twin, queries = jax.jit(posterior._factorised)(model), rng.normal(size=(9, 3))
    for own, other in zip(model.moments(queries), twin.moments(queries), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-4, atol=1e-7)
    mean, variance = (part[:70] for part in twin.leave_one_out())
    np.testing.assert_allclose(loo_errors(model), (y - mean, variance), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("kernel", ["learned_metric", "blend"])
@pytest.mark.slow_after(1)
def test_the_moments_of_the_slopes_are_those_of_autodiff(kernel, float64):
    X, y, _ = table(150, 2)
    model = inner(jkrig.fit(X, y, kernel=kernel, noise=1e-4))
    twin = metric._slope_moments(model)
    np.testing.assert_allclose(metric._slope_moments_on_host(model), twin, rtol=1e-6, atol=1e-9)


def test_a_fit_with_the_usual_kernels_compiles_no_likelihood(monkeypatch):
    monkeypatch.setattr(objectives, "_cost_and_gradient", None)
    X, y, _ = table(40, 1)
    np.testing.assert_allclose(jkrig.fit(X, y).mean(X), y, atol=1e-4)


def test_outputs_that_start_from_their_neighbours_fit_as_well_as_alone():
    X, rng = np.random.default_rng(0).random((240, 2)), np.random.default_rng(1)
    alike = [np.sin((3 + k / 4) * X[:, 0]) + X[:, 1] ** 2 for k in range(7)]
    Y = np.column_stack([*alike, np.abs(X[:, 1] - 0.4), np.sin(X @ rng.normal(0, 5, 2))])
    together = np.std(jkrig.fit(X[:40], Y[:40]).mean(X[40:]) - Y[40:], axis=0)
    alone = [np.std(jkrig.fit(X[:40], y[:40]).mean(X[40:]) - y[40:]) for y in Y.T]
    assert np.all(together < 1.5 * np.array(alone) + 1e-5)


def test_newton_reaches_rosenbrocks_minimum_with_the_gauss_newton_matrix():
    def objective(x):
        residual, J = np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [[-20 * x[0], 10], [-1, 0]]
        return residual @ residual / 2, lambda: (residual @ J, np.transpose(J) @ J)

    start = np.array([-1.2, 1.0])
    _, end = newton.descend(objective, start, objective(start), tolerance=1e-14, steps=100)
    np.testing.assert_allclose(end, 1, atol=1e-5)
