"""`jax.jit` for functions that the host calls directly, with options that suit them."""

import gc
import sys
from collections.abc import Callable
from functools import cache, partial, wraps
from pathlib import Path

import jax
import numpy as np
from jax.stages import Lowered
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jkrig.numerics.stored_code import Program, program_for

# Elementwise loops may use the widest vectors that the processor has.
_CPU_OPTIONS: dict = {"xla_cpu_prefer_vector_width": 512}
# This halves the time to compile, and the speed of elementwise loops on large arrays.
_QUICK_TO_COMPILE: dict = {"xla_cpu_use_fusion_emitters": False}
_LARGE = 2**16  # Elements
_CROWDED = 0.7  # The rest is room for one step's compilations.
_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"  # These need `jit` itself.

_programs: dict[tuple, Program] = {}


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
        _programs.clear()
        jax.clear_caches()
        gc.collect()


def compiler_options(fast: bool) -> dict:
    """Those of the options that this version of XLA knows."""
    wanted = _CPU_OPTIONS if fast else _CPU_OPTIONS | _QUICK_TO_COMPILE
    return dict(filter(_is_known, wanted.items())) if jax.default_backend() == "cpu" else {}


@cache
def _is_known(option: tuple[str, PyTree]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def host_jit(
    function: Callable[..., PyTree], static: tuple[int, ...] = (), hot: bool = False
) -> Callable[..., PyTree]:
    """The result cannot be called inside another `jit`; its `__wrapped__` can.

    On one CPU, the code is kept on disk. A `hot` function may run for longer than it compiles.
    """
    caller = sys._getframe(1)  # noqa: SLF001 - documented, and `inspect.stack` reads every file
    module = caller.f_globals["__name__"]
    fixed = caller.f_code.co_name == "<module>" and module.startswith("jkrig.")
    # Where it is defined tells it from any other, though `vmap` and `grad` keep a function's name.
    place = (module, caller.f_lineno) if fixed else None

    @cache
    def jitted() -> Callable[..., PyTree]:
        return jax.jit(function, static_argnums=static, compiler_options=compiler_options(hot))

    @wraps(function)
    def call(*args: PyTree) -> PyTree:
        if not _on_one_cpu() or any(getattr(jax.config, flag) for flag in _DEBUGGING):
            return jitted()(*args)
        held = tuple(args[index] for index in static)
        leaves, structure = jax.tree.flatten([a for i, a in enumerate(args) if i not in static])
        settings = jax.enable_x64.value, jax.default_matmul_precision.value
        signature = held, structure, tuple(map(_kind, leaves)), settings
        if (program := _programs.get((function, signature))) is None:
            release_if_crowded()
            lower = partial(
                _lowered, function, dict(zip(static, held, strict=True)), structure, leaves
            )
            options = partial(
                compiler_options, hot and any(np.size(leaf) >= _LARGE for leaf in leaves)
            )
            program = program_for(place and (place, signature), lower, options)
            _programs[function, signature] = program
        return program.results.unflatten(program.compiled(*leaves))

    return call


@cache
def _on_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _kind(leaf: PyTree) -> object:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False
    aval = getattr(leaf, "aval", None)
    return type(leaf) if aval is None else (aval.shape, aval.dtype, aval.weak_type)


def _lowered(
    function: Callable[..., PyTree], held: dict[int, object], structure: PyTreeDef, leaves: list
) -> tuple[Lowered, PyTreeDef]:
    results = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        args = structure.unflatten(leaves)
        for index, value in held.items():
            args.insert(index, value)
        outputs, tree = jax.tree.flatten(function(*args))
        results.append(tree)
        return outputs

    # For compilation logs and profiles
    flat.__name__ = flat.__qualname__ = getattr(held.get(0), "__name__", function.__name__)
    return jax.jit(flat).lower(*leaves), results[0]
