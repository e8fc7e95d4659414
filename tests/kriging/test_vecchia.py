import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import jkrig
from jkrig.common.facade import inner
from jkrig.kriging.fitting import many_rows, solvers
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.vecchia.solver import Terms
from jkrig.numerics.descent import End
from jkrig.numerics.neighbours import Cells


def response(X):
    return np.sin(6 * X[:, 0]) * np.abs(X[:, 1] - 0.3) + X[:, 2] ** 2


def sample(rows, seed=0):
    return (X := np.random.default_rng(seed).random((rows, 3))), response(X)


def by_hand(model, X, y, queries, noise):
    """Simple kriging of what the model's own trend leaves, from all the rows."""
    own, kernel = inner(model), model.kernel

    def R(A, B):
        return np.array(jax.vmap(jax.vmap(kernel.correlation))((A[:, None] - B) / kernel.lengths))

    def trend(A):
        unit = own.trend.basis(own.scaling.inputs(A)) @ own.factors.coefficients[0]
        return np.array(unit * own.scaling.y_scale + own.scaling.y_centre)[:, 0]

    weights = np.linalg.solve(R(X, X) + np.diag(noise / model.variance), R(X, queries)).T
    covariance = model.variance * (R(queries, queries) - weights @ R(X, queries))
    return trend(queries) + weights @ (y - trend(X)), covariance


@pytest.fixture(scope="module")
def large():
    return jkrig.fit(*sample(7000), method="vecchia")


@pytest.mark.slow
@pytest.mark.lengthy
def test_with_fewer_rows_than_neighbours_it_is_exact(float64):
    (X, y), (queries, _) = sample(50), sample(5, 1)
    noise = np.linspace(1e-4, 1e-2, 50)
    model = jkrig.fit(X, y, kernel="matern52", noise=noise, method="vecchia")
    mean, covariance = by_hand(model, X, y, queries, noise)
    np.testing.assert_allclose(model.predict(queries), (mean, np.diag(covariance)), rtol=1e-6)
    np.testing.assert_allclose(model.covariance(queries), covariance, atol=1e-9)
    mean, variance = by_hand(model, X[1:], y[1:], X[:1], noise[1:])
    left_out = [part[0] for part in model.leave_one_out()]
    np.testing.assert_allclose(left_out, [mean[0], variance[0, 0] + noise[0]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"shared": True, "noise": "estimate"}, {"noise": 0.01}])
def test_the_gradient_is_that_of_finite_differences(options, monkeypatch):
    checked = []

    def run(self, prior, solver, plan, stage):
        if isinstance(solver, Terms) and not checked:
            cost = jax.jit(jax.value_and_grad(lambda at: solvers.cost(at, (prior, solver))))
            vector = plan.candidates[0] + 0.3
            steps = 1e-5 * np.eye(len(vector))
            slopes = [(cost(vector + s)[0] - cost(vector - s)[0]) / 2e-5 for s in steps]
            np.testing.assert_allclose(cost(vector)[1], slopes, rtol=1e-4, atol=1e-4)
            checked.append(len(vector))
        return End(np.array(0.0), plan.candidates[0])

    monkeypatch.setattr(Search, "run", run)
    X, y = sample(200)
    Y = np.column_stack([y, y**2]) + np.random.default_rng(2).normal(0, 0.1, (200, 2))
    jkrig.fit(X, Y, kernel="blend", method="vecchia", **options)
    assert checked


@pytest.mark.parametrize("shape", [(1, 2), (70, 1), (20_000, 4)])
def test_the_cells_find_the_nearest_points(shape):
    rng = np.random.default_rng(0)
    points = rng.normal(size=shape) ** 3
    cells = Cells.of(points, len(points) + 40)
    assert sorted(cells.rows[cells.rows >= 0]) == list(range(len(points)))
    own = points[rng.integers(len(points), size=40)]
    rows, real, _ = jax.jit(jax.vmap(lambda at: cells._nearest(at, 20, lambda row: row >= 0)))(own)
    true = np.argsort(np.linalg.norm(own[:, None] - points, axis=2), axis=1)[:, :20]
    assert np.all(real.sum(axis=1) == true.shape[1]) and np.all(rows[:, 0] == true[:, 0])
    assert np.mean([np.isin(*pair).mean() for pair in zip(true, rows, strict=True)]) > 0.97


@pytest.mark.slow
def test_many_rows_are_approximated_better_than_a_subset_is_fitted(large):
    queries, truth = sample(2000, 1)
    mean, variance = large.predict(queries)
    assert large.method == "vecchia" and "vecchia" in repr(large)
    assert np.std(mean - truth) < 0.5 * np.std(jkrig.fit(*sample(1000)).mean(queries) - truth)
    # These errors are of the jitter's size, and the intervals are neither too narrow nor too wide.
    assert np.median(variance) < 10 * large.jitter * large.variance
    assert 0.93 < np.mean((mean - truth) ** 2 < 1.96**2 * variance) < 0.97
    # The jitter acts as a noise of that variance.
    misses = large.mean(large.X) - large.y
    assert np.std(misses) == pytest.approx(np.sqrt(large.jitter * large.variance), rel=0.3)
    assert np.quantile(np.abs(misses), 0.98) < 1.5e-4


