"""`fit` inside jit, vmap and grad, against concrete fits and finite differences."""

from collections import OrderedDict

import jax
import numpy as np
import pytest

import jkrig
from jkrig import kernels

pytestmark = pytest.mark.filterwarnings("ignore:the data look noisy")
RNG = np.random.default_rng(0)
X, QUERIES = RNG.random((24, 2)), RNG.random((5, 2))
Y = np.sin(5 * X[:, 0]) * np.abs(X[:, 1] - 0.3) + 0.03 * RNG.normal(size=24)
SLOPES = np.column_stack([5 * np.cos(5 * X[:, 0]) * np.abs(X[:, 1] - 0.3), np.full(24, np.nan)])
TILT = RNG.normal(size=24)


class Rational(kernels.Kernel):
    shape: float = 1.0

    def correlation(self, offset):
        return (1 + offset @ offset / (2 * self.shape)) ** -self.shape


OPTIONS = [
    {"trend": "linear", "calibrate": False},  # Without the choices that a trace makes by shape
    {"kernel": "matern32", "noise": "estimate", "restricted": True},
    {"kernel": "gaussian", "noise": 1e-3, "trend": jkrig.Quadratic([0])},
    {"kernel": "matern52", "gradients": SLOPES},
    {"kernel": "power_exponential"},
    {"kernel": "additive"},
    {"kernel": "learned_metric"},
    {"kernel": Rational([0.5, 0.5])},
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda own: str(own.get("kernel", "auto"))[:9])
@pytest.mark.slow_after(1)
@pytest.mark.lengthy_after(2)
def test_a_traced_fit_is_the_concrete_one_and_has_its_derivatives(options, float64):
    options = {"noise": 0} | options  # The search for noise has a test of its own.

    def moments(step):
        model = jkrig.fit(X + 0.1 * step * TILT[::-1, None], Y + 0.1 * step * TILT, **options)
        mean, variance = model.predict(QUERIES)
        return (both := mean.sum() + 10 * variance.sum()), both

    slope, value = jax.jit(jax.grad(moments, has_aux=True))(0.0)
    assert value == pytest.approx(float(moments(0.0)[0]), rel=1e-4)
    assert slope == pytest.approx(float(moments(1e-3)[0] - moments(-1e-3)[0]) / 2e-3, rel=0.02)


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_float32_program_takes_derivatives_through_a_fit_with_gradient_data():
    def mean(scale):
        slopes = scale * np.nan_to_num(SLOPES) + 0 * SLOPES  # Its unknown entries stay NaN.
        model = jkrig.fit(X, scale * Y, gradients=slopes, kernel="matern52", starts=1, noise=0)
        return model.mean(QUERIES).sum()

    # A fit is proportional to its data.
    value, slope = jax.jit(jax.value_and_grad(mean))(2.0)
    assert value.dtype == slope.dtype == np.float32
    assert [value / 2, slope] == pytest.approx([mean(1.0)] * 2, rel=1e-3)


@pytest.mark.parametrize("way", [jax.jit, jax.jacfwd], ids=["jit", "jacfwd"])
@pytest.mark.slow_after(1)
def test_a_fit_is_staged_in_a_float32_program(way):
    def mean(scale):
        return jkrig.fit(X, scale * Y, kernel="matern32", noise=0).mean(QUERIES)

    np.testing.assert_allclose(way(mean)(1.0), mean(1.0), rtol=1e-3)


def test_columns_that_jax_may_have_sorted_are_refused():
    def mean(table):
        return jkrig.condition(kernels.Matern52([0.2, 2.0]), table, Y).mean(QUERIES)

    columns = {"z": X[:, 0], "a": X[:, 1]}
    for function in (mean, lambda table: jkrig.fit(table, Y), lambda table: jkrig.fit(X, table)):
        with pytest.raises(TypeError, match="OrderedDict"):
            jax.jit(function)(columns)
    np.testing.assert_allclose(jax.jit(mean)(OrderedDict(columns)), mean(X), atol=1e-4)


def test_a_traced_negative_noise_gives_no_number():
    kernel = kernels.Matern32(0.1)
    mean = jax.jit(lambda own: jkrig.condition(kernel, X, Y, noise=own, variance=1.0).mean(X))
    assert np.isfinite(mean(1e-4)).all() and np.isnan(mean(-1e-4)).all()


def test_many_fits_under_vmap_in_a_float32_program_are_those_of_a_loop():
    rng = np.random.default_rng(1)
    tables = rng.random((4, 30, 3)).astype(np.float32)
    tables[1, 7], tables[2, :, 2] = tables[1, 3], 0.5  # A repeated row, and a constant input
    values = np.sin(4 * tables @ np.float32([1, 0.7, 0.2]))
    queries = 0.5 + 0.2 * rng.random((6, 3)) * [1, 1, 0]
    mean, variance = jax.vmap(lambda X, y: jkrig.fit(X, y).predict(queries))(tables, values)
    with pytest.warns(UserWarning, match="constant"):
        loop = [jkrig.fit(*pair).predict(queries) for pair in zip(tables, values, strict=True)]
    assert mean.dtype == np.float32
    np.testing.assert_allclose(mean, [own[0] for own in loop], atol=1e-3)
    assert np.all(np.abs(mean - np.sin(4 * queries @ [1, 0.7, 0.2])) < 1e-3 + 4 * variance**0.5)


@pytest.mark.slow
def test_rows_that_contradict_each_other_give_no_number(float64):
    fitted = jax.jit(lambda X, y: jkrig.fit(X, y, noise=0).mean(QUERIES))
    assert np.isfinite(fitted(X, Y)).all()
    assert np.isnan(fitted(np.vstack([X[:-1], X[0]]), Y)).all()


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_model_leaves_a_trace_whole_and_starts_the_next_fit_in_a_scan(float64, tmp_path):
    fit = jax.jit(lambda y, warm: jkrig.fit(X, y, kernel="matern52", warm_start=warm))
    outputs = np.column_stack([Y, X[:, 0] * Y])
    first = fit(outputs, None)
    last, _ = jax.lax.scan(lambda old, k: (fit(k * outputs, old), k), first, np.array([2.0, 3.0]))
    jkrig.save(last, tmp_path / "model.npz")
    expected = 3 * jkrig.fit(X, outputs, kernel="matern52").mean(QUERIES)
    np.testing.assert_allclose(
        jkrig.load(tmp_path / "model.npz").mean(QUERIES), expected, atol=1e-3
    )


def test_concrete_data_are_fitted_once_while_a_program_is_traced():
    mean = jax.jit(lambda queries: jkrig.fit(X, Y).mean(queries))(QUERIES)
    np.testing.assert_allclose(mean, jkrig.fit(X, Y).mean(QUERIES), atol=1e-5)


@pytest.mark.parametrize(
    "option",
    [{"trend": "dynamic"}, {"method": "vecchia"}, {"cheaper": [(X, Y)]}, {"components": 2}],
)
def test_options_that_need_the_values_say_so(option):
    with pytest.raises(TypeError, match=f"{next(iter(option))}.*concrete"):
        jax.jit(lambda y: jkrig.fit(X, y, **option))(Y)
