"""This module wraps `jax.jit` with compiler options that suit direct calls from the host."""

import gc
from collections.abc import Callable
from enum import Enum
from functools import cache, wraps
from pathlib import Path

import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

LARGE = 2**16  # A loop over so many elements is worth the longest compilation.
# Code is dropped once this share of the memory maps is in use, which leaves room for one step's
# compilations.
_CROWDED = 0.7


class Effort(Enum):
    """An `Effort` says how hard XLA optimises a program for a CPU.

    Each level about doubles the time to compile. Elementwise loops run half as fast again at the
    medium level, and ten times as fast at the high one. Products and factorisations run in
    libraries, at one speed.
    """

    LOW = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 0))
    MEDIUM = (("xla_cpu_use_fusion_emitters", False), ("xla_cpu_prefer_vector_width", 512))
    HIGH = (("xla_cpu_prefer_vector_width", 512),)


def effort_for(rows: int, small: Effort = Effort.LOW, large: Effort = Effort.HIGH) -> Effort:
    """Choose the effort for a program that evaluates a model of so many rows again and again."""
    return small if rows <= 64 else large if rows**2 >= LARGE else Effort.MEDIUM


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def inside_jit() -> bool:
    """Tell whether a program is being staged, so that even constants give traced results."""
    return is_traced(jax.lax.iota(int, 1))


@cache
def _outside_transformations() -> object:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def release_if_crowded() -> None:
    """Drop all compiled code before it exhausts Linux's memory maps, where XLA would crash.

    Each function takes some hundred maps, so a few dozen different studies in one process reach the
    limit.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > _CROWDED * limit:
        jax.clear_caches()
        gc.collect()


def compiler_options(effort: Effort) -> dict:
    """Give those of the effort's compiler options that this version of XLA knows."""
    return dict(filter(_is_known, effort.value)) if jax.default_backend() == "cpu" else {}


@cache
def _is_known(option: tuple[str, PyTree]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def host_jit(
    function: Callable[..., PyTree],
    static: tuple[int, ...] = (),
    effort: Effort | Callable[..., Effort] = Effort.LOW,
) -> Callable[..., PyTree]:
    """Compile `function` for calls from the host. Under a transformation it is a plain `jit`.

    The `effort` may be a function of the arguments. The default suits code that runs a few times.
    """
    is_new = False

    @wraps(function)
    def staged(*args: PyTree) -> PyTree:
        nonlocal is_new
        is_new = True
        return function(*args)

    nested = jax.jit(function, static_argnums=static)  # JAX takes options only at the top level.

    @cache
    def jitted(chosen: Effort) -> Callable[..., PyTree]:
        return jax.jit(staged, static_argnums=static, compiler_options=compiler_options(chosen))

    @wraps(function)
    def call(*args: PyTree) -> PyTree:
        nonlocal is_new
        if get_opaque_trace_state() != _outside_transformations():
            return nested(*args)
        results = jitted(effort(*args) if callable(effort) else effort)(*args)
        if is_new:
            is_new = False
            release_if_crowded()
        return results

    return call
