"""A `Sealed` holds finished arrays, which the pytree around it can carry but never change.

A model's data and factors belong together. As floats, an optimiser would move them with the
parameters of the module that holds the model, and a float32 program would cut them when it saves or
copies them. So JAX sees each float64 as the two whole numbers that are its bits.
"""

from typing import Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jkrig.numerics.precision import call_in_float64, is_traced, with_float64

T = TypeVar("T")


class _Layout(NamedTuple):
    structure: PyTreeDef
    are_bits: tuple[bool, ...]
    axes: int  # The first leaf has so many, unless several trees have been stacked.


@jax.tree_util.register_pytree_node_class
class Sealed(Generic[T]):
    """Contents that are traced stay floats, since derivatives must pass through them."""

    def __init__(self, contents: T, stays_open: bool = False) -> None:
        self._contents: T | None = contents
        self._stays_open = stays_open
        self._flat: tuple[list, _Layout] | None = None

    @property
    def contents(self) -> T:
        if self._contents is not None:
            return self._contents
        leaves, layout = self.tree_flatten()
        bits = [leaf for leaf, is_bits in zip(leaves, layout.are_bits, strict=True) if is_bits]
        # What is opened under one transformation must not be kept for another.
        is_kept = not is_traced(bits)
        floats = iter(_viewed(bits, _as_floats) if is_kept else call_in_float64(_joined, bits))
        pairs = zip(leaves, layout.are_bits, strict=True)
        own = layout.structure.unflatten(next(floats) if flag else leaf for leaf, flag in pairs)
        self._contents = own if is_kept else None
        return own

    @property
    def is_stacked(self) -> bool:
        return self._flat is not None and np.ndim(self._flat[0][0]) > self._flat[1].axes

    def tree_flatten(self) -> tuple[list, _Layout]:
        if self._flat is None:
            leaves, structure = jax.tree.flatten(self._contents)
            closes = not (self._stays_open or is_traced(leaves))
            are_bits = tuple(closes and np.asarray(leaf).dtype == np.float64 for leaf in leaves)
            pairs = list(zip(leaves, are_bits, strict=True))
            bits = iter(_viewed([leaf for leaf, flag in pairs if flag], _as_bits))
            leaves = [next(bits) if flag else leaf for leaf, flag in pairs]
            self._flat = leaves, _Layout(structure, are_bits, np.ndim(leaves[0]))
        return self._flat

    @classmethod
    def tree_unflatten(cls, layout: _Layout, leaves: list) -> "Sealed":
        sealed = cls(cast(T, None))
        sealed._flat = list(leaves), layout
        return sealed

    def __reduce__(self) -> tuple:
        return _restored, (jax.device_get(self.contents), not any(self.tree_flatten()[1].are_bits))


def _restored(contents: T, stays_open: bool) -> Sealed[T]:
    return Sealed(with_float64(jax.device_put)(contents), stays_open)


def _as_bits(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, "<f8").view("<u4").reshape(*values.shape, 2)


def _as_floats(bits: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(bits, "<u4").view("<f8")[..., 0]


@with_float64
def _viewed(leaves: list, view: PyTree) -> list[jax.Array]:
    with jax.ensure_compile_time_eval():
        return jax.device_put([view(np.asarray(leaf)) for leaf in leaves])


def _joined(bits: list[jax.Array]) -> list[jax.Array]:
    wide = [own.astype(jnp.uint64) for own in bits]
    return [jax.lax.bitcast_convert_type(own[..., 0] | own[..., 1] << 32, float) for own in wide]
