"""Immutable records that JAX transformations can see through."""

import dataclasses
from functools import partial
from typing import Any, Self, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as part of the tree's structure, so that a new value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses become frozen dataclasses and pytrees of their annotated fields."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        moving = [field.name for field in fields if not field.metadata.get("static")]
        fixed = [field.name for field in fields if field.metadata.get("static")]

        def flatten(node: Any) -> tuple[list[Any], tuple]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in moving]
            return children, tuple(getattr(node, name) for name in fixed)

        def unflatten(constants: tuple, children: Any) -> Any:
            # JAX rebuilds trees around placeholders, which must not meet `__post_init__`.
            node = object.__new__(cls)
            vars(node).update(zip(moving + fixed, (*children, *constants), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node

    def __getstate__(self) -> dict[str, Any]:
        def protect(leaf: Any) -> Any:
            return _Whole(leaf) if isinstance(leaf, jax.Array) else leaf

        keep = partial(jax.tree.map, protect, is_leaf=lambda node: isinstance(node, Pytree))
        return {name: keep(value) for name, value in vars(self).items()}

    def __copy__(self) -> Self:
        return self._replace()

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


@dataclasses.dataclass
class _Whole:
    """An array on its way through pickle, where JAX would cut it to the reader's float32."""

    array: jax.Array

    def __reduce__(self) -> tuple:
        return _restored, (jax.device_get(self.array),)


def _restored(array: Any) -> jax.Array:
    with jax.enable_x64(True):
        return jax.device_put(array)


def entry(stacked: T, index: Any) -> T:
    """One entry of a tree whose arrays all have the same leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)
