"""This module defines immutable records that JAX transformations can see through."""

import dataclasses
from functools import partial
from typing import Self, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from jkrig.numerics.precision import as_device_float64
from jkrig.numerics.sealed import Sealed
from jkrig.numerics.types import Floats

T = TypeVar("T")


class Pytree(eqx.Module):
    """A `Pytree` is an Equinox module that is hashable, and keeps float64 through pickle."""

    # Equality is by identity, so that a measure can be a dict key and a kernel a strategy's
    # setting.
    __eq__ = object.__eq__
    __hash__ = object.__hash__
    # Equinox would make each bound method a pytree, at 60 µs a call in the searches' inner loops.
    __getattribute__ = object.__getattribute__

    def __getstate__(self) -> dict[str, PyTree]:
        def protect(leaf: object) -> object:
            return _Float64(leaf) if isinstance(leaf, jax.Array) else leaf

        keep = partial(
            jax.tree.map, protect, is_leaf=lambda node: isinstance(node, Pytree | Sealed)
        )
        return {name: keep(value) for name, value in vars(self).items()}

    def __copy__(self) -> Self:
        return with_fields(self)

    def __repr__(self) -> str:
        fields = ", ".join(f"{n}={value}" for n, value in vars(self).items() if n[0] != "_")
        return f"{type(self).__name__}({fields})"


@dataclasses.dataclass
class _Float64:
    """A `_Float64` carries an array through pickle, lest JAX cut it to float32 on loading."""

    array: jax.Array

    def __reduce__(self) -> tuple:
        return as_device_float64, (jax.device_get(self.array),)


def with_fields(node: T, **changes: PyTree) -> T:
    """Copy `node` with changed fields, without its constructor, which a subclass may change."""
    changed = object.__new__(type(node))
    vars(changed).update(vars(node), **changes)
    return changed


def entry(stacked: T, index: int | Floats) -> T:
    """Give one entry of a tree whose arrays all have the same leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)
