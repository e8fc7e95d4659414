"""The likelihood's gradient and information, against finite differences and the exact Hessian."""

import jax
import numpy as np
import pytest

import jkrig
from jkrig import kernels
from jkrig.common.facade import inner
from jkrig.kriging import system
from jkrig.kriging.data import Scaling
from jkrig.kriging.fitting import solvers
from jkrig.kriging.fitting.search import Search, prior_of
from jkrig.kriging.reading import read_data
from jkrig.kriging.system import Sites, Targets
from jkrig.kriging.trends import Trend
from jkrig.kriging.validation import loo_errors
from jkrig.numerics.multistart import Plan
from jkrig.numerics.pytree import entry

ONES = np.ones(3)
CASES = [  # Kernel, outputs, nugget, known noise, restricted
    (kernels.LearnedMetric(ONES, 0.7, [[0.5, -0.5, 0.3]]), 1, True, False, True),
    (kernels.Blend(ONES), 3, True, False, False),
    (kernels.Matern32(ONES), 1, False, True, True),
    (kernels.Gaussian(ONES), 1, False, True, False),
]


def drawn(kernel, rows, outputs, nugget, known, restricted):
    """Give the prior and the solver of data that come from the kernel's own process."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 3))
    R = jax.vmap(jax.vmap(kernel.correlation))((X[:, None] - X) / kernel.lengths)
    y = np.linalg.cholesky(R + 0.01 * np.eye(rows)) @ rng.normal(size=(rows, outputs))
    data, _ = read_data(X, y, 0.01 if known else None)
    scaling, data = Scaling.of(data), data.padded(rows + 6)
    targets, trend = entry(Targets.grouped(data, scaling, 1), 0), Trend.of([(), (0,), (2,)], 4)
    solver = solvers.Exact(Sites.of(data, scaling), trend, targets, restricted)
    return prior_of(kernel, known, Search(estimate_noise=nugget), ()), solver


def differences(function, at):
    return np.array([function(at + s) - function(at - s) for s in 1e-4 * np.eye(len(at))]) / 2e-4


@jax.jit
def information(prior, solver, vector):
    hyper = prior.decode(vector)
    return solver.information(prior, vector, hyper, solver.log_likelihood(hyper)[1])


@pytest.mark.parametrize("case", CASES, ids=lambda case: type(case[0]).__name__)
@pytest.mark.slow_after(1)
def test_the_gradient_and_the_information_are_those_of_their_definitions(case, float64):
    prior, solver = problem = drawn(case[0], 40, *case[1:])
    vector = prior.centre + np.random.default_rng(1).normal(0, 0.3, len(prior.centre))
    cost = jax.jit(jax.value_and_grad(solvers.cost))
    slopes = differences(lambda at: cost(at, problem)[0], vector)
    np.testing.assert_allclose(cost(vector, problem)[1], slopes, rtol=1e-5, atol=1e-6)

    @jax.jit
    def covariance(at):
        """Of the real rows. The last entry is the logarithm of a concentrated variance."""
        hyper = prior.decode(at[:-1])
        K = system.covariance(hyper, solver.sites, solver.targets)[:40, :40]
        return K * (jax.numpy.exp(at[-1]) if hyper.variance is None else hyper.variance)

    F, Y = np.asarray(solver.trend.basis(solver.sites.Z, None))[:40, :3], solver.targets.Y[:40]

    def projection(at):
        inverse = np.linalg.inv(covariance(at))
        return inverse - inverse @ F @ np.linalg.solve(F.T @ inverse @ F, F.T @ inverse)

    squares = np.trace(Y.T @ projection(np.append(vector, 0)) @ Y) / Y.shape[1]
    P = projection(at := np.append(vector, np.log(squares / (40 - 3 * solver.restricted))))
    expected = 0
    for moved in np.moveaxis(differences(covariance, at) @ P @ Y, -1, 0):
        whole = moved @ P @ moved.T / 2
        absorbed = np.outer(whole[-1], whole[-1]) / (whole[-1, -1] + 1e-300)
        expected += (whole - absorbed)[:-1, :-1]
    np.testing.assert_allclose(information(*problem, vector), expected, rtol=1e-4, atol=1e-6)


def test_the_search_ends_at_a_minimum_whose_curvature_is_near_the_information(float64):
    kernel = kernels.Matern52(np.array([1.0, 2.0, 0.7]))
    prior, _ = problem = drawn(kernel, 400, 1, True, False, False)
    start = prior.centre - prior.space.select("lengths")
    best = Search().run(*problem, Plan.of([([start], 1)], 50, 1e-8), "").point
    slope = jax.jit(lambda at: jax.grad(solvers.cost)(at, problem))
    np.testing.assert_allclose(slope(best), 0, atol=5e-3)
    curvature = information(*problem, best) + np.diag(prior.curvature(best))
    ratios = np.linalg.eigvals(np.linalg.solve(differences(slope, best), curvature)).real
    assert ratios.min() > 0.7 and ratios.max() < 1.4


@pytest.mark.parametrize("options", [{}, {"noise": 0.01}, {"shared": True, "noise": "estimate"}])
@pytest.mark.slow
def test_the_left_out_errors_on_the_host_are_those_on_the_device(options, float64):
    X = np.random.default_rng(0).normal(size=(70, 3))
    y = np.sin(X @ np.random.default_rng(1).normal(size=(3, 2)))
    model = jkrig.fit(X, y, kernel="matern52", trend="linear", **options)
    mean, variance = model.leave_one_out()
    np.testing.assert_allclose(loo_errors(inner(model)), (y - mean, variance), rtol=1e-4, atol=1e-7)


def test_outputs_that_start_from_their_neighbours_fit_as_well_as_alone():
    X, rng = np.random.default_rng(0).random((240, 2)), np.random.default_rng(1)
    alike = [np.sin((3 + k / 4) * X[:, 0]) + X[:, 1] ** 2 for k in range(7)]
    Y = np.column_stack([*alike, np.abs(X[:, 1] - 0.4), np.sin(X @ rng.normal(0, 5, 2))])
    together = np.std(jkrig.fit(X[:40], Y[:40]).mean(X[40:]) - Y[40:], axis=0)
    alone = [np.std(jkrig.fit(X[:40], y[:40]).mean(X[40:]) - y[40:]) for y in Y.T]
    assert np.all(together < 1.5 * np.array(alone) + 1e-5)
