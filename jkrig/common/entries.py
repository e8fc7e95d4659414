"""An input that is an array stands inside jkrig as one number for each entry, named `gains[0]`."""

import re
from collections.abc import Iterable, Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


class Entry(str):
    """An `Entry` is the name of an array's entry. A user's number of a like name is plain text."""

    @property
    def array(self) -> str:
        return re.sub(r"(\[\d+\])+$", "", self)

    @property
    def place(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", self.removeprefix(self.array))))


def entries_of(name: str, shape: tuple[int, ...]) -> list[Entry]:
    return [Entry(name + "".join(f"[{i}]" for i in place)) for place in np.ndindex(shape)]


def arrays_among(names: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """Give the shape of each array that has entries among the `names`."""
    entries = sorted((own for own in names if isinstance(own, Entry)), key=lambda own: own.place)
    return {own.array: tuple(i + 1 for i in own.place) for own in entries}


def grouped(values: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """Put each array in the place of its entries. Its axes follow any that the entries have."""
    shapes, whole = arrays_among(values), {}
    for name, value in values.items():
        if not isinstance(name, Entry):
            whole[name] = value
        elif name.array not in whole:
            parts = [values[own] for own in entries_of(name.array, shapes[name.array])]
            xp = jnp if any(isinstance(own, jax.Array) for own in parts) else np
            whole[name.array] = xp.stack(parts, -1).reshape(*np.shape(value), *shapes[name.array])
    return whole


def flattened(values: PyTree, names: Iterable[str]) -> PyTree:
    """Put its entries in the place of each array among the `names`. Leave anything but a table."""
    shapes = arrays_among(names)
    if not hasattr(values, "keys") or not shapes.keys() & set(values.keys()):
        return values
    flat = {}
    for name in values.keys():  # noqa: SIM118 - a data frame's rows are not its keys
        if name not in shapes:
            flat[name] = values[name]
            continue
        own, shape = values[name], shapes[name]
        if not isinstance(own, jax.Array):  # A data frame holds each row's array as an object.
            own = cast(PyTree, np.array(list(own) if np.iterable(own) else own))
        if own.shape[-len(shape) :] != shape:
            raise ValueError(f"{name!r} must have the shape {shape}, not {own.shape}")
        flat |= {entry: own[..., *entry.place][()] for entry in entries_of(name, shape)}
    return flat


def by_entry(values: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """Give one run's inputs as Python's own numbers and labels, with each array by its entries."""
    flat: dict[str, PyTree] = {}
    for name, value in values.items():
        if isinstance(value, int | str | None):
            flat[name] = value
        elif (array := np.asarray(value)).ndim:
            flat |= zip(entries_of(name, array.shape), array.ravel().tolist(), strict=True)
        else:
            flat[name] = float(value)
    return flat
