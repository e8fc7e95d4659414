"""`jax.jit` for functions that the host calls directly, with options that suit them."""

import gc
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path

import jax
from jaxtyping import PyTree

# On a CPU the first halves the time to compile, at no cost in speed, and the second lets
# elementwise loops use the widest vectors that the processor has.
_CPU_OPTIONS: dict = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
_CROWDED = 0.7  # The rest is room for one step's compilations.


def release_if_crowded() -> None:
    """Drop all compiled code before it exhausts Linux's memory maps, where XLA would crash.

    Each function takes some hundred maps, so a few dozen unlike studies in one process get there.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > _CROWDED * limit:
        jax.clear_caches()
        gc.collect()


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
