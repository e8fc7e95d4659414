"""A model inside a JAX program gives what the plain call gives."""

import io
import pickle
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import differences, python, sample, wave
from scipy import stats

import jkrig
from jkrig import kernels

X, y = sample(15)
# These numbers are exact in float32, so that both precisions get the same question.
Q = np.float32(sample(4, seed=1)[0]).astype(float)
KERNEL = kernels.Matern52([0.5, 1.0])


@cache
def fitted(kind="plain"):
    return {
        "plain": lambda: jkrig.fit(X, y, kernel="matern52"),
        "logged": lambda: jkrig.fit(X, np.exp(5 * np.c_[y, X[:, 0]])),
        "ensemble": lambda: jkrig.bayesian(fitted(), draws=3, warmup=10),
        "components": lambda: jkrig.fit(X, np.outer(y, [1, 2, 3.0]) ** 2, components=2),
    }[kind]()


def added(model, q):
    return model.add(q[0], model.mean(q[1])).predict(q[1:])


CALLS = {
    "predict": lambda m, q: m.predict(q),
    "rows": lambda m, q: (m.X * q[0], m.y, m.leave_one_out()),
    "add": added,
    "path": lambda m, q: m.path(jax.random.key(1), waves=32)(q),
    "mean": lambda m, q: m.mean(q[0]),
    "interval": lambda m, q: m.interval(q, 0.9, measured=True),
    "covariance": lambda m, q: (m.covariance(q), m.covariance(q[:1], q)),
    "sample": lambda m, q: m.sample(q, 2, seed=jax.random.PRNGKey(1)),
    "parts": lambda m, q: (m.noise_at(q), m.kernel.lengths, m.variance, m.noise, m.jitter, m.doubt),
    "reserve": lambda m, q: added(m.reserve(2), q),
}
CASES = [
    (kind, name, is_wide)
    for kind in ("plain", "logged", "ensemble", "components")
    for name in CALLS
    for is_wide in (False, True)
    if kind != "components" or name not in ("add", "reserve")
]


@pytest.mark.slow_after(4)
@pytest.mark.lengthy_after(28)
@pytest.mark.parametrize(("kind", "name", "is_wide"), CASES)
def test_every_transformation_gives_the_plain_value(kind, name, is_wide):
    model, call = fitted(kind), CALLS[name]
    plain = jax.tree.leaves(call(model, Q))

    def total(q, model):
        return sum(leaf.sum() for leaf in jax.tree.leaves(call(model, q)))

    # Long lengths leave too much rounding for a small step, so two larger ones are extrapolated.
    near, far = (differences(lambda q: total(q, model), Q, step) for step in (1e-3, 2e-3))
    slopes = (4 * near - far) / 3
    with jax.enable_x64(is_wide):
        twice = jnp.stack([Q, Q])
        batches = [
            jax.tree.map(lambda own: own[None], jax.jit(call)(model, Q)),
            jax.vmap(lambda q: call(model, q))(twice),
            jax.lax.scan(lambda m, q: (m, call(m, q)), model, twice)[1],
        ]
        gradient = jax.jit(jax.grad(total))(Q, model)
    for batch in batches:
        for own, expected in zip(jax.tree.leaves(batch), plain, strict=True):
            assert own.dtype == (np.float64 if is_wide else np.float32)
            size = np.abs(expected).max()
            np.testing.assert_allclose(own[-1], expected, rtol=1e-3, atol=2e-5 * size)
    np.testing.assert_allclose(gradient, slopes, atol=2e-3 * np.abs(slopes).max())


