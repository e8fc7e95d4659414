"""This module reads data frames, their rows and dicts, and matches their columns by name."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jkrig.common.entries import Entry, flattened
from jkrig.numerics.precision import as_array, is_traced
from jkrig.numerics.types import Floats, Tabular

Names = tuple[str, ...] | None
Categories = tuple[Names, ...] | None  # Each input's labels, or None for a numeric input


class Labels(NamedTuple):
    inputs: Names = None
    outputs: Names = None
    categories: Categories = None

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of labels of each input, as in `Scaling`."""
        return tuple(len(labels or ()) for labels in self.categories or ())


NO_LABELS = Labels()


def keys_of(table: PyTree) -> Names:
    keys = tuple(table.keys() if hasattr(table, "keys") else getattr(table, "columns", ()))
    return keys if keys and all(isinstance(key, str) for key in keys) else None


def _is_series(table: PyTree) -> bool:
    return hasattr(table, "keys") and not isinstance(table, Mapping) and np.ndim(table) == 1


def names_of(table: PyTree) -> Names:
    """The names of a training table's columns, if it has any."""
    if _is_series(table):
        return (table.name,) if isinstance(table.name, str) else None
    return keys_of(table)


def labels_of(X: Tabular, y: Tabular) -> Labels:
    for role, table in (("X", X), ("y", y)):
        _require_known_order(role, table)
    return Labels(names_of(X), names_of(y))


def _require_known_order(role: str, table: Tabular) -> None:
    """Refuse a traced dict, whose keys JAX may have sorted.

    A kernel's lengths, gradients, queries and outputs may all depend on the order of the columns.
    """
    keys = keys_of(table) or ()
    may_be_resorted = type(table) is dict and len(keys) > 1 and list(keys) == sorted(keys)
    if may_be_resorted and is_traced(table):
        raise TypeError(
            f"{role} is a traced dict, whose keys JAX may have sorted, so the order of its columns "
            "is unknown; give a collections.OrderedDict or an array"
        )


def require_one_order(**tables: PyTree) -> None:
    """Refuse pandas tables that have the same index in different orders.

    jkrig pairs rows by position, and pandas would pair them by their index. Either may be meant.
    """
    indices = [
        (role, column.index)
        for role, table in tables.items()
        for column in (table.values() if isinstance(table, Mapping) else [table])
        if hasattr(getattr(column, "index", None), "isin")
    ]
    for role, index in indices[1:]:
        other, first = indices[0]
        if len(first) != len(index) or first.equals(index):
            continue
        # A default index 0, 1, 2, ..., as a new Series gets, does not identify the rows.
        is_count = any(np.array_equal(own, np.arange(len(own))) for own in (first, index))
        if (is_shared := first.isin(index)).all() or (is_shared.any() and not is_count):
            names = f"the columns of {role}" if role == other else f"{other} and {role}"
            raise ValueError(
                f"{names} have rows of the same index in different orders; to pair them by the "
                "index, use X.align(y, join='inner', axis=0), and to pair them by place, drop it "
                "with reset_index(drop=True)"
            )


def numeric(role: str, values: PyTree) -> Floats:
    if isinstance(values, Mapping) or (hasattr(values, "columns") and keys_of(values)):
        return _stacked(role, values, tuple(keys_of(values) or values))
    try:
        if not is_traced(values) and np.iscomplexobj(values):
            raise TypeError("they are complex")
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        return as_array(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{role} must be a rectangular array of real numbers: {error}") from None


def by_name(role: str, table: PyTree, names: Names) -> Floats:
    """Give `table` as an array whose last axis follows `names`. Other columns are left out."""
    table = flattened(table, [Entry(own) for own in names or () if own.endswith("]")])
    keys = keys_of(table)
    if isinstance(table, Mapping) and not names:
        raise ValueError(f"{role} is a dict, but the model's data had no names; give an array")
    # A Series may be one column of a frame with named rows. Its keys then name no columns.
    if not names or not keys or (_is_series(table) and (table.name,) == names):
        return numeric(role, table)
    if missing := [name for name in names if name not in keys]:
        raise ValueError(f"{role} has no column {missing}; the model needs {list(names)}")
    return _stacked(role, table, names)


def _stacked(role: str, table: PyTree, names: tuple[str, ...]) -> Floats:
    keys = list(keys_of(table) or ())
    if repeated := [name for name in names if keys.count(name) > 1]:
        raise ValueError(f"{role} has the column {repeated[0]!r} more than once")
    columns = [numeric(f"column {name!r} of {role}", table[name]) for name in names]
    shapes = {name: np.shape(column) for name, column in zip(names, columns, strict=True)}
    lengths = set(shapes.values()) - {()}
    if not names or len(lengths) > 1 or any(len(shape) > 1 for shape in lengths):
        raise ValueError(f"the columns of {role} must be vectors of one length, not {shapes}")
    xp = jnp if is_traced(columns) else np
    return xp.stack(xp.broadcast_arrays(*columns), axis=-1)
