"""This module holds and scales training data, and pads them to a few sizes."""

from dataclasses import replace
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.kriging.frame import Frame, owners_of
from jkrig.numerics.precision import from_device, namespace_of
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats, Namespace


class Data(Pytree):
    """`Data` holds runs in the user's units. A row is a value or a slope along `direction`."""

    X: Floats  # (rows, inputs)
    y: Floats  # (rows, outputs)
    mask: Floats  # (rows,): 0 for padding
    noise: Floats | None = None  # (rows, outputs): known variances
    direction: Floats | None = None  # (rows, inputs): all zero for a value
    level: Floats | None = None  # (rows,): whole numbers; 0 for the full simulator

    @property
    def value_count(self) -> int:
        """Give the number of rows that are no derivatives, used or not, which a trace knows too."""
        return len(self.X) if self.direction is None else int(np.sum(~self.direction.any(axis=1)))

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
