"""Sums, products and users' kernels and trends, against dense algebra and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, differences
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as theirs

import jkrig
from jkrig import kernels

pytestmark = pytest.mark.usefixtures("float64")

RNG = np.random.default_rng(0)
X, Q = (RNG.random((rows, 2)) * [10, 300] + [5, 1000] for rows in (30, 6))
y = np.sin(X[:, 0]) + X[:, 1] / 100


class Brownian(kernels.Covariance):
    def covariance(self, a, b):
        return jnp.minimum(a[0], b[0])


class Warped(kernels.Covariance):
    base: kernels.Kernel
    power: float = 0.5

    def covariance(self, a, b):
        return self.base(a**self.power, b**self.power)


class Cycle(kernels.Kernel):
    period: float = 1.0

    def correlation(self, offset):
        return jnp.exp(-jnp.sum(jnp.sin(np.pi * offset * self.lengths / self.period) ** 2))


def seasons(row):
    return 1.0, jnp.sin(row[0]), row[1]


KERNELS = [
    kernels.Periodic(1.0, period=1.7, inputs=[0]) * kernels.Gaussian([20.0, 500.0])
    + 0.5 * kernels.Matern52(100.0, inputs=[1]),
    (1 + kernels.Linear([10.0, 900.0])) * (kernels.RationalQuadratic([2.0, 90.0], 0.7) + 0.1),
    Brownian(inputs=[0]) + Warped(kernels.Matern32([1.0, 5.0])),
    Cycle([1.0, 1.0], 7.0),
    kernels.LearnedMetric([3.0], inputs=[0]) * kernels.PowerExponential([4.0, 200.0]),
]


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_model_is_the_normal_that_its_kernel_defines(kernel):
    options = {"trend": "zero", "noise": 0.01, "variance": 2.0}
    K, cross = 2 * kernel(X, X) + 0.01 * np.eye(len(X)), 2 * kernel(X, Q)
    expected = stats.multivariate_normal(cov=K).logpdf(y)
    assert jkrig.log_likelihood(kernel, X, y, **options) == pytest.approx(expected, rel=1e-9)
    model, weights = jkrig.condition(kernel, X, y, **options), np.linalg.solve(K, cross)
    covariance = 2 * kernel(Q, Q) - cross.T @ weights
    np.testing.assert_allclose(model.predict(Q), [y @ weights, np.diag(covariance)], rtol=1e-7)
    np.testing.assert_allclose(model.covariance(Q[:2], Q), covariance[:2], atol=1e-9)


def test_the_new_kernels_are_scikit_learns():
    t, lengths = X[:, :1], 0.6 * 1.7 / (2 * np.pi)
    ours = 3 * kernels.Periodic(lengths, 1.7) * kernels.RationalQuadratic(4.0, 0.7)
    peer = 3 * theirs.ExpSineSquared(0.6, 1.7) * theirs.RationalQuadratic(4.0, 0.7)
    ours, peer = ours + kernels.Linear() + 4, peer + theirs.DotProduct(2.0)
    fitted = GaussianProcessRegressor(peer, alpha=0.1, optimizer=None).fit(t, y)
    value = jkrig.log_likelihood(ours, t, y, trend="zero", noise=0.1, variance=1.0)
    assert value == pytest.approx(fitted.log_marginal_likelihood_value_, rel=1e-8)


def test_the_likelihoods_gradient_reaches_every_part():
    def likelihood(v):
        seasonal = v[0] * kernels.Periodic(v[1], v[2]) * kernels.Gaussian(v[3])
        return jkrig.log_likelihood(seasonal + Warped(kernels.Matern32(1.0), v[4]), X[:, 0], y)

    v = np.array([2.0, 0.5, 1.7, 3.0, 0.8])
    np.testing.assert_allclose(jax.grad(likelihood)(v), differences(likelihood, v), rtol=1e-4)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "start",
    [kernels.Periodic(300.0, 1650.0) * kernels.Gaussian(2e4), Cycle(1000.0, 1650.0)],
    ids=["built in", "own"],
)
def test_fit_finds_a_period_in_the_inputs_units(start):
    t = 1e5 + 1000 * np.sort(np.random.default_rng(1).uniform(0, 8, 50))
    model = jkrig.fit(t, np.exp(np.sin(2 * np.pi * t / 1700)), kernel=start, trend="constant")
    found = getattr(model.kernel, "parts", [model.kernel])[0]
    assert np.ravel(found.period) == pytest.approx(1700, rel=1e-3)
    later = 1e5 + np.linspace(9e3, 11e3, 9)
    np.testing.assert_allclose(
        model.mean(later), np.exp(np.sin(2 * np.pi * later / 1700)), atol=0.02
    )


def test_inputs_go_by_name_and_a_category_by_all_its_labels():
    table = {"metal": np.array(["tin", "zinc", "lead"] * 10), "t": X[:, 0]}
    values = np.sin(X[:, 0]) + np.tile([0.0, 1.0, 3.0], 10)
    kernel = kernels.Gaussian(1.0, inputs=["t"]) + kernels.Gaussian(1.0, inputs=["metal"])
    model = jkrig.fit(table, values, kernel=kernel, noise=0)
    assert [len(part.lengths) for part in model.kernel.parts] == [1, 3]
    assert model.mean({"metal": "lead", "t": 9.0}) == pytest.approx(np.sin(9) + 3, abs=0.01)


def test_a_trend_of_ones_own_holds_far_from_the_rows():
    far = np.array([100.0, 5000.0])
    for model in (jkrig.fit(X, y, trend=seasons), jkrig.condition(KERNELS[0], X, y, trend=seasons)):
        assert model.mean(far) == pytest.approx(np.sin(100) + 50, rel=1e-6)
    assert jkrig.fit(X, y, trend="zero", kernel="matern52").mean(1e7 * far) == 0


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_file_holds_any_kernel_and_trend(kernel, tmp_path):
    model = jkrig.condition(kernel, X, np.c_[y, y**2], trend=seasons, noise=0.01, variance=2.0)
    jkrig.save(model, path := tmp_path / "model")
    loaded = jkrig.load(path, kernels=[Brownian, Warped, Cycle], trend=seasons)
    np.testing.assert_array_equal(loaded.predict(Q), model.predict(Q))
    for trend in (None, lambda row: (1.0, jnp.cos(row[0]), row[1])):
        with pytest.raises(jkrig.StorageError, match="trend"):
            jkrig.load(path, kernels=[Brownian, Warped, Cycle], trend=trend)


def test_version_7_opens():
    """It has a seasonal kernel and no trend, and its rows are of sin 2πt + t² / 10."""
    stored, t = jkrig.load(ROOT / "tests" / "stored" / "model-7.npz"), np.array([0.33, 4.25])
    np.testing.assert_allclose(stored.mean(t), np.sin(2 * np.pi * t) + t**2 / 10, atol=1e-3)
    assert stored.trend == "zero" and stored.kernel.parts[0].period == pytest.approx(1, rel=1e-4)


def test_an_old_file_of_a_kernel_that_read_its_lengths_predicts_as_it_did(tmp_path):
    stored = jkrig.load(ROOT / "tests" / "stored" / "model-1-own-kernel.npz", kernels=Cycle)
    jkrig.save(stored, tmp_path / "again")
    for model in (stored, jkrig.load(tmp_path / "again", kernels=Cycle)):
        np.testing.assert_allclose(model.mean(model.X), model.y, atol=1e-6)
        assert model.mean(3.3) == pytest.approx(-0.1679902706182405, rel=1e-6)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "options",
    [{"logs": False}, {"trend": jkrig.Quadratic([0])}, {"kernel": KERNELS[0], "trend": seasons}],
)
def test_condition_reproduces_a_fitted_model_from_its_parts(options):
    model = jkrig.fit(X, y + 0.1 * np.cos(1e3 * X[:, 0]), noise="estimate", **options)
    parts = {name: getattr(model, name) for name in ("trend", "noise", "variance", "doubt")}
    again = jkrig.condition(model.kernel, model.X, model.y, **parts)
    np.testing.assert_allclose(again.predict(Q), model.predict(Q), rtol=1e-6)


def test_gradient_data_have_the_likelihood_of_their_joint_normal():
    kernel, t = kernels.Gaussian(3.0) + kernels.Linear(9.0), np.array([1.0, 4.0, 9.0])
    slope = jax.grad(kernel.__call__)
    parts = [[kernel.__call__, jax.grad(kernel.__call__, 1)], [slope, jax.grad(slope, 1)]]
    K = np.block([[np.array([[f(a, b) for b in t] for a in t]) for f in row] for row in parts])
    options = {"trend": "zero", "variance": 1.0, "gradients": np.cos(t)}
    expected = stats.multivariate_normal(cov=K).logpdf(np.append(np.sin(t), np.cos(t)))
    assert jkrig.log_likelihood(kernel, t, np.sin(t), **options) == pytest.approx(expected)
    model = jkrig.condition(kernel, t, np.sin(t), **options)
    assert jax.grad(model.mean)(4.0) == pytest.approx(np.cos(4.0))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "vecchia"}, {"cheaper": [(X, 0.8 * y + 1)]}])
def test_other_solvers_take_a_sum(options):
    kernel = kernels.Matern52(2.0, inputs=[0]) + kernels.Linear(1e3, inputs=[1])
    rows = 8 if "cheaper" in options else 30
    model = jkrig.fit(X[:rows], y[:rows], kernel=kernel, noise=0, **options)
    mean, variance = model.predict(Q)
    errors = np.abs(mean - np.sin(Q[:, 0]) - Q[:, 1] / 100)
    assert np.all(errors < np.minimum(0.1, 5 * np.sqrt(variance) + 1e-5))


@pytest.mark.slow
@pytest.mark.parametrize("trend", ["zero", lambda row: (1.0, row[0] ** 2)])
def test_a_study_takes_a_kernel_and_a_trend(trend, tmp_path):
    problem = jkrig.Problem(
        lambda p: {"loss": p["a"] ** 2 / 9 + np.sin(2 * np.pi * p["a"]) + p["b"] ** 2},
        design={"a": (-4.0, 4.0)},
        uncertain={"b": stats.norm(0, 0.3)},
    )
    kernel = kernels.Periodic(0.5, 1.0, inputs=["a"]) + kernels.Gaussian([8.0, 1.0])
    strategy = jkrig.strategies.Frugal(kernel=kernel, trend=trend)
    for budget in (14, 100):
        result = jkrig.minimize(
            problem, "loss", strategy=strategy, budget=budget, directory=tmp_path
        )
    assert result.success and result.x["a"] == pytest.approx(-0.2486, abs=0.01)
    assert result.model.kernel.parts[0].period == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kernels.Gaussian(1.0, inputs=[2]), "columns are 0 to 1"),
        (lambda: kernels.Gaussian(1.0, inputs=["t"]), "reads 't'"),
        (lambda: kernels.Gaussian([1.0, 2.0], inputs=[0]), r"need \(1,\)"),
        (lambda: -1 * kernels.Gaussian(1.0), "weights must be positive"),
        (lambda: kernels.Gaussian(1.0) + kernels.Linear, "kernel object"),
    ],
)
def test_a_bad_kernel_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jkrig.condition(make(), X, y)


class Lopsided(kernels.Covariance):
    def covariance(self, a, b):
        return jnp.exp(-((a[0] - b[0]) ** 2)) * a[0]


class Counted(Brownian):
    order: int = 2


@pytest.mark.parametrize(
    ("kernel", "message"),
    [(kernels.Linear(), "cannot pass"), (Lopsided(), "symmetric"), (Counted(), "static=True")],
)
def test_a_kernel_that_gives_no_posterior_is_refused(kernel, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jkrig.condition(kernel, X, y)


@pytest.mark.slow
def test_the_kernel_of_several_outputs_rebuilds_their_model():
    Y, table = np.c_[y, np.cos(X[:, 0])], {"s": X[:, 0], "t": X[:, 1] / 30}
    for kernel in (Warped(kernels.Matern52(1.0)), kernels.Matern52(1.0, inputs=["t", "s"])):
        model = jkrig.fit(table, Y, kernel=kernel, trend="constant", noise=0)
        again, points = jkrig.condition(model.kernel, model.X, model.y), Q / [1, 30]
        found, expected = again.predict(points), model.predict(points)
        np.testing.assert_allclose(found[0], expected[0], rtol=1e-5)
        # The smallest variances are differences of numbers that are a million times as great.
        np.testing.assert_allclose(found[1], expected[1], rtol=1e-5, atol=1e-7)
        each = [jax.tree.map(lambda leaf, k=k: leaf[k], model.kernel)(*points[:2]) for k in (0, 1)]
        np.testing.assert_allclose(model.kernel(*points[:2]), each)


def test_a_changed_formula_is_refused_on_loading(tmp_path):
    jkrig.save(jkrig.condition(Brownian(), X, y), tmp_path / "model")
    changed = type("Brownian", (kernels.Covariance,), {"covariance": lambda _, a, b: a @ b})
    with pytest.raises(jkrig.StorageError, match="other values"):
        jkrig.load(tmp_path / "model", kernels=changed)


def test_any_numbers_constrain_to_a_valid_kernel():
    kernel = kernels.LearnedMetric([1.0, 50.0], 0.2, [[-1.0, 0.0]]) ** 2 / 2 + kernels.Linear()
    free = kernel.unconstrained()
    np.testing.assert_allclose(free.constrained()(X, Q), kernel(X, Q))
    likelihood = jax.jit(lambda own: jkrig.log_likelihood(own, X, y, noise=0.1, variance=1.0))
    moved = jax.tree.map(lambda leaf: leaf - 3, free)
    assert np.isfinite(likelihood(moved.constrained())) and np.isnan(likelihood(moved))


def test_a_kernel_keeps_float64_in_a_float32_program():
    with jax.enable_x64(False):
        assert kernels.Gaussian(1.0)(1.7e9, 1.7e9 + 1) == pytest.approx(np.exp(-0.5))


def test_a_trend_that_reads_a_missing_input_is_refused():
    with pytest.raises(TypeError, match=r"one row of 2 inputs.*out of bounds"):
        jkrig.fit(X, y, trend=lambda row: [1.0, row[2]])
