import jax
import numpy as np
import pytest
from helpers import differences, sample
from scipy.stats import multivariate_normal, norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as peers

import jkrig
from jkrig import kernels
from jkrig.kriging import likelihood, system
from jkrig.kriging.correlations import cached_gram, correlation_matrix, gram_cache
from jkrig.numerics import linalg

pytestmark = pytest.mark.usefixtures("float64")
X, y = sample()
QUERIES = sample(7, seed=1)[0]
LENGTHS = np.array([0.25, 0.4])


class Cauchy(kernels.Kernel):
    power: float = 1.5

    def correlation(self, offset):
        return (1 + offset @ offset) ** -self.power


KERNELS = [
    kernels.Gaussian(LENGTHS),
    kernels.Matern32(LENGTHS),
    kernels.Matern52(LENGTHS),
    kernels.Matern52(LENGTHS, product=True),
    kernels.PowerExponential(LENGTHS, 1.7),
    kernels.LearnedMetric(LENGTHS, 0.3, [[1.0, -2.0]]),
    Cauchy(LENGTHS),
]
TRENDS = {
    "constant": lambda a, b: [a**0],
    "linear": lambda a, b: [a**0, a, b],
    "quadratic": lambda a, b: [a**0, a, b, a * a, a * b, b * b],
    jkrig.Quadratic((1,)): lambda a, b: [a**0, a, b, b * b],
}


def textbook(K, cross, F, f, y):
    """Universal kriging by its bordered system: mean, unit covariance, and process variance."""
    bordered = np.block([[K, F], [F.T, np.zeros((F.shape[1],) * 2)]])
    right = np.vstack([cross, f.T])
    weights = np.linalg.solve(bordered, right)
    alpha = np.linalg.solve(bordered, np.append(y, np.zeros(F.shape[1])))[: len(y)]
    return weights[: len(y)].T @ y, -weights.T @ right, alpha @ K @ alpha / len(y)


def test_branin_values_of_dicekriging():
    grid = np.array([(u, v) for u in np.linspace(0, 1, 4) for v in np.linspace(0, 1, 4)])
    a = 15 * grid[:, 0] - 5
    b = 15 * grid[:, 1]
    z = (
        (b - 5 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a)
        + 10
    )
    model = jkrig.condition(kernels.Matern52([0.8254355, 2.0], product=True), grid, z)
    assert model.mean([1e3, 1e3]) == pytest.approx(306.5783, rel=1e-6)  # Far away, the trend alone
    assert model.variance == pytest.approx(145556.6, rel=1e-6)


@pytest.mark.parametrize(
    ("kernel", "peer"),
    list(
        zip(
            KERNELS,
            [peers.RBF(LENGTHS), peers.Matern(LENGTHS, nu=1.5), peers.Matern(LENGTHS, nu=2.5)],
            strict=False,
        )
    ),
)
def test_agrees_with_scikit_learn(kernel, peer):
    noise = np.linspace(1e-3, 1e-2, len(X))
    mean, variance = jkrig.condition(kernel, X, y, noise=noise, variance=2.0).predict(QUERIES)

    def regressor(target):
        return GaussianProcessRegressor(2.0 * peer, alpha=noise, optimizer=None).fit(X, target)

    # Ordinary kriging from the peer's simple kriging of the data and of a constant
    data = regressor(y)
    ones = regressor(np.ones(len(X)))
    simple, deviation = data.predict(QUERIES, return_std=True)
    missing = 1 - ones.predict(QUERIES)
    np.testing.assert_allclose(
        mean, simple + missing * data.alpha_.sum() / ones.alpha_.sum(), rtol=1e-8
    )
    np.testing.assert_allclose(variance, deviation**2 + missing**2 / ones.alpha_.sum(), rtol=1e-8)


