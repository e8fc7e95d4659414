import jax
import numpy as np
import pytest

import jkrig
from jkrig.numerics.precision import with_float64


def model_and_queries(inputs, length):
    rng = np.random.default_rng(inputs)
    X = rng.random((600, inputs))
    kernel = jkrig.kernels.Matern52(np.full(inputs, length))
    return jkrig.condition(kernel, X, np.sin(X.sum(axis=1))), rng.random((512, inputs))


def in_float64(function, *args):
    with jax.default_matmul_precision("highest"):
        return function(*args)


@pytest.mark.parametrize("inputs", [2, 6])
@pytest.mark.slow_after(1)
def test_variances_are_right_to_one_per_cent_however_ill_conditioned(inputs):
    for length in (0.05, 0.3, 1.0, 5.0):
        model, queries = model_and_queries(inputs, length)
        for own in (queries, np.vstack([queries[1:], model.X[0] + 1e-4])):
            exact = in_float64(model.predict, own)
            np.testing.assert_allclose(model.predict(own)[1], exact[1], rtol=0.01)
            np.testing.assert_allclose(model.predict(own)[0], exact[0], rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@with_float64
@jax.default_matmul_precision("default")
@pytest.mark.lengthy
def test_rounded_variances_have_the_slopes_of_exact_ones():
    model, queries = model_and_queries(6, 0.5)
    rounding = np.abs(model.predict(queries)[1] / in_float64(model.predict, queries)[1] - 1).max()
    assert 1e-10 < rounding < 1e-3

    def total(queries, length):
        own = jkrig.condition(jkrig.kernels.Matern52(length), model.X, model.y)
        return own.predict(queries)[1].sum()

    queries[0] = model.X[0] + 1e-3  # It rounds too much, and is taken again alone.
    for slope in (jax.grad(lambda q, _: model.predict(q)[1].sum()), jax.grad(total, 1)):
        exact = in_float64(slope, queries, 0.5)
        np.testing.assert_allclose(slope(queries, 0.5), exact, atol=1e-3 * np.abs(exact).max())


@with_float64
@jax.default_matmul_precision("default")
def test_it_lowers_for_cuda():
    model, queries = model_and_queries(6, 0.5)
    traced = jax.jit(jax.grad(lambda q, m: m.predict(q)[1].sum())).trace(queries, model)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "f32" in text and "callback" not in text and "lapack" not in text
