"""This module checks the user's training data, and turns them into `Data`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jkrig.kriging.categories import encoded
from jkrig.kriging.columns import (
    Labels,
    Names,
    by_name,
    labels_of,
    names_of,
    numeric,
    require_one_order,
)
from jkrig.kriging.data import Data
from jkrig.numerics.precision import call_in_float64, from_device, is_traced, namespace_of
from jkrig.numerics.types import Floats, Namespace, Tabular


def require_finite(name: str, values: Floats, remedy: str = "") -> None:
    if is_traced(values) or np.isfinite(values := np.asarray(values)).all():
        return
    bad = np.argwhere(~np.isfinite(values.reshape(len(values), -1)))
    row, column = bad[0]
    value = values.reshape(len(values), -1)[row, column]
    more = f" (and {len(bad) - 1} more)" if len(bad) > 1 else ""
    raise ValueError(
        f"{name} has {value} at row {row}, column {column}{more}, counting from 0{remedy}"
    )


def read_data(
    X: Tabular,
    y: Tabular,
    noise: Tabular | None = None,
    gradients: Tabular | None = None,
    labels: Labels | None = None,
    *,
    gaps: bool = False,
    mask: Tabular | None = None,
) -> tuple[Data, bool]:
    """Check the data's shapes and values. Give the data, and whether `y` came as a vector.

    With `gaps`, NaN may stand for some of a row's outputs. Rows that the `mask` leaves out, or
    whose noise is infinite, stay as padding.
    """
    labels = labels_of(X, y) if labels is None else labels
    require_one_order(X=X, y=y, noise=noise, gradients=gradients)
    noise = _aligned("noise", noise, labels.outputs)
    gradients = _aligned("gradients", gradients, labels.inputs)
    X = numeric("X", _aligned("X", encoded("X", X, labels), labels.inputs))
    y = numeric("y", _aligned("y", y, labels.outputs))
    if not is_traced((X, y)):
        X, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float)
    if X.ndim not in (1, 2) or y.ndim not in (1, 2) or len(X) != len(y) or not X.size * y.size:
        raise ValueError(
            f"X must be (n, d) and y (n,) or (n, m), with n ≥ 1; got X {X.shape} and y {y.shape}"
            + "; flatten a field by y.reshape(len(y), -1)" * (y.ndim > 2)
        )
    vector = y.ndim == 1
    X, y = X.reshape(len(X), -1), y.reshape(len(y), -1)
    noise = None if noise is None else _read_noise(noise, y.shape)
    X, y, noise, gradients, is_used = _without_unused(X, y, noise, gradients, mask)
    require_finite("X", X)
    if gaps and not is_traced(y):
        is_gap = np.isnan(y) & ~np.isnan(y).all(axis=1, keepdims=True)
        require_finite("y", np.where(is_gap, 0.0, y), "; leave out a row with no valid output")
    else:
        require_finite("y", y)
    data = Data(X, y, is_used, noise)
    return data if gradients is None else _with_gradients(data, gradients, vector), vector


def _aligned(role: str, table: PyTree, names: Names) -> PyTree:
    """Order a frame's or a dict's columns as `names`. Leave a vector, whose entries are rows."""
    tabular = isinstance(table, Mapping) or hasattr(table, "columns")
    # Noise and derivatives may have names of their own, such as "df/da".
    foreign = role in ("noise", "gradients") and not set(names or ()) & set(names_of(table) or ())
    return by_name(role, table, names) if tabular and not foreign else table


def _read_noise(given: Tabular, shape: tuple[int, ...]) -> Floats:
    if isinstance(given, str | bool | np.bool_):
        raise ValueError(
            f"noise must be variances, or in `fit` 'estimate' or 'auto'; not {given!r}"
        )
    noise = numeric("noise", given)
    noise = noise[None] if noise.shape == shape[1:] != shape[:1] else noise
    if noise.shape not in ((), shape[:1], (shape[0], 1), (1, shape[1]), shape):
        raise ValueError(
            f"noise must be one variance or one for each row, {shape[:1]} or {shape}; "
            f"got {noise.shape}"
        )
    noise = noise[:, None] if noise.ndim == 1 else noise
    if is_traced(noise):
        return jnp.broadcast_to(jnp.where(noise < 0, jnp.nan, noise), shape)
    noise = np.broadcast_to(np.asarray(noise, dtype=float), shape)
    if (noise < 0).any():
        raise ValueError(f"noise is a variance, but row {np.argwhere(noise < 0)[0, 0]} is negative")
    return noise


def _without_unused(
    X: Floats, y: Floats, noise: Floats | None, gradients: Tabular | None, mask: Tabular | None
) -> tuple[Floats, Floats, Floats | None, Tabular | None, Floats]:
    """Put a copy of the first row in use in place of each unused one, and give the mask as well."""
    flags = np.ones(len(X)) if mask is None else numeric("mask", mask)
    if not is_traced(flags) and not np.isin(flags, (0, 1)).all():
        raise ValueError("mask must hold True or False for each row, and not rows' numbers")
    is_used = from_device(flags) != 0
    if is_used.shape != (len(X),):
        raise ValueError(f"mask must have one flag for each row, {(len(X),)}; got {is_used.shape}")
    if noise is not None:
        is_used &= ~(noise == np.inf).all(axis=1)
    if is_traced(is_used) or not np.all(is_used):
        slopes = None if gradients is None else numeric("gradients", gradients)
        columns = X, y, noise, slopes
        if not is_traced((columns, is_used)):
            X, y, noise, gradients, is_used = _filled(columns, np.asarray(is_used), xp=np)
        else:
            X, y, noise, gradients, is_used = call_in_float64(_filled, columns, is_used, xp=jnp)
    if noise is not None:
        require_finite("noise", noise, "; it may be infinite only for all of a row's outputs")
    return X, y, noise, gradients, is_used if is_traced(is_used) else np.asarray(is_used, float)


def _filled(columns: tuple, is_used: Floats, *, xp: Namespace) -> tuple:
    def filled(column: Floats) -> Floats:
        first = xp.where(is_used.any(), column[xp.argmax(is_used)], 0.0)
        return xp.where(is_used.reshape(-1, *[1] * (column.ndim - 1)), column, first)

    return *jax.tree.map(filled, columns), xp.where(is_used, 1.0, 0.0)


def _with_gradients(data: Data, given: Tabular, vector: bool) -> Data:
    """Append one row for each known derivative; NaN marks an unknown one."""
    rows, inputs = data.X.shape
    outputs = data.y.shape[1]
    gradients = numeric("gradients", given)
    gradients = gradients if is_traced(gradients) else np.asarray(gradients, dtype=float)
    expected = (rows, inputs) if vector else (rows, outputs, inputs)
    if gradients.shape != expected and not (inputs == 1 and gradients.shape == expected[:-1]):
        raise ValueError(f"gradients must have shape {expected}; got {gradients.shape}")
    xp, gradients = namespace_of(gradients), gradients.reshape(rows, outputs, inputs)
    is_known = ~xp.isnan(gradients).any(axis=1)
    gradients = xp.where(xp.isnan(gradients), 0, gradients)
    require_finite("gradients", gradients)
    # Traced derivatives all get a row, and the unknown ones are masked.
    row, column = np.nonzero(np.ones(is_known.shape) if is_traced(is_known) else is_known)
    slopes = replace(
        data.rows(row),
        y=gradients[row, :, column],
        mask=namespace_of(is_known, data.mask).where(is_known[row, column], data.mask[row], 0.0),
        direction=np.eye(inputs)[column],
    )
    if data.noise is not None:
        slopes = replace(slopes, noise=np.zeros(slopes.y.shape))
    return replace(data, direction=np.zeros(data.X.shape)).joined(slopes)


def warn_if_degenerate(data: Data, labels: Labels, *, outputs: bool = True) -> None:
    values = data.rows(data.is_value > 0)
    if len(data.X) == 1:
        warnings.warn("a single row: the model is constant, its variance meaningless", stacklevel=4)
    if len(values.X) == 1:
        return
    for kind, table, names, effect in (
        ("input", values.X, labels.inputs, "the model ignores it"),
        ("output", values.y, labels.outputs, "the model predicts that constant"),
    )[: 1 + outputs]:
        for column in np.flatnonzero((table == table[0]).all(axis=0)):
            name = repr(names[column]) if names else f"column {column}"
            warnings.warn(f"{kind} {name} is constant: {effect}", stacklevel=4)
