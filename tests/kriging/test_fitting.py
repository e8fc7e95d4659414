from collections import Counter
from dataclasses import field

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import compilations, sample, wave
from scipy.optimize import minimize

import jkrig
from jkrig import kernels
from jkrig.common.facade import inner

X, y = sample()
QUERIES = sample(50, seed=1)[0]


def error(model, truth=None):
    return np.sqrt(
        np.mean((model.mean(QUERIES) - (wave(QUERIES) if truth is None else truth)) ** 2)
    )


class Quadric(kernels.Kernel):
    power: float = 1.0

    def correlation(self, offset):
        return (1 + offset @ offset) ** -self.power


@pytest.mark.parametrize(
    "kernel",
    ["auto", "gaussian", "matern32", "matern52", "power_exponential", Quadric(0.5)],
    ids=str,
)
@pytest.mark.slow_after(2)
def test_every_kernel_fits_and_its_kernel_rebuilds_the_model(kernel):
    model = jkrig.fit(X, y, kernel=kernel, trend="linear")
    assert error(model) < 0.06
    again = jkrig.condition(model.kernel, X, y, trend="linear")
    np.testing.assert_allclose(again.mean(QUERIES), model.mean(QUERIES), atol=1e-5)


@pytest.mark.parametrize("search", ["gradient", "pattern"])
def test_the_search_finds_the_maximum_likelihood(search):
    rough = y + np.sin(9 * X[:, 1])

    def loss(logs):
        return -jkrig.log_likelihood(kernels.Matern52(np.exp(logs)), X, rough)

    best = min(minimize(loss, [start] * 2, method="Nelder-Mead").fun for start in (-2.0, 0.0))
    model = jkrig.fit(X, rough, kernel="matern52", trend="constant", search=search)
    assert loss(np.log(model.kernel.lengths)) < best + 0.02


def test_shared_hyperparameters_minimise_equation_12():
    Y = np.column_stack([y, 1e6 * np.cos(7 * X[:, 1])])
    standard = Y / Y.std(axis=0)

    def criterion(logs):
        R = np.exp(-0.5 * (((X[:, None] - X) / np.exp(logs)) ** 2).sum(axis=2))
        ones = np.linalg.solve(R, np.ones(20))
        residual = standard - ones @ standard / ones.sum()
        return np.linalg.slogdet(R)[1] / 20 + np.log(
            np.sum(residual * np.linalg.solve(R, residual))
        )

    lengths = jkrig.fit(X, Y, kernel="gaussian", trend="constant", shared=True).kernel.lengths
    assert (
        criterion(np.log(lengths))
        < minimize(criterion, [-1.0, -1.0], method="Nelder-Mead").fun + 2e-3
    )


def test_noise_is_estimated_or_known():
    points, clean = sample(120)
    noisy = clean + 0.1 * np.random.default_rng(5).standard_normal(120)
    model = jkrig.fit(points, noisy, noise="estimate")
    assert model.noise == pytest.approx(0.01, rel=0.35)
    assert error(model) < 0.06 and error(jkrig.fit(points, noisy, noise=0.01)) < 0.06


def test_noise_stays_with_its_row():
    noise = np.where(np.arange(20) < 3, 25.0, 1e-6)
    order = np.random.default_rng(0).permutation(20)
    spoilt = y + 5 * (np.arange(20) < 3)
    model = jkrig.fit(X, spoilt, noise=noise)
    assert error(model) < 0.06
    assert error(jkrig.fit(X[order], spoilt[order], noise=noise[order]), model.mean(QUERIES)) < 1e-3


def test_repeated_rows():
    twice = np.vstack([X, X[4]])
    np.testing.assert_array_equal(
        jkrig.fit(twice, [*y, y[4]]).predict(QUERIES), jkrig.fit(X, y).predict(QUERIES)
    )
    with pytest.raises(ValueError, match="rows 4 and 20.*noise"):
        jkrig.fit(twice, [*y, y[4] + 0.1], noise=0)
    smoothed = jkrig.fit(twice, [*y, y[4] + 0.1])
    assert smoothed.noise > 0 and smoothed.mean(X[4]) == pytest.approx(y[4], abs=0.05)


def test_hundreds_of_close_smooth_points():
    few, many = (jkrig.fit(*sample(rows), kernel="gaussian") for rows in (60, 400))
    assert error(many) < min(1e-5, 2 * error(few))
    assert 0 < many.jitter < 1e-10


def test_degenerate_data_warn_and_stay_sensible():
    with pytest.warns(UserWarning, match="output column 0 is constant"):
        np.testing.assert_allclose(
            jkrig.fit(X, np.full(20, 7.0)).predict([0.3, 9.0]), (7, 0), atol=1e-9
        )
    with pytest.warns(UserWarning, match="input column 1 is constant"):
        model = jkrig.fit(X * [1, 0], np.sin(4 * X[:, 0]))
    assert model.mean([0.3, 5.0]) == pytest.approx(np.sin(1.2), abs=1e-3)
    with pytest.raises(ValueError, match="column 1 was constant"):
        model.add([0.3, 5.0], 1.0)
    with pytest.warns(UserWarning, match="single row"):
        mean, variance = jkrig.fit(X[:1], y[:1]).predict(QUERIES)
    assert np.allclose(mean, y[0]) and np.isfinite(variance).all()
    collinear = jkrig.fit(X[:, [0, 0]], np.sin(4 * X[:, 0]), trend="linear")
    assert collinear.mean([0.3, 0.3]) == pytest.approx(np.sin(1.2), abs=1e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e-120, 0), (1e120, 0), (1.0, 1e7)])
