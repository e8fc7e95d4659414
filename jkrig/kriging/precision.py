"""Float64 computation inside programs of any precision.

A scoped `jax.enable_x64` is not enough: under `vmap(jit(f))` JAX replays the traced operations
after the scope has closed, in float32. So the computation is one opaque primitive, and each of its
transformation rules opens the scope again.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jkrig.kriging.compiling import host_jit

P = ParamSpec("P")
T = TypeVar("T")
Flat = Callable[..., list[jax.Array]]

_wide = Primitive("in_float64")
_wide.multiple_results = True
_cached = lru_cache(maxsize=512)


def with_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run host code, which no JAX transformation encloses, with float64 switched on."""

    @wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return scoped


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """As `with_float64`, for host code with concrete arguments that may be called inside `jit`."""

    @wraps(function)
    def outside(*args: P.args, **kwargs: P.kwargs) -> T:
        # Tracing is a property of the thread, so a new thread is outside every transformation.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(with_float64(function), *args, **kwargs).result()

    return outside


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _inside_jit() -> bool:
    # There even an operation on constants gives a tracer.
    return is_traced(jax.lax.iota(int, 1))


def call_wide(function: Callable[..., T], *args: Any, **static: Any) -> T:
    """Call `function`, jitted, in float64 and keep its results in float64."""
    leaves, structure = jax.tree.flatten(args)
    direct, whole, flat = _jitted(function, structure, tuple(static.items()))
    wide_program = jax.enable_x64.value
    with jax.enable_x64(True):
        if not is_traced(leaves) and not _inside_jit():
            return direct(*leaves)
        if wide_program:
            return whole(*leaves)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        shapes = whole.eval_shape(*leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), _wide.bind(*leaves, function=flat))


def hand_back(results: T, *inputs: Any) -> T:
    """Give float64 `results` the precision of the calling program.

    With the flag off, JAX code gets float32, and NumPy float64 inputs get NumPy float64 back.
    """
    if jax.enable_x64.value:
        return results
    narrow = any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(inputs))
    if narrow or is_traced(results):
        return call_wide(_to_float32, results)
    return jax.tree.map(lambda leaf: np.array(leaf)[()], results)


@with_float64
def without_derivatives(tree: T) -> T:
    """`stop_gradient`, which outside this scope would cut float64 constants."""
    return jax.lax.stop_gradient(tree)


@with_float64
def kept_whole(values: Any) -> Any:
    """NumPy float64 as a JAX array, which a float32 `jit` does not cut when it is an argument."""
    return values if is_traced(values) or _inside_jit() else jax.device_put(values)


def as_array(values: Any) -> Any:
    """JAX arrays as they are, lists of tracers stacked, and all else as NumPy float64."""
    if isinstance(values, jax.Array):
        return values
    if isinstance(values, list | tuple) and is_traced(values):
        return jnp.asarray(values)
    return np.asarray(values, dtype=np.float64)


def _to_float32(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), tree)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


@_cached
def _jitted(function: Callable[..., Any], structure: Any, static: tuple) -> tuple[Any, Any, Flat]:
    @wraps(function)
    def widened(*leaves: jax.Array) -> Any:
        wide = [leaf.astype(jnp.float64) if _is_float(leaf) else leaf for leaf in leaves]
        return function(*jax.tree.unflatten(structure, wide), **dict(static))

    del widened.__wrapped__  # Only the name is wanted, for compilation logs and profiles.
    whole = jax.jit(widened)
    return host_jit(widened), whole, jax.jit(lambda *leaves: jax.tree.leaves(whole(*leaves)))


def _merge(flags: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    first, second = iter(chosen), iter(others)
    return [next(first if flag else second) for flag in flags]


def _pick(flags: Sequence[bool], values: Sequence[Any], wanted: bool = True) -> list[Any]:
    return [value for flag, value in zip(flags, values, strict=True) if flag == wanted]


@_cached
def _batched(function: Flat, axes: tuple[int | None, ...]) -> Flat:
    return jax.jit(jax.vmap(function, in_axes=axes))


@_cached
def _tangent(function: Flat, active: tuple[bool, ...]) -> Flat:
    def tangent(*args: jax.Array) -> list[jax.Array]:
        primals = args[: len(active)]
        tangents = list(args[len(active) :])

        def floats(*moving: jax.Array) -> list[jax.Array]:
            outputs = function(*_merge(active, moving, _pick(active, primals, False)))
            return [output for output in outputs if _is_float(output)]

        return jax.jvp(floats, _pick(active, primals), tangents)[1]

    return jax.jit(tangent)


@_cached
def _transposed(function: Flat, linear: tuple[bool, ...], types: tuple) -> Flat:
    def transposed(*args: jax.Array) -> list[jax.Array]:
        known = args[: linear.count(False)]
        cotangents = list(args[linear.count(False) :])
        zeros = [jnp.zeros(shape, dtype) for shape, dtype in types]
        _, pull_back = jax.vjp(lambda *moving: function(*_merge(linear, moving, known)), *zeros)
        return list(pull_back(cotangents))

    return jax.jit(transposed)


@_wide.def_impl
@with_float64
def _evaluate(*args: jax.Array, function: Flat) -> list[jax.Array]:
    return function(*args)


@_wide.def_abstract_eval
@with_float64
def _shapes(*avals: Any, function: Flat) -> list[Any]:
    shapes = jax.eval_shape(function, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals))
    return [jax.core.ShapedArray(shape.shape, shape.dtype) for shape in shapes]


@with_float64
def _lower(context: Any, *args: Any, function: Flat) -> Any:
    return mlir.lower_fun(function, multiple_results=True)(context, *args)


@with_float64
def _batch(_: Any, args: Sequence[Any], axes: Sequence[Any], *, function: Flat) -> Any:
    if all(axis is None for axis in axes):
        outputs = _wide.bind(*args, function=function)
        return outputs, [None] * len(outputs)
    outputs = _wide.bind(*args, function=_batched(function, tuple(axes)))
    return outputs, [0] * len(outputs)


@with_float64
def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, function: Flat) -> Any:
    active = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    outputs = _wide.bind(*primals, function=function)
    moved = _wide.bind(*primals, *_pick(active, tangents), function=_tangent(function, active))
    floats = [_is_float(output) for output in outputs]
    still = [ad.Zero(jax.typeof(o).to_tangent_aval()) for o in _pick(floats, outputs, False)]
    return outputs, _merge(floats, moved, still)


@with_float64
def _transpose(cotangents: Sequence[Any], *args: Any, function: Flat) -> list[Any]:
    linear = tuple(ad.is_undefined_primal(arg) for arg in args)
    types = tuple((arg.aval.shape, arg.aval.dtype) for arg in _pick(linear, args))
    known = _pick(linear, args, False)
    pulled = _wide.bind(
        *known,
        *map(ad.instantiate_zeros, cotangents),
        function=_transposed(function, linear, types),
    )
    return _merge(linear, pulled, [None] * len(known))


mlir.register_lowering(_wide, _lower)
batching.fancy_primitive_batchers[_wide] = _batch
ad.primitive_jvps[_wide] = _jvp
ad.primitive_transposes[_wide] = _transpose
