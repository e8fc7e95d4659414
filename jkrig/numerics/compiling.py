"""`jax.jit` for functions that the host calls directly, with options that suit them."""

from collections.abc import Callable
from functools import cache, wraps

import jax
from jaxtyping import PyTree

# On a CPU the first halves the time to compile, at no cost in speed, and the second lets
# elementwise loops use the widest vectors that the processor has.
_CPU_OPTIONS: dict = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}


@cache
def compiler_options() -> dict:
    """Those of the options that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def host_jit(
    function: Callable[..., PyTree], static: tuple[int, ...] = ()
) -> Callable[..., PyTree]:
    """The result cannot be called inside another `jit`; its `__wrapped__` can."""

    @cache
    def jitted() -> Callable[..., PyTree]:
        return jax.jit(function, static_argnums=static, compiler_options=compiler_options())

    return wraps(function)(lambda *args: jitted()(*args))
