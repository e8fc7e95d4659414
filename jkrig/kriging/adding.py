"""This module adds rows to a model, which keeps its hyperparameters."""

from dataclasses import replace

import numpy as np

from jkrig.kriging.columns import by_name, numeric, require_one_order
from jkrig.kriging.data import Data, Scaling, capacity_for
from jkrig.kriging.kernels import is_general
from jkrig.kriging.posterior import Kriging, Posterior, moments_on_host
from jkrig.kriging.queries import checked_queries
from jkrig.kriging.reading import read_data
from jkrig.kriging.repeats import merge_repeats
from jkrig.kriging.table import Table, signs_of, table_of, to_modelled
from jkrig.kriging.validation import calibrated
from jkrig.numerics.precision import from_device, with_float64
from jkrig.numerics.types import Tabular


def new_rows(
    model: Kriging,
    table: Table | None,
    X: Tabular,
    y: Tabular,
    noise: Tabular | None,
    gradients: Tabular | None,
) -> Data:
    noise = checked_noise(model, table, noise)
    if gradients is not None and model.data.direction is None:
        raise ValueError("this model was fitted without gradients; fit again to use them")
    return read_rows(model, model.data.y.shape[1], X, y, noise, gradients)


def with_rows(model: Kriging, table: Table | None, given: Data) -> tuple[Kriging, Table | None]:
    given = given.unpadded()
    if table is None:
        return model.factorised(data=_joined(model, model.data.unpadded(), given)), None
    signs = np.asarray(table.signs)
    is_lost = (signs != 0) & (signs_of(given.y[given.is_value > 0]) != signs)
    if is_lost.any():
        model, signs = _without_logarithms(model, table, is_lost), signs * ~is_lost
    new, old = to_modelled(given, signs), model.data.unpadded()
    if table.scatter is not None:
        logs, _ = with_float64(moments_on_host)(table.scatter, np.asarray(new.X))
        new = replace(new, noise=np.exp(logs))
    # The outputs in the user's units are appended as further columns, so that the same repeated
    # rows are dropped from them.
    old = replace(old, y=np.hstack([old.y, np.asarray(table.y)[np.asarray(model.data.mask) > 0]]))
    both = _joined(model, old, replace(new, y=np.hstack([new.y, given.y])))
    modelled, as_given = np.split(both.y, 2, axis=1)
    model = model.factorised(data=replace(both, y=modelled))
    return model, table_of(
        model, signs, as_given, scatter=table.scatter, arrangement=table.arrangement
    )


def checked_noise(model: Kriging, table: Table | None, noise: Tabular | None) -> Tabular | None:
    """Require noise variances for new rows if and only if the model was given known noise."""
    is_known = model.data.noise is not None and not (table and table.scatter)
    if is_known and noise is None:
        raise ValueError("this model has known noise, so give `noise` for the new rows too")
    if not is_known and noise is not None and not is_zero(noise):
        raise ValueError("this model was fitted without known noise, so leave `noise` out")
    return noise if is_known else None


def is_zero(noise: object) -> bool:
    return isinstance(noise, int | float | np.number) and not isinstance(noise, bool) and noise == 0


def read_rows(
    model: Posterior,
    outputs: int,
    X: Tabular,
    y: Tabular,
    noise: Tabular | None = None,
    gradients: Tabular | None = None,
    gaps: bool = False,
) -> Data:
    """Check one new row or several against the model's columns. `gaps` is as in `read_data`."""
    queries, single = checked_queries(model, X)
    if not single:
        require_one_order(X=X, y=y, noise=noise, gradients=gradients)
    y = by_name("y", y, model.labels.outputs)
    if single:
        if hasattr(gradients, "keys"):
            gradients = by_name("gradients", gradients, model.labels.inputs)
        y = y.reshape(1) if model.vector and y.size == 1 else y.reshape(1, -1)
        if gradients is not None:
            gradients = numeric("gradients", gradients).reshape(*y.shape, -1)
    new, _ = read_data(queries, y, noise, gradients, model.labels, gaps=gaps)
    if new.y.shape[1] != outputs:
        raise ValueError(f"y has {new.y.shape[1]} outputs, but the model has {outputs}")
    return new


def _joined(model: Kriging, old: Data, new: Data) -> Data:
    """Give all rows without their repeats, padded for the model."""
    if old.direction is not None and new.direction is None:
        new = replace(new, direction=np.zeros_like(new.X))
    if old.level is not None:
        new = replace(new, level=np.zeros(len(new.X), old.level.dtype))
    ignored = (old.X[:1] == old.X).all(axis=0) & (old.X[:1, None] != new.X).any(axis=(0, 1))
    columns = []
    if not is_general(kernel := model.hyper.kernel):
        idle = np.ravel((np.asarray(kernel.lengths) > 1e-4).any(axis=0))
        columns = [own for own, column in model.scaling.numeric.items() if idle[column]]
    ignored &= np.isin(np.arange(len(ignored)), columns)
    if ignored.any():
        raise ValueError(
            f"input column {np.argmax(ignored)} was constant, so the model has no length for "
            "it; fit again with the new rows"
        )
    try:
        data = merge_repeats(old.joined(new), noisy=bool(np.all(np.asarray(model.hyper.nugget))))
    except ValueError as error:
        raise ValueError(f"{error}. The added rows count from {len(old.X)}") from None
    return data.padded(capacity_for(len(data.X), model.shape[0]))


def _without_logarithms(model: Kriging, table: Table, is_lost: np.ndarray) -> Kriging:
    data, scaling = from_device((model.data, model.scaling))
    is_plain = all(own is None for own in (data.noise, data.direction, data.level))
    if not is_plain or type(model) is not Kriging:
        raise ValueError(
            f"output {np.argmax(is_lost)} is modelled by its logarithm, but a new value has "
            "another sign than the old ones; fit again with the new rows"
        )
    data = replace(data, y=np.where(is_lost, np.asarray(table.y), data.y))
    own = model.trend.suiting(Scaling.of(data))
    scaling = replace(scaling, y_centre=own.y_centre, y_scale=own.y_scale)
    return calibrated(model.factorised(data=data, scaling=scaling))
