"""This module defines a JAX primitive that runs a function in float64, under any transformation.

A scoped `jax.enable_x64` is not enough: under `vmap(jit(f))` JAX replays the traced operations
after the scope has closed, in float32. So the computation is one opaque primitive, and each of its
transformation rules opens the scope again. Those rules use interfaces that JAX may change;
tests/numerics/test_primitive.py names the one that has.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jkrig.numerics.types import Floats

T = TypeVar("T")
Flat = Callable[..., list[jax.Array]]

in_float64 = Primitive("in_float64")
in_float64.multiple_results = True
_cached = lru_cache(maxsize=512)


@contextmanager
def float64_scope() -> Iterator[None]:
    """Switch float64 on, with JAX's usual promotion, whatever the calling program has chosen."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def _scoped(rule: Callable[..., T]) -> Callable[..., T]:
    def scoped(*args: PyTree, function: Flat) -> T:
        with float64_scope():
            return rule(*args, function=function)

    return scoped


def is_float(value: Floats) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def equally_varying(arrays: list[jax.Array]) -> list[jax.Array]:
    """Inside `shard_map`, mark all arrays as varying over each axis over which one of them does.

    The primitive's function then need not know of those axes, and its results vary likewise.
    """
    each = [jax.typeof(own).manual_axis_type.varying for own in arrays]
    lacking = [tuple(frozenset().union(*each) - own) for own in each]
    pairs = zip(arrays, lacking, strict=True)
    return [jax.lax.pcast(own, axes, to="varying") if axes else own for own, axes in pairs]


def plain_type(array: PyTree) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _merge(flags: Sequence[bool], chosen: Sequence[T], others: Sequence[T]) -> list[T]:
    first, second = iter(chosen), iter(others)
    return [next(first if flag else second) for flag in flags]


def _pick(flags: Sequence[bool], values: Sequence[T], wanted: bool = True) -> list[T]:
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
            return [output for output in outputs if is_float(output)]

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


@in_float64.def_impl
@_scoped
def _evaluate(*args: jax.Array, function: Flat) -> list[jax.Array]:
    return function(*args)


@in_float64.def_abstract_eval
@_scoped
def _shapes(*avals: jax.core.ShapedArray, function: Flat) -> list[jax.core.ShapedArray]:
    shapes = jax.eval_shape(function, *map(plain_type, avals))
    return [_typed(shape, _varying(avals)) for shape in shapes]


def _varying(types: Sequence[PyTree]) -> frozenset:
    return frozenset().union(*(own.manual_axis_type.varying for own in types))


def _typed(shape: PyTree, varying: frozenset = frozenset()) -> jax.core.ShapedArray:
    own = jax.core.ShapedArray(shape.shape, shape.dtype)
    if not varying:
        return own
    sharding = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
    return own.update(
        sharding=sharding, manual_axis_type=jax.sharding.ManualAxisType(varying=varying)
    )


@_scoped
def _lower(context: mlir.LoweringRuleContext, *args: object, function: Flat) -> Sequence:
    if _varying(context.avals_in):
        context = context.replace(avals_in=list(map(_typed, context.avals_in)))
    if context.dim_var_values:  # An exported program's sizes must be as wide as the scope's.
        wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
        sizes = [stablehlo.convert(wide, own) for own in context.dim_var_values]
        context = context.replace(dim_var_values=sizes)
    return mlir.lower_fun(function, multiple_results=True)(context, *args)


@_scoped
def _batch(
    _: object, args: Sequence[jax.Array], axes: Sequence[int | None], *, function: Flat
) -> tuple:
    if all(axis is None for axis in axes):
        outputs = in_float64.bind(*args, function=function)
        return outputs, [None] * len(outputs)
    outputs = in_float64.bind(*args, function=_batched(function, tuple(axes)))
    return outputs, [0] * len(outputs)


@_scoped
def _jvp(primals: Sequence[jax.Array], tangents: Sequence, *, function: Flat) -> tuple:
    active = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    outputs = in_float64.bind(*primals, function=function)
    moved = in_float64.bind(*primals, *_pick(active, tangents), function=_tangent(function, active))
    floats = [is_float(output) for output in outputs]
    still = [ad.Zero(jax.typeof(o).to_tangent_aval()) for o in _pick(floats, outputs, False)]
    return outputs, _merge(floats, moved, still)


@_scoped
def _transpose(cotangents: Sequence, *args: PyTree, function: Flat) -> list:
    linear = tuple(ad.is_undefined_primal(arg) for arg in args)
    types = tuple((arg.aval.shape, arg.aval.dtype) for arg in _pick(linear, args))
    known = _pick(linear, args, False)
    pulled = in_float64.bind(
        *known,
        *map(ad.instantiate_zeros, cotangents),
        function=_transposed(function, linear, types),
    )
    return _merge(linear, pulled, [None] * len(known))


mlir.register_lowering(in_float64, _lower)
batching.fancy_primitive_batchers[in_float64] = _batch
ad.primitive_jvps[in_float64] = _jvp
ad.primitive_transposes[in_float64] = _transpose
