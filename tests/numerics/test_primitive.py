"""The float64 primitive leans on JAX's internals. On a JAX that changes one, its test fails."""

import importlib

import jax
import jax.numpy as jnp
import pytest

from jkrig.numerics.precision import call_in_float64, to_caller_precision

MEND = f"JAX {jax.__version__} has changed what jkrig/numerics/primitive.py relies on: "


@pytest.mark.parametrize(
    "name",
    [
        "jax.extend.core.Primitive",
        "jax.core.ShapedArray",
        "jax.core.Tracer",
        "jax.interpreters.ad.Zero",
        "jax.interpreters.ad.instantiate_zeros",
        "jax.interpreters.ad.is_undefined_primal",
        "jax.interpreters.ad.primitive_jvps",
        "jax.interpreters.ad.primitive_transposes",
        "jax.interpreters.batching.fancy_primitive_batchers",
        "jax.interpreters.mlir.lower_fun",
        "jax.interpreters.mlir.register_lowering",
    ],
)
def test_jax_still_offers(name):
    module, attribute = name.rsplit(".", 1)
    assert hasattr(importlib.import_module(module), attribute), MEND + f"{name} is gone"


def cancelling(x):
    """3 x, of which float32 would leave nothing, in the value and in every derivative."""
    return x * (1e9 + 3) - x * 1e9


def f(x):
    return to_caller_precision(call_in_float64(cancelling, x), x)


RULES = {
    "evaluation": lambda x: jax.core.eval_jaxpr((j := jax.make_jaxpr(f)(x)).jaxpr, j.consts, x)[0],
    "abstract evaluation and lowering": jax.jit(f),
    "batching": lambda x: jax.vmap(jax.jit(f))(x[None])[0],
    "jvp": lambda x: jax.jvp(jax.jit(f), (x,), (x,))[1],
    "transposition": jax.grad(jax.jit(f)),
}


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_keeps_float64_in_a_float32_program(rule):
    x = jnp.float32(1)
    assert cancelling(x) == 0, "the test must be able to tell the precisions apart"
    assert "in_float64" in str(jax.make_jaxpr(f)(x)), MEND + "a traced call misses the primitive"
    try:
        value = RULES[rule](x)
    except Exception as error:
        pytest.fail(MEND + f"the rule for {rule} raises {error!r}")
    assert (value, value.dtype) == (3, jnp.float32), MEND + f"the rule for {rule} loses float64"
