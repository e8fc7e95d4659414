"""This module checks, merges and scales training data, and pads them to a few sizes."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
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
from jkrig.kriging.frame import Frame, owners_of
from jkrig.numerics.precision import call_in_float64, from_device, is_traced, namespace_of
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats, Namespace, Tabular


class Data(Pytree):
    """`Data` holds runs in the user's units. A row is a value or a slope along `direction`."""

    X: Floats  # (rows, inputs)
    y: Floats  # (rows, outputs)
    mask: Floats  # (rows,): 0 for padding
    noise: Floats | None = None  # (rows, outputs): known variances
    direction: Floats | None = None  # (rows, inputs): all zero for a value
    level: Floats | None = None  # (rows,): whole numbers; 0 for the full simulator

    @property
    def is_value(self) -> Floats:
        """Mark with 1 the rows that observe a value, and are neither derivatives nor padding."""
        return self.mask if self.direction is None else self.mask * ~self.direction.any(axis=1)

    @property
    def is_full(self) -> Floats:
        """Mark with 1 the rows that observe a value of the full simulator."""
        return self.is_value if self.level is None else self.is_value * (self.level == 0)

    def rows(self, index: Floats) -> "Data":
        return jax.tree.map(lambda column: column[index], from_device(self))

    def unpadded(self) -> "Data":
        return self.rows(np.asarray(self.mask) > 0)

    def joined(self, other: "Data") -> "Data":
        """Append rows. Beside traced values, concrete directions stay concrete."""
        return jax.tree.map(lambda *parts: namespace_of(parts).concatenate(parts), self, other)

    def padded(self, capacity: int) -> "Data":
        index = np.arange(capacity)
        real = index < len(self.X)
        return replace(self.rows(np.where(real, index, 0)), mask=real * 1.0)


class Scaling(Pytree):
    """A `Scaling` maps the user's units to standardised ones.

    A category becomes one indicator column for each of its labels, so `centre` and `scale` may have
    more entries than there are inputs.
    """

    warp: Floats  # (2, inputs): origin and width of asinh((x − origin) / width); width 0 is no warp
    centre: Floats
    scale: Floats
    y_centre: Floats
    y_scale: Floats
    # This holds each input's number of labels, or 0. It is empty if no input is a category.
    levels: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, data: Data, warp: Floats | None = None, levels: tuple[int, ...] = ()) -> "Scaling":
        xp = namespace_of(data)
        warp = np.zeros((2, data.X.shape[1])) if warp is None else warp
        weights = data.is_value[:, None] / xp.maximum(data.is_value.sum(), 1)
        # A constant input gets so wide a scale that moving it changes nothing.
        centre, scale = _moments(warped(data.X, warp, xp), weights, 1e8, xp)
        if levels:  # Two labels are then as far apart as two typical values of a number.
            owners = owners_of(levels)
            flag = np.array(levels)[owners] > 0
            centre, scale = xp.where(flag, 0.0, centre[owners]), xp.where(flag, 1.0, scale[owners])
        return cls(warp, centre, scale, *_moments(data.y, weights, 1.0, xp), levels)

    @property
    def frame(self) -> Frame:
        return Frame(self.centre, self.scale, self.levels)

    @property
    def owners(self) -> np.ndarray:
        """The input that each standardised column comes from."""
        return owners_of(self.levels or (0,) * self.warp.shape[-1])

    @property
    def numeric(self) -> dict[int, int]:
        """The standardised column of each input that is no category."""
        pairs = enumerate(self.owners.tolist())
        return {own: column for column, own in pairs if not (self.levels and self.levels[own])}

    def inputs(self, X: Floats, xp: Namespace = jnp) -> PyTree:
        Z = warped(X, self.warp, xp)
        if self.levels:
            Z, owners = Z[..., self.owners], self.owners
            places = np.arange(len(owners)) - np.searchsorted(owners, owners)
            Z = xp.where(np.array(self.levels)[owners] > 0, 1.0 * (xp.round(Z) == places), Z)
        return (Z - self.centre) / self.scale


