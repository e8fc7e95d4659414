from functools import cache
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python, sample

import jkrig

X, y = sample(40)
POINTS = sample(3, seed=1)[0].astype(np.float32)


@cache
def model():
    """Too ill-conditioned for float32, whose variance would be rounding noise."""
    return jkrig.condition(jkrig.kernels.Gaussian([0.5, 0.8]), X, y)


def score(x, model):
    mean, variance = model.predict(x)
    return mean + 1e5 * variance


@cache
def reference(order):
    with jax.enable_x64(True):
        derivative = [score, jax.grad(score), jax.hessian(score)][order]
        return np.array([jax.jit(derivative)(x, model()) for x in POINTS.astype(float)])


def scanned(f):
    return lambda xs, m: jax.lax.scan(lambda m, x: (m, f(x, m)), m, xs)[1]


def mapped(f):
    return jax.vmap(f, (0, None))


def summed_grad(f):
    """The gradient for each point, whether or not `f` is already batched."""
    return jax.grad(lambda x, m: f(x, m).sum())


ORDERS = [
    (order, 1) for loop in (mapped, scanned) for order in permutations([jax.jit, loop, summed_grad])
] + [
    ((jax.jit, mapped), 0),
    ((jax.jit, scanned, jax.jit), 0),
    ((jax.jit, jax.jacfwd, jax.jit, mapped), 1),
    ((jax.jit, jax.hessian, mapped), 2),
    ((jax.grad, jax.jit, jax.jacrev, scanned), 2),
    ((jax.checkpoint, jax.jacfwd, jax.jacfwd, jax.jit, mapped), 2),
]


@pytest.mark.parametrize("flag", [False, True])
@pytest.mark.parametrize(
    ("order", "degree"),
    ORDERS,
    ids=lambda o: "-".join(f.__name__ for f in o) if isinstance(o, tuple) else "",
)
@pytest.mark.slow_after(4)
@pytest.mark.lengthy_after(12)
def test_every_order_of_transformations(order, degree, flag):
    function = score
    expected = reference(degree)
    for transform in order:
        function = transform(function)
    with jax.enable_x64(flag):
        result = function(jnp.asarray(POINTS, float), model())
    assert result.dtype == (np.float64 if flag else np.float32)
    np.testing.assert_allclose(result, expected, rtol=2e-4, atol=1e-5)


@pytest.mark.slow
def test_pure_functions_inside_a_float32_program():
    def both(lengths, targets):
        kernel = jkrig.kernels.Matern52(lengths)
        return (
            jkrig.log_likelihood(kernel, X, targets)
            + jkrig.condition(kernel, X, targets).mean(POINTS).sum()
        )

    function = jax.vmap(jax.jit(jax.grad(both, (0, 1))), (0, None))
    narrow = function(POINTS + 1, y.astype(np.float32))
    with jax.enable_x64(True):
        wide = function((POINTS + 1).astype(float), y.astype(np.float32).astype(float))
    for ours, expected in zip(narrow, wide, strict=True):
        assert ours.dtype == np.float32
        np.testing.assert_allclose(ours, expected, rtol=1e-5)


def test_numpy_gets_float64_and_a_cut_buffer_is_refused():
    assert model().mean(X).dtype == np.float64 and model().mean(jnp.asarray(X)).dtype == np.float32
    assert jax.jit(lambda: model().mean(X[0]))() == pytest.approx(y[0], rel=1e-5)
    copied = jax.tree.map(np.asarray, model())
    assert jax.jit(score)(POINTS[0], copied) == jax.jit(score)(POINTS[0], model())
    with pytest.raises(TypeError, match="jax_enable_x64"):
        jax.jit(score)(POINTS[0], jax.tree.map(np.asarray, model().reserve(1)))


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = """
import sys, jax, numpyro.distributions
before, loaded = dict(jax.config.values), set(sys.modules)
import jkrig
print([k for k, v in before.items() if jax.config.values[k] != v])
heavy = {"optax", "sklearn", "pymoo", "matplotlib", "rich", "loky", "dask"}
print({m.split(".")[0] for m in set(sys.modules) - loaded} & heavy)
"""
    assert python(code).split() == ["[]", "set()"]
