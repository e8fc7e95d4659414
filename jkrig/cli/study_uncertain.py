"""This module reads a study file's uncertain inputs and their correlations."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

import jkrig
from jkrig import kernels
from jkrig.cli.expressions import Formula
from jkrig.cli.sections import keys, listed, within
from jkrig.cli.study_design import Designs
from jkrig.cli.study_tables import array_of, column_of, numeric_names, points_of, table_of
from jkrig.common.entries import entries_of
from jkrig.common.names import unknown
from jkrig.numerics.types import Json
from jkrig.running.seeding import array_columns

_KERNELS: dict[str, Callable[..., kernels.Kernel]] = {
    "gaussian": kernels.Gaussian,
    "matern52": kernels.Matern52,
    "matern32": kernels.Matern32,
    "exponential": partial(kernels.PowerExponential, exponent=1.0),
}
_OF_FIELD = "points", "kernel", "lengths", "modes"
_MATRICES = "covariance", "matrix"  # For these, text is a table's path and no formula.


def uncertain_inputs(section: Json, designs: Designs, base: Path) -> dict[PyTree, PyTree]:
    tables, inputs = keys(section), dict[PyTree, PyTree]()
    for name, table in tables.items():
        with within(f"[uncertain] {name}"):
            if "draws" not in keys(table):
                inputs[name] = _input(name, table, designs, list(tables), base)
                continue
            # Inputs that name the same table are drawn together, row by row.
            path = base / str(table["draws"])
            shared = {
                other: keys(own, ["draws", "column", "bounds"])
                for other, own in tables.items()
                if "draws" in keys(own) and (base / str(own["draws"])).resolve() == path.resolve()
            }
            if name == next(iter(shared)):
                inputs[tuple(shared)] = _draws(shared, base)
    return inputs


def _input(name: str, table: dict, designs: Designs, names: list[str], base: Path) -> PyTree:
    stated = {
        key: own
        for key, own in keys(table, required=["distribution"]).items()
        if key not in _OF_FIELD
    }
    family, parameters = str(stated.pop("distribution")), dict[str, PyTree]()
    if "column" in stated and isinstance(stated.get("data"), str):
        stated["data"] = {"table": stated["data"], "column": stated.pop("column")}
    for key, given in stated.items():
        if key == "data":
            parameters[key] = column_of(given, base, name)
        elif isinstance(given, list | dict) or key in _MATRICES:
            parameters[key] = array_of(given, base)
        elif isinstance(given, str):
            own = designs.formula(given, names)
            parameters[key] = own if own.reads else own({})
        else:
            parameters[key] = given
    law = jkrig.distribution(family, **parameters)
    if any(isinstance(own, Formula) and own.reads & {*names} for own in parameters.values()):
        law = jkrig.Given(law)
    if not table.keys() & set(_OF_FIELD):
        return law
    kernel = str(keys(table, required=_OF_FIELD[:3])["kernel"]).lower()
    if kernel not in _KERNELS:
        raise ValueError(unknown("kernel", kernel, _KERNELS))
    points, lengths = points_of(table["points"], base), array_of(listed(table["lengths"]), base)
    return jkrig.Field(law, points, _KERNELS[kernel](lengths), modes=table.get("modes"))


def _draws(shared: dict[str, dict], base: Path) -> "jkrig.Draws":
    table, _ = table_of(next(iter(shared.values()))["draws"], base)
    shapes, columns = array_columns(table.names), {}
    for name, own in shared.items():
        shape = shapes.get(column := str(own.get("column", name)), ())
        columns[name] = table.numbers(entries_of(column, shape)).reshape(-1, *shape)
    bounds = {name: own["bounds"] for name, own in shared.items() if "bounds" in own}
    return jkrig.Draws(columns, bounds=bounds)


def correlations(section: Json, base: Path) -> list["jkrig.Correlation"]:
    with within("[[correlation]]"):
        return [_correlation(table, base) for table in listed(section)]


def _correlation(table: Json, base: Path) -> "jkrig.Correlation":
    kind = str(keys(table).get("kind", "normal")).lower()
    if "matrix" not in table:
        own = keys(table, ("between", "value", "matrix", "kind"), ("between", "value"))
        return jkrig.Correlation({tuple(listed(own["between"])): own["value"]}, kind=kind)
    own = keys(table, ("between", "matrix", "kind"))
    names = own.get("between")
    if isinstance(own["matrix"], list):
        return jkrig.Correlation(array_of(own["matrix"], base), kind=kind, names=names)
    read, columns = table_of(own["matrix"], base)
    matrix = read.numbers(columns := columns or numeric_names(read), gaps=columns)
    if read.has_header and names and sorted(names) == sorted(columns):
        names = None  # The table knows its own order.
    return jkrig.Correlation(
        np.asarray(matrix), kind=kind, names=names or (columns if read.has_header else None)
    )
