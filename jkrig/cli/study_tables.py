"""This module reads the arrays of a study file, which stand in it or in a table beside it."""

from pathlib import Path

import numpy as np

from jkrig.cli.sections import keys, listed
from jkrig.numerics.types import Json
from jkrig.storage.tables import Table, read_tables


def table_of(given: Json, base: Path) -> tuple[Table, list[str]]:
    """Read a path, or `{ table = path, columns = [...] }`, and give the columns that it names."""
    own = {"table": given} if isinstance(given, str) else given
    own = keys(own, ["table", "column", "columns"], ["table"])
    if not isinstance(own["table"], str):
        raise ValueError(f"table must be a path in quotation marks, not {own['table']!r}")
    names = [*listed(own.get("column", [])), *listed(own.get("columns", []))]
    return read_tables([base / own["table"]]), list(map(str, names))


def numeric_names(table: Table) -> list[str]:
    return [name for place, name in enumerate(table.names) if table.is_numeric(place)]


def array_of(given: Json, base: Path) -> np.ndarray:
    """Give a list's numbers, or a table's. One column is a list, and several are a matrix."""
    if isinstance(given, list):
        try:
            return np.array(given, float)
        except (TypeError, ValueError):
            raise ValueError(
                f"{given!r:.80} is no list of numbers, or of rows of one length"
            ) from None
    table, names = table_of(given, base)
    values = table.numbers(names or numeric_names(table))
    return values[:, 0] if values.shape[1] == 1 else values


def points_of(given: Json, base: Path) -> np.ndarray:
    points = array_of(given, base)
    first = points[:, 0] if isinstance(given, str) and points.ndim == 2 else np.zeros(2)
    if np.all(np.diff(first) >= 1) and not np.any(first % 1):
        raise ValueError(
            f"the first column of {given} may number the points; name the coordinates, as in "
            f'points = {{ table = "{given}", columns = ["x", "y"] }}'
        )
    return points


def column_of(given: Json, base: Path, name: str) -> np.ndarray:
    """Give one column: the only one, or else the one that has this `name`."""
    if isinstance(given, list):
        return array_of(given, base)
    table, names = table_of(given, base)
    names = names or (own if len(own := numeric_names(table)) == 1 else [name])
    values = table.numbers(names, gaps=names)
    return values[~np.isnan(values).all(axis=1)]  # Columns of tests may differ in length.