def test_units_change_nothing(scale, shift):
    mean, variance = jkrig.fit(X, y, kernel="matern52").predict(QUERIES)
    moved = jkrig.fit(X * scale + shift, y * scale + shift, kernel="matern52").predict(
        QUERIES * scale + shift
    )
    np.testing.assert_allclose((moved[0] - shift) / scale, mean, atol=1e-5)
    np.testing.assert_allclose(moved[1] / scale**2, variance, rtol=1e-2)


def test_unlike_outputs_are_as_good_as_separate_fits():
    def both(X):
        return np.column_stack([1e9 * wave(X), 1e-9 * np.abs(X[:, 0] - 0.4)])

    together = jkrig.fit(X, both(X)).mean(QUERIES) - both(QUERIES)
    for column in (0, 1):
        alone = error(jkrig.fit(X, both(X)[:, column]), both(QUERIES)[:, column])
        assert np.sqrt(np.mean(together[:, column] ** 2)) < 1.1 * alone


def test_shapes_and_containers():
    assert jkrig.fit(X, y[:, None]).predict(QUERIES)[1].shape == (50, 1)
    assert jkrig.fit(X.tolist(), y.tolist()).mean([0, 1]).shape == ()
    assert jkrig.fit([0, 1, 2, 3], [0, 1, 4, 9]).mean([1, 2]) == pytest.approx([1, 4], abs=1e-3)
    assert jkrig.fit(X, y).predict(np.empty((0, 2)))[0].shape == (0,)
    model = jkrig.fit(pd.DataFrame(X, columns=["a", "b"]), pd.Series(y, name="<z>"))
    swapped = pd.DataFrame({"b": QUERIES[:, 1], "a": QUERIES[:, 0]})
    np.testing.assert_array_equal(model.mean(swapped), model.mean(QUERIES))
    assert "<z>" in repr(model) and "&lt;z&gt;" in model._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jkrig.fit(X[:4], y[:4], trend="quadratic"), "6 terms.*4 distinct rows"),
        (lambda: jkrig.fit(np.where(X[3, 1] == X, np.nan, X), y), "X has nan at row 3, column 1"),
        (lambda: jkrig.fit(X, np.where(y == y[5], np.inf, y)), "y has inf at row 5, column 0"),
        (lambda: jkrig.fit(X, y[:5]), r"\(20, 2\).*\(5,\)"),
        (lambda: jkrig.fit([[1, 1]], ["a"]), "real numbers"),
        (lambda: jkrig.fit(X, y, kernel="gauss"), "kernel must be one of"),
        (lambda: jkrig.fit(X, y, noise=-1), "negative"),
        (lambda: jkrig.fit(X, y).predict(np.ones((4, 3))), r"\(4, 3\).*\(q, 2\)"),
        (lambda: jkrig.condition(kernels.Gaussian([1, -1]), X, y), "lengths must be positive"),
        (lambda: jkrig.condition(kernels.Gaussian([1, 1, 1]), X, y), r"shape \(3,\)"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_too_many_rows_are_refused_at_once():
    with pytest.raises(MemoryError, match="subset of at most"):
        jkrig.fit(np.arange(5e5), np.arange(5e5), method="exact")


def test_growing_data_compile_a_few_times():
    points, values = sample(100)
    model = None
    with compilations() as names:
        for rows in range(20, 100):
            model = jkrig.fit(
                points[:rows], values[:rows], kernel="matern32", restricted=True, warm_start=model
            )
            model.predict(points[:rows])
    assert 0 < max(Counter(names).values()) <= 5
    assert error(model) < 5e-3


def test_the_seed_alone_decides():
    first = jkrig.fit(X, y, seed=3).predict(QUERIES)
    np.random.seed(99)
    np.testing.assert_array_equal(jkrig.fit(X, y, seed=3).predict(QUERIES), first)


def test_the_metric_is_learned_only_where_it_helps():
    points = sample(60, inputs=5)[0]
    queries = sample(300, 1, inputs=5)[0]

    def both(X):
        return np.column_stack([np.sin(X @ [3, -3, 2, 2, 1]), wave(X)])

    alike = {"trend": "linear", "restricted": False}
    model = jkrig.fit(points, both(points), **alike)
    plain = jkrig.fit(points, both(points), kernel="blend", **alike)
    errors = [np.std(m.mean(queries) - both(queries), axis=0) for m in (model, plain)]
    assert errors[0][0] < errors[1][0] / 10 and errors[0][1] < 1.1 * errors[1][1]


@pytest.mark.slow
def test_gradients_are_interpolated_and_help():
    slopes = np.column_stack([4 * np.cos(4 * X[:8, 0]), 2 * X[:8, 1]])
    model = jkrig.fit(X[:8] * 1e3, y[:8], gradients=slopes / 1e3)
    step = np.array([0.01, 0])
    assert (model.mean(1e3 * X[2] + step) - model.mean(1e3 * X[2] - step)) / 2e-5 == pytest.approx(
        slopes[2, 0], rel=1e-3
    )
    assert np.std(model.mean(1e3 * QUERIES) - wave(QUERIES)) < error(jkrig.fit(X[:8], y[:8])) / 4
    own = inner(model)
    rest = own.data.unpadded()
    rest = rest.rows(~(1e3 * X[2] == rest.X).all(axis=1)).padded(64)
    rest = jkrig.Model(own.factorised(data=rest))
    assert model.leave_one_out()[0][2] == pytest.approx(rest.mean(1e3 * X[2]), abs=1e-4)


class Damped(kernels.Gaussian):
    """A user's kernel that derives from one of ours, with a setting and a hook of its own."""

    matrix: float = 1.0
    power: int = field(default=2, metadata={"static": True})

    def __post_init__(self):
        super().__post_init__()

    def correlation(self, offset):
        return (1 + self.matrix * offset @ offset) ** -self.power


def test_a_subclass_of_a_built_in_kernel_is_fitted_with_its_own_correlation(float64):
    X, y = sample()
    y = y + np.sin(9 * X[:, 1])
    model = jkrig.fit(X, y, kernel=Damped([0.5, 0.5], power=1), trend="constant")
    kernel = model.kernel
    assert type(kernel) is Damped and kernel.power == 1 and {kernel: 1}[kernel]

    def correlations(A):
        return 1 / (1 + kernel.matrix * (((A[:, None] - X) / kernel.lengths) ** 2).sum(axis=2))

    bordered = np.block([[correlations(X), np.ones((20, 1))], [np.ones((1, 20)), 0]])
    weights = np.linalg.solve(bordered, np.append(y, 0))
    np.testing.assert_allclose(
        model.mean(X + 0.1), correlations(X + 0.1) @ weights[:-1] + weights[-1], atol=1e-6
    )


@pytest.mark.slow
def test_a_warm_start_that_does_not_factorise_on_the_new_points_is_given_up():
    class Stable(kernels.Kernel):
        power: float = 0.8  # Above 1 it is not positive definite.

        def correlation(self, offset):
            return jnp.exp(-((offset @ offset + 1e-12) ** self.power))

    old = jkrig.condition(Stable([0.5, 0.5], power=3.0), X[:2], y[:2])
    model = jkrig.fit(X, y, kernel=Stable([0.5, 0.5]), warm_start=old)
    np.testing.assert_allclose(model.mean(X / 2 + 0.2), wave(X / 2 + 0.2), atol=0.05)


def test_a_warm_start_keeps_its_number_of_directions():
    old = jkrig.condition(kernels.LearnedMetric([1.0, 1.0], directions=[[0.1, 0.1]]), X, y)
    model = jkrig.fit(X, y, warm_start=old)
    np.testing.assert_allclose(model.mean(X / 2 + 0.2), wave(X / 2 + 0.2), atol=0.01)


@pytest.mark.slow
def test_errors_of_the_size_of_rounding_do_not_narrow_the_intervals():
    X, queries = np.split(np.random.default_rng(0).random((1000, 3)), [600])
    y, truth = (np.sin(6 * own[:, 0]) * own[:, 1] + own[:, 2] ** 2 for own in (X, queries))
    mean, variance = jkrig.fit(X, y).predict(queries)
    assert np.mean((mean - truth) ** 2 < 1.96**2 * variance) > 0.9


def test_a_warm_start_that_does_not_suit_the_data_names_the_cause():
    x, label = np.linspace(0, 1, 12), list("pqr") * 4
    old = jkrig.fit({"x": x, "label": label}, np.sin(6 * x), kernel="gaussian")
    cases = {
        "2 inputs, but X has 1": (x, old.y, "gaussian"),
        "for 1 outputs, but this fit needs 2": (old.X, np.c_[x, x**2], "gaussian"),
        "knows 3 labels, but X has 0": (old.X, old.y, "gaussian"),
        "3 labels, but X has 4": ({"x": x, "label": list("pqrs") * 3}, old.y, "gaussian"),
        "the same `kernel`": ({"x": x, "label": label}, old.y, "auto"),
    }
    for message, (X, y, kernel) in cases.items():
        with pytest.raises(ValueError, match=message):
            jkrig.fit(X, y, kernel=kernel, warm_start=old)


@pytest.mark.parametrize("flag", ["shared", "restricted", "calibrate"])
def test_text_for_a_flag_is_refused(flag):
    with pytest.raises(ValueError, match=f"{flag} must be True or False, not 'no'"):
        jkrig.fit(x := np.linspace(0, 1, 12), np.sin(x), **{flag: "no"})