@pytest.mark.parametrize("trend", TRENDS, ids=str)
@pytest.mark.slow_after(2)
def test_agrees_with_the_bordered_system(trend):
    peer = peers.Matern(LENGTHS, nu=2.5)
    F, f = (np.column_stack(TRENDS[trend](*points.T)) for points in (X, QUERIES))
    mean, unit, scale = textbook(peer(X), peer(X, QUERIES), F, f, y)
    model = jkrig.condition(KERNELS[2], X, y, trend=trend)
    np.testing.assert_allclose(model.mean(QUERIES), mean, rtol=1e-8)
    np.testing.assert_allclose(
        model.covariance(QUERIES), scale * (peer(QUERIES) + unit), atol=1e-10
    )
    np.testing.assert_allclose(model.predict(QUERIES)[1], scale * (1 + np.diag(unit)), rtol=1e-7)


def test_likelihoods_are_normal_densities():
    K = peers.Matern(LENGTHS, nu=2.5)(X)
    F = np.column_stack([np.ones(len(X)), X])
    beta = np.linalg.solve(F.T @ np.linalg.solve(K, F), F.T @ np.linalg.solve(K, y))
    squares = (y - F @ beta) @ np.linalg.solve(K, y - F @ beta)
    full = multivariate_normal(F @ beta, squares / 20 * K).logpdf(y)
    assert jkrig.log_likelihood(KERNELS[2], X, y, trend="linear") == pytest.approx(full, rel=1e-9)
    contrasts = np.linalg.svd(F)[0][:, 3:].T
    restricted = multivariate_normal(cov=squares / 17 * contrasts @ K @ contrasts.T).logpdf(
        contrasts @ y
    )
    assert jkrig.log_likelihood(KERNELS[2], X, y, trend="linear", restricted=True) == pytest.approx(
        restricted, rel=1e-9
    )


CASES = [(kernel, "quadratic") for kernel in KERNELS] + [
    (KERNELS[0], t) for t in TRENDS if t != "quadratic"
]