@pytest.mark.slow
@pytest.mark.lengthy
def test_intervals_are_calibrated_where_errors_exceed_the_jitter():
    X = np.random.default_rng(0).random((5000, 4))
    y = np.abs(X - 0.4).sum(axis=1) * np.sin(3 * X[:, 0])
    model = jkrig.fit(X[:3000], y[:3000], method="vecchia")
    mean, variance = model.predict(X[3000:])
    assert model.noise == 0  # Kinks are no noise.
    # Without calibration they cover 87 %.
    assert 0.92 < np.mean((mean - y[3000:]) ** 2 < 1.96**2 * variance) < 0.98


@pytest.mark.slow
def test_it_transforms_as_an_exact_model_does(large):
    point, steps = np.array([0.4, 0.7, 0.5]), 1e-6 * np.eye(3)
    slope = (response(point + steps) - response(point - steps)) / 2e-6
    np.testing.assert_allclose(jax.grad(large.mean)(point), slope, atol=0.02)
    queries = np.float32(sample(40, 1)[0])
    mapped = jax.jit(jax.vmap(jkrig.Model.predict, (None, 0)))(large, queries)
    np.testing.assert_allclose(mapped, large.predict(queries), rtol=1e-3, atol=1e-9)
    covariance = large.covariance(queries)
    np.testing.assert_allclose(np.diag(covariance), mapped[1], rtol=1e-2)
    assert np.isfinite(large.sample(queries, 3)).all()
    with jax.enable_x64(True):
        traced = jax.jit(jax.grad(lambda x, m: m.predict(x)[1])).trace(point, large)
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_it_grows_saves_and_draws(large, tmp_path):
    grown = large.add([2.0, 2.0, 2.0], 7.0)
    assert grown.method == "vecchia" and grown.mean([2.0, 2.0, 2.0]) == pytest.approx(7, abs=1e-4)
    jkrig.save(grown, tmp_path / "model")
    queries, _ = sample(20, 1)
    assert np.array_equal(jkrig.load(tmp_path / "model").predict(queries), grown.predict(queries))
    assert "2,048 of 7,000" in str(large.plot().axes[0].get_legend_handles_labels()[1])
    assert "95 %" in large.plot(kind="loo").axes[1].get_title()


@pytest.mark.slow
@pytest.mark.lengthy
def test_noise_and_labels_are_found():
    (X, y), rng = sample(4000), np.random.default_rng(3)
    grade = rng.choice(["mild", "alloy", "cast"], len(X))
    table = {"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "grade": grade}
    truth = y + (grade == "cast") * X[:, 0]
    noisy = truth + rng.normal(0, 0.05, len(X))
    model = jkrig.fit(table, noisy, method="vecchia")
    assert np.sqrt(model.noise) == pytest.approx(0.05, rel=0.1)
    assert np.std(model.mean(table) - truth) < 0.02


@pytest.mark.slow
def test_what_needs_a_factorisation_gets_one():
    model = jkrig.fit(*sample(40), kernel="matern52", method="vecchia")
    exact = jkrig.condition(model.kernel, model.X, model.y, trend="linear")
    assert jkrig.aicc(model) == pytest.approx(jkrig.aicc(exact), rel=1e-6)
    assert jkrig.refit(model, model.X, model.y).method == "exact"


@pytest.mark.parametrize(
    ("rows", "groups", "expected"),
    [(6000, 1, False), (6001, 1, True), (3000, 200, False), (3100, 8, True)],
)
def test_the_approximation_starts_where_the_docs_say(rows, groups, expected, monkeypatch):
    monkeypatch.setattr(many_rows, "most_rows", lambda _: 10**5)
    data = many_rows.Data(np.zeros((rows, 1)), np.zeros((rows, 1)), np.ones(rows))
    assert many_rows.is_approximated("auto", data, groups) is expected
    assert not many_rows.is_approximated("auto", replace(data, direction=data.X), groups)


def test_bad_requests_name_their_cause():
    X, y = sample(10)
    with pytest.raises(ValueError, match="method must be one of"):
        jkrig.fit(X, y, method="sparse")
    with pytest.raises(ValueError, match="takes no gradients"):
        jkrig.fit(X, y, gradients=X, method="vecchia")


def test_a_fit_shows_its_progress_when_asked(capsys):
    with warnings.catch_warnings(action="ignore"):
        jkrig.fit(*sample(20))
        assert not capsys.readouterr().err
        jkrig.fit(*sample(20), progress=True)
    assert "20 rows" in capsys.readouterr().err


def test_a_stored_model_of_version_3_still_predicts():
    model = jkrig.load(Path(__file__).parents[1] / "stored" / "model-3.npz")
    X = np.array([0.5, 1.5, 2.5])
    assert model.method == "vecchia"
    np.testing.assert_allclose(model.mean(X), np.sin(X), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["grid", "clusters"])
@pytest.mark.lengthy_after(1)
def test_neighbours_reach_across_gaps(layout):
    def smooth(X):
        return np.sin(6 * X[:, 0]) * X[:, 1] + X[:, 2] ** 2

    X = np.stack(np.meshgrid(*[np.linspace(0, 1, 20)] * 3), -1).reshape(-1, 3)
    if layout == "clusters":
        X = sample(70)[0].repeat(100, 0) + np.random.default_rng(0).normal(0, 0.005, (7000, 3))
    queries, _ = sample(500, 1)
    model = jkrig.fit(X, smooth(X), method="vecchia")
    assert np.std(model.mean(queries) - smooth(queries)) < 0.01
