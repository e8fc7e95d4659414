"""This module computes in float64 inside programs of any precision."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial, wraps
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jkrig.numerics.compiling import LARGE, Effort, host_jit, inside_jit, is_traced
from jkrig.numerics.primitive import (
    equally_varying,
    float64_scope,
    in_float64,
    is_float,
    plain_type,
)
from jkrig.numerics.types import Floats, Namespace

P = ParamSpec("P")
T = TypeVar("T")

# Relative differences below this may be only the rounding error of a long computation.
ROUNDING = 1e-13


def with_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run host code, which no JAX transformation encloses, with float64 switched on."""

    @wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        with float64_scope():
            return function(*args, **kwargs)

    return scoped


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """Run host code on concrete arguments in float64, even if it is called inside `jit`."""

    @wraps(function)
    def outside(*args: P.args, **kwargs: P.kwargs) -> T:
        # Tracing is a property of the thread, so a new thread is outside every transformation.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(with_float64(function), *args, **kwargs).result()

    return outside


def at_once_if_concrete(function: Callable[P, T]) -> Callable[P, T]:
    """Run a call with concrete arguments at once in float64, without staging it even inside `jit`.

    With traced arguments the program's own precision stays, since `call_in_float64` must see it.
    """

    @wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced((args, kwargs)):
            return function(*args, **kwargs)
        if inside_jit():
            return on_host(function)(*args, **kwargs)
        with float64_scope():  # A further wrapper would point warnings away from the caller.
            return function(*args, **kwargs)

    return scoped


def is_concrete(tree: PyTree) -> bool:
    """Tell whether the host can compute on the tree, and hand back arrays on the device."""
    return not is_traced(tree) and not inside_jit()


def namespace_of(*trees: PyTree) -> Namespace:
    """Choose NumPy for concrete arrays, since JAX would compile each small operation on them."""
    return jnp if is_traced(trees) else np


def on_device(tree: T) -> T:
    """Move only the host's arrays, since `jax.device_put` spends as long on those already moved."""
    leaves, structure = jax.tree.flatten(tree)
    moved = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, jax.Array)]))
    return jax.tree.unflatten(
        structure, [own if isinstance(own, jax.Array) else next(moved) for own in leaves]
    )


def host_float64(leaf: ArrayLike) -> np.ndarray:
    values = np.asarray(leaf)
    return values.astype(np.float64, copy=False) if is_float(values) else values


def from_device(tree: T) -> T:
    """Turn the arrays into NumPy's, except for those that are traced."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


def call_in_float64(function: Callable[..., T], *args: PyTree, **static: Hashable) -> T:
    """Call `function`, jitted, in float64 and keep its results in float64."""
    leaves, structure = jax.tree.flatten(args)
    call, float64_program = (function, structure, tuple(static.items())), jax.enable_x64.value
    with float64_scope():
        if not jax.sharding.get_abstract_mesh().explicit_axes:
            return _called(call, float64_program, *leaves)
        # Explicit axes would ask for the sharding of each step, which the compiler can choose.
        own = jax.sharding.auto_axes(partial(_called, call, float64_program), out_sharding=jax.P())
        return own(*map(jnp.asarray, leaves))


def _called(call: tuple, float64_program: bool, *leaves: PyTree) -> PyTree:
    if is_concrete(leaves):
        return _direct(*call)(*leaves)
    (whole, flat), is_manual = _jitted(*call), bool(jax.sharding.get_abstract_mesh().manual_axes)
    if float64_program and not is_manual:
        return whole(*leaves)
    arrays = equally_varying([jnp.asarray(leaf) for leaf in leaves])
    shapes = whole.eval_shape(*(map(plain_type, arrays) if is_manual else arrays))
    return jax.tree.unflatten(jax.tree.structure(shapes), in_float64.bind(*arrays, function=flat))


def without_shortcuts() -> AbstractContextManager:
    """Keep all products in float64, if the calling program has asked for that precision."""
    is_asked = jax.enable_x64.value and jax.default_matmul_precision.value is None
    return jax.default_matmul_precision("highest") if is_asked else nullcontext()


def to_caller_precision(results: T, *inputs: PyTree) -> T:
    """Give float64 `results` the precision of the calling program.

    With the flag off, JAX code gets float32, and NumPy float64 inputs get NumPy float64 back.
    """
    if jax.enable_x64.value:
        return results
    narrow = any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(inputs))
    if narrow or is_traced(results):
        return call_in_float64(_to_float32, results)
    return jax.tree.map(lambda leaf: np.array(leaf)[()], results)


def above_underflow(probability: PyTree) -> PyTree:
    """Keep a probability so far above zero that its logarithm and that one's slope are finite."""
    least = 16 * np.finfo(probability.dtype).tiny
    return (jnp if isinstance(probability, jax.Array) else np).maximum(probability, least)


def as_given(data: Floats) -> np.ndarray:
    """Give a model's data as NumPy has them, or if they are traced at the caller's precision."""
    return cast(np.ndarray, to_caller_precision(data)) if is_traced(data) else np.asarray(data)


def require_host(tree: PyTree, what: str) -> None:
    if is_traced(tree):
        raise TypeError(f"{what} runs on the host, and cannot be inside jit, vmap or grad")


@with_float64
def without_derivatives(tree: T) -> T:
    """Apply `stop_gradient` with float64 on, since it would otherwise cut float64 constants."""
    return jax.lax.stop_gradient(tree)


@with_float64
def as_device_float64(values: Floats) -> Floats:
    """Turn NumPy float64 into a JAX array, which a float32 `jit` does not cut as an argument."""
    return jax.device_put(values) if is_concrete(values) else values


def as_array(values: ArrayLike) -> Floats:
    """Keep a JAX array as it is, stack a list of tracers, and turn all else into NumPy float64."""
    if isinstance(values, jax.Array):
        return values
    if isinstance(values, list | tuple) and is_traced(values):
        return jnp.asarray(values)
    return np.asarray(values, dtype=np.float64)


def _to_float32(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), tree)


def _widened(
    function: Callable[..., PyTree], structure: PyTreeDef, static: tuple
) -> Callable[..., PyTree]:
    def widened(*leaves: jax.Array) -> PyTree:
        wide = [leaf.astype(jnp.float64) if is_float(leaf) else leaf for leaf in leaves]
        return function(*jax.tree.unflatten(structure, wide), **dict(static))

    widened.__name__ = getattr(function, "__name__", "widened")  # Logs and profiles show this name.
    return widened


@lru_cache(maxsize=512)
def _direct(*call: PyTree) -> Callable[..., PyTree]:
    return host_jit(_widened(*call), effort=_effort_by_size)


def _effort_by_size(*leaves: Floats) -> Effort:
    return Effort.HIGH if any(np.size(leaf) >= LARGE for leaf in leaves) else Effort.MEDIUM


@lru_cache(maxsize=512)
def _jitted(*call: PyTree) -> tuple:
    whole = jax.jit(_widened(*call))
    return whole, jax.jit(lambda *leaves: jax.tree.leaves(whole(*leaves)))