@pytest.mark.parametrize("is_wide", [False, True])
def test_a_buffer_fills_in_a_scan(is_wide):
    seen = np.arange(15) < 3
    buffer = np.where(seen[:, None], X, np.nan), np.where(seen, y, np.nan)
    whole = jkrig.condition(KERNEL, X, y)
    with jax.enable_x64(is_wide):
        start = jkrig.condition(KERNEL, *buffer, mask=seen)
        end, _ = jax.lax.scan(lambda m, row: (m.add(*row), None), start, (X[3:], y[3:]))
        overfull = jax.jit(lambda m: m.add(Q[0], 1.0).mean(Q))(end)
        rows = jax.jit(lambda m: m.y)(start)
    np.testing.assert_allclose(end.predict(Q), whole.predict(Q), rtol=1e-4)
    np.testing.assert_allclose(rows, buffer[1], rtol=1e-6)
    assert np.isnan(overfull).all() and len(start.X) == 3 and len(end.add(Q[0], 1.0).X) == 16
    with pytest.raises(TypeError, match="use model.reserve"):
        jax.lax.scan(lambda m, q: (m.add(q, 1.0), None), whole, Q)


@pytest.mark.usefixtures("float64")
def test_unused_rows_are_left_out_however_they_are_marked():
    seen, options = np.arange(15) % 4 > 0, {"variance": 2.0, "trend": "linear"}
    holes, noise = np.where(seen, y, np.nan), np.where(seen, 0.01, np.inf)

    def answers(X, y, **marks):
        own = {"noise": 0.01} | options | marks
        mean = jkrig.condition(KERNEL, X, y, **own).mean(Q)
        return jnp.append(mean, jkrig.log_likelihood(KERNEL, X, y, **own))

    expected = answers(X[seen], y[seen])
    for call in (answers, jax.jit(answers)):
        np.testing.assert_allclose(call(X, holes, mask=seen), expected, rtol=1e-9)
        np.testing.assert_allclose(call(X, holes, noise=noise), expected, rtol=1e-9)
    slopes = jax.grad(lambda y: answers(X, y, mask=seen).sum())(holes)
    assert np.all(slopes[~seen] == 0) and np.isfinite(slopes).all()
    assert len(jkrig.fit(X, holes, mask=seen).X) == seen.sum()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_a_traced_fit_takes_a_mask_and_a_key():
    def mean(key, seen):
        return jkrig.fit(X, jnp.where(seen, y, jnp.nan), mask=seen, seed=key, **options).mean(Q)

    options = {"kernel": "matern52", "trend": "constant", "noise": 0}
    found = jax.jit(mean)(jax.random.key(0), np.arange(15) > 2)
    np.testing.assert_allclose(found, jkrig.fit(X[3:], y[3:], **options).mean(Q), rtol=1e-3)


@pytest.mark.usefixtures("float64")
def test_a_repeated_row_counts_once_inside_jit_too():
    rows = np.append(np.arange(15), 3)
    inside = jax.jit(jkrig.log_likelihood)(KERNEL, X[rows], y[rows])
    assert inside == pytest.approx(float(jkrig.log_likelihood(KERNEL, X, y)), rel=1e-9)
    assert np.isnan(jax.jit(jkrig.log_likelihood)(KERNEL, X[rows], np.append(y, 9.0)))


class Layer(eqx.Module):
    shift: jax.Array
    model: jkrig.Model


@pytest.mark.parametrize("is_wide", [False, True])
def test_training_and_saving_leave_a_model_as_it_is(is_wide):
    optimiser, file = optax.adamw(0.1, weight_decay=0.1), io.BytesIO()

    @eqx.filter_jit
    def step(layer, state):
        slopes = eqx.filter_grad(lambda own: own.model.mean(Q[0] + own.shift) ** 2)(layer)
        updates, state = optimiser.update(slopes, state, eqx.filter(layer, eqx.is_inexact_array))
        return eqx.apply_updates(layer, updates), state

    with jax.enable_x64(is_wide):
        layer = Layer(jnp.zeros(2), fitted())
        layer, _ = step(layer, optimiser.init(eqx.filter(layer, eqx.is_inexact_array)))
        eqx.tree_serialise_leaves(file, layer)
        layer = eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), layer)
    np.testing.assert_allclose(np.abs(layer.shift), 0.1, rtol=1e-4)
    for model in (layer.model, pickle.loads(pickle.dumps(layer.model))):
        np.testing.assert_array_equal(model.predict(Q), fitted().predict(Q))