@pytest.mark.parametrize(("kernel", "trend"), CASES, ids=lambda case: str(case)[:18])
@pytest.mark.slow
@pytest.mark.lengthy_after(1)
def test_gradients_agree_with_differences(kernel, trend):
    flat, unravel = jax.flatten_util.ravel_pytree((kernel, X[:12], y[:12], QUERIES[0]))

    @jax.jit
    def outputs(flat):
        *arguments, query = unravel(flat)
        value = jkrig.log_likelihood(*arguments, trend=trend, restricted=trend == "quadratic")
        mean, variance = jkrig.condition(*arguments, trend=trend).predict(query)
        return value + 30 * mean + 1e3 * variance

    np.testing.assert_allclose(
        jax.jit(jax.grad(outputs))(flat), differences(outputs, flat), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.slow
def test_the_custom_rule_agrees_with_plain_autodiff_to_second_order(restricted):
    points, values = sample(300)  # Enough rows for several blocks
    F = np.column_stack([np.ones(300), points])

    def total(function, lengths):
        K = correlation_matrix(kernels.Matern32(lengths), points, points) + 1e-3 * np.eye(300)
        volume, squares = function(
            K,
            F ** lengths[0],
            values[:, None] * lengths[1],
            np.ones(3),
            restricted,
            linalg.plain_cholesky,
        )
        return volume + squares[0]

    def plain(K, F, Y, mask, restricted, factor):
        return likelihood.volume_and_squares(system.solve(K, F, Y, mask, factor), restricted)

    ours, theirs = (
        jax.jit(jax.hessian(total, 1), static_argnums=0)(f, LENGTHS)
        for f in (lambda *parts: likelihood._solved(*parts)[0], plain)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)


def test_the_cached_power_exponential_matrix_and_its_derivative():
    def total(kernel, cached):
        R = (
            cached_gram(kernel, gram_cache(kernel, X))
            if cached
            else correlation_matrix(kernel, X, X)
        )
        return (R * np.outer(y, y)).sum()

    cached, direct = (
        jax.jit(jax.value_and_grad(total), static_argnums=1)(KERNELS[4], c) for c in (True, False)
    )
    np.testing.assert_allclose(
        *(jax.flatten_util.ravel_pytree(v)[0] for v in (cached, direct)), rtol=1e-10
    )


def test_leave_one_out_equals_refits_and_add_undoes_it():
    model = jkrig.condition(KERNELS[2], X, y, trend="linear", variance=1.5)
    mean, variance = model.leave_one_out()
    for row in (0, 7, 19):
        rest = jkrig.condition(
            KERNELS[2], np.delete(X, row, 0), np.delete(y, row), trend="linear", variance=1.5
        )
        np.testing.assert_allclose(rest.predict(X[row]), (mean[row], variance[row]), rtol=1e-7)
        np.testing.assert_allclose(
            rest.add(X[row], y[row]).predict(QUERIES), model.predict(QUERIES), rtol=1e-7
        )


@pytest.mark.parametrize("kernel", KERNELS[:5], ids=lambda kernel: type(kernel).__name__)
@pytest.mark.slow_after(1)
def test_a_query_at_a_training_point(kernel):
    model = jkrig.condition(kernel, X, y)
    mean, variance = model.predict(X)
    np.testing.assert_allclose(mean, y, atol=1e-8)
    assert (variance >= 0).all() and variance.max() < 1e-10
    both = jax.jit(lambda x: jax.numpy.stack(model.predict(x)))
    slopes = jax.jit(jax.jacrev(both))
    np.testing.assert_allclose(slopes(X[3]), differences(both, X[3]), atol=1e-5)
    if not isinstance(kernel, kernels.PowerExponential):
        np.testing.assert_allclose(
            jax.jit(jax.hessian(both))(X[3]), differences(slopes, X[3]), rtol=1e-3, atol=1e-3
        )


def test_samples_pass_through_the_data_and_have_the_covariance():
    model = jkrig.condition(KERNELS[2], X, y)
    draws = np.asarray(model.sample(np.vstack([QUERIES, X, X[:2]]), 20_000, seed=1))
    np.testing.assert_allclose(draws[:, 7:27], np.tile(y, (20_000, 1)), atol=1e-4)
    covariance = model.covariance(QUERIES)
    np.testing.assert_allclose(np.cov(draws[:, :7].T), covariance, atol=0.04 * covariance.max())


@pytest.mark.slow
def test_tiles_and_blocks_change_nothing_and_keep_memory_flat():
    points, values = sample(300)
    peer = peers.Matern(LENGTHS, nu=1.5)
    many = sample(2500, seed=2)[0]
    model = jkrig.condition(KERNELS[1], points, values)
    mean, unit, scale = textbook(
        peer(points), peer(points, many), np.ones((300, 1)), np.ones((2500, 1)), values
    )
    np.testing.assert_allclose(model.predict(many), (mean, scale * (1 + np.diag(unit))), rtol=1e-4)
    gradient = jax.jit(jax.grad(lambda queries, model: model.predict(queries)[1].sum()))
    small, large = (
        gradient.lower(jax.ShapeDtypeStruct((count, 2), float), model)
        .compile()
        .memory_analysis()
        .temp_size_in_bytes
        for count in (10**5, 10**6)
    )
    assert large - small < 9e5 * 8 * 12  # At most two copies of inputs, gradients and outputs


def test_fragility_far_into_the_tails():
    scores = np.array([-37.0, -20.0, -8.0, 0.0, 3.0])
    values = jkrig.fragility(np.log(160) + 0.13 * scores, 0.12**2, 160.0, 0.05)
    np.testing.assert_allclose(values, norm.cdf(scores), rtol=1e-10)
    slope = jax.grad(jkrig.fragility, 1)(-1.3, 0.12**2, 1.0, 0.05)
    assert slope == pytest.approx(norm.pdf(10) * 1.3 / (2 * 0.13**3), rel=1e-9)
    assert jkrig.fragility(np.array([-1.0, 1.0]), 0.0, 1.0, 0.0).tolist() == [0, 1]