def warped(X: Floats, warp: Floats, xp: Namespace) -> Array:
    origin, width = warp
    if xp is np and not np.any(width):
        return cast(Array, X)
    inner = xp.where(width > 0, X - origin, 0.0) / xp.where(width > 0, width, 1.0)
    sign = xp.where(inner < 0, -1.0, 1.0)  # XLA's own arcsinh takes two logarithms.
    return xp.where(width > 0, sign * xp.log(sign * inner + xp.sqrt(inner**2 + 1)), X)


def _moments(
    values: Floats, weights: Floats, constant_scale: float, xp: Namespace
) -> tuple[Floats, Floats]:
    offsets = (values - values[0]) * (weights > 0)
    span = xp.abs(offsets).max(axis=0)
    varies = span > 0
    unit = offsets / xp.where(varies, span, 1.0)  # Squares of huge or tiny units would overflow.
    mean = (weights * unit).sum(axis=0)
    variance = xp.where(varies, (weights * (unit - mean) ** 2).sum(axis=0), 1.0)
    size = xp.where(values[0] == 0, 1.0, xp.abs(values[0]))
    scale = xp.where(varies, span * xp.sqrt(variance), constant_scale * size)
    return values[0] + span * mean, scale


def capacity_for(rows: int, previous: int = 0) -> int:
    """Give the padded number of rows: tight for a first fit, and roomy once the data grow."""
    if rows <= previous <= 2 * rows + 64:
        return previous
    if 0 < previous < rows:
        rows = max(rows, int(1.4 * previous))
    step = 64 if rows <= 512 else max(32, 2 ** (rows.bit_length() - 6))
    return -(-rows // step) * step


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
    is_used = np.ones(len(X), bool) if mask is None else numeric("mask", mask) != 0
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


def merge_repeats(data: Data, *, noisy: bool) -> Data:
    """Drop exact repeats, and refuse contradictions unless noise can explain them."""
    place = np.column_stack(
        [own for own in (data.X, data.direction, data.level) if own is not None]
    )
    exact = np.ones(len(place), bool) if data.noise is None else ~data.noise.all(axis=1)
    tolerance = 1e-12 * np.abs(data.y - data.y[0]).max(axis=0)
    seen: dict[bytes, list[int]] = {}
    keep = np.ones(len(place), bool)
    # Equal rows have equal sums of their bits, which spares nearly all others the slow loop.
    bits = np.ascontiguousarray(place + 0.0, dtype=float).view(np.uint64)
    sums = (bits ^ bits >> 32) @ np.cumprod(np.full(bits.shape[1], 0x9E3779B97F4A7C15, np.uint64))
    _, kinds, counts = np.unique(sums, return_inverse=True, return_counts=True)
    for row in np.flatnonzero(exact & (counts[kinds] > 1)).tolist():
        earlier = seen.setdefault((place[row] + 0.0).tobytes(), [])
        if any((np.abs(data.y[row] - data.y[other]) <= tolerance).all() for other in earlier):
            keep[row] = False
        elif earlier and not noisy:
            raise ValueError(
                f"rows {earlier[0]} and {row} have the same inputs but different outputs; "
                "a model without noise cannot pass through both, so remove one, or let `fit` find "
                "the noise"
            )
        else:
            earlier.append(row)
    return data.rows(keep)


def without_repeats(data: Data, noisy: Floats | bool) -> Data:
    """Mask what `merge_repeats` would drop. Where that would raise, the outputs become NaN."""
    place = jnp.column_stack(
        [own for own in (data.X, data.direction, data.level) if own is not None]
    )
    exact = (data.mask > 0) & (True if data.noise is None else ~data.noise.all(axis=1))

    def compared() -> tuple[Array, Array]:
        follows = jnp.tril(jnp.all(place[:, None] == place, axis=-1), -1) & exact & exact[:, None]
        tolerance = 1e-12 * jnp.abs(data.y - data.y[0]).max(axis=0)
        agrees = jnp.all(jnp.abs(data.y[:, None] - data.y) <= tolerance, axis=-1)
        return jnp.any(follows & agrees, axis=1), jnp.any(follows & ~agrees)

    repeats, clash = jax.lax.cond(exact.any(), compared, lambda: (exact, exact.any()))
    y = data.y + jnp.where(clash & ~jnp.asarray(noisy), jnp.nan, 0.0)
    return replace(data, y=y, mask=data.mask * ~repeats)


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