def test_stacked_models_name_vmap():
    models = jax.vmap(lambda y: jkrig.condition(KERNEL, X, y))(np.stack([y, 2 * y]))
    for use in (lambda m: m.kernel, lambda m: m.mean(Q), lambda m: m.X):
        with pytest.raises(TypeError, match="vmap"):
            use(models)
    assert jax.vmap(lambda m: m.kernel.lengths)(models).shape == (2, 2) and "stacked" in str(models)


@pytest.mark.parametrize("is_wide", [False, True])
def test_a_far_fragility_has_a_logarithm(is_wide):
    with jax.enable_x64(is_wide):
        plain = jax.value_and_grad(lambda m: jnp.log(jkrig.fragility(m, 0.0, 1.0, 0.1)))(-5.0)
        exact = jax.value_and_grad(lambda m: jkrig.fragility(m, 0.0, 1.0, 0.1, log=True))(-5.0)
    assert np.isfinite(plain).all()
    np.testing.assert_allclose(exact, [stats.norm.logcdf(-50), 500.2], rtol=1e-4)


@pytest.mark.usefixtures("float64")
def test_with_float64_on_no_product_is_rounded():
    model = jkrig.condition(kernels.Matern32(0.3), *sample(600, inputs=4))
    assert "f32" not in jax.jit(model.predict).lower(np.zeros((256, 4))).as_text()


def test_strict_promotion_and_a_symbolic_batch():
    model, expected = fitted(), fitted().predict(Q)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        np.testing.assert_allclose(jax.jit(model.predict)(Q), expected, rtol=1e-5)
        assert np.isfinite(jax.grad(lambda y: jkrig.log_likelihood(KERNEL, X, y))(y)).all()
        assert np.isfinite(jax.jit(lambda m, q: added(m, q)[0])(model, Q)).all()
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 2"), np.float32)
    for function in (model.predict, jax.vmap(model.predict)):
        exported = jax.export.export(jax.jit(function))(shape)
        np.testing.assert_allclose(exported.call(np.float32(Q)), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("is_wide", [False, True])
def test_queries_may_be_sharded(is_wide):
    code = f"""
import jax, numpy as np, jkrig
jax.config.update("jax_num_cpu_devices", 2); jax.config.update("jax_enable_x64", {is_wide})
X = np.random.default_rng(0).random((15, 2))
model, Q = jkrig.fit(X, np.sin(4 * X[:, 0])), jax.numpy.asarray(X[:8] + 0.1)
def total(q): return sum(model.predict(q))
expected = jax.grad(lambda q: total(q).sum())(Q)
for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    with jax.set_mesh(mesh := jax.make_mesh((2,), ("q",), axis_types=(kind,))):
        spread = jax.device_put(Q, jax.NamedSharding(mesh, jax.P("q")))
        for f in (total, jax.shard_map(total, in_specs=jax.P("q"), out_specs=jax.P("q"))):
            print(np.allclose(jax.jit(jax.grad(lambda q: f(q).sum()))(spread), expected, rtol=1e-4))
"""
    assert python(code).split() == ["True"] * 4


def test_every_seed_may_be_a_key():
    problem = jkrig.Problem(lambda p: {"y": p["a"]}, uncertain={"a": stats.norm()})
    for key in (jax.random.key(7), jax.random.PRNGKey(7)):
        np.testing.assert_array_equal(jkrig.design(5, 2, seed=key), jkrig.design(5, 2, seed=7))
        assert problem.sample(1, seed=key) == problem.sample(1, seed=7)
        assert jkrig.Study(problem, seed=key).ask() == jkrig.Study(problem, seed=7).ask()
        assert jkrig.fit(X, wave(X), seed=key).mean(Q[0]) == jkrig.fit(X, y, seed=7).mean(Q[0])
    with pytest.raises(ValueError, match="seed must be"):
        jkrig.fit(X, y, seed=1.5)
