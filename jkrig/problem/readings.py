"""The one number that a measure reads of a run's arrays, which then counts as a response."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.numerics.frozen import Frozen
from jkrig.numerics.precision import call_in_float64, is_traced
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.tiles import in_chunks
from jkrig.problem.expectations import OfResponses, ResponseFunction, Statistic
from jkrig.problem.measures import Measure, number
from jkrig.problem.probabilities import Fragility, Probability, System, limit_state

Shapes = Mapping[str, tuple[int, ...]]
_CHUNK = 16


@dataclass(frozen=True, eq=False)
class Reading:
    """A `function` of some responses; or else the greatest entry of one, less `limits`."""

    name: str
    responses: tuple[str, ...]
    function: OfResponses | None = None
    sign: float = 1.0  # −1 for the least entry
    limits: np.ndarray | None = None
    event: str = ""  # The text of the one event that reads it, if that must not share it

    def is_like(self, other: "Reading") -> bool:
        same = all(vars(self)[key] == vars(other)[key] for key in ("responses", "function", "sign"))
        return same and np.array_equal(np.asarray(self.limits), np.asarray(other.limits))

    def entries(self, rows: np.ndarray) -> np.ndarray:
        """Of an extreme: (rows, entries), among which it is."""
        if self.limits is None:
            return rows.reshape(len(rows), -1)
        return (rows - self.limits)[:, np.broadcast_to(np.isfinite(self.limits), rows.shape[1:])]

    def values(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """From each response's rows."""
        if self.function is None:
            return self.sign * np.max(self.sign * self.entries(columns[0]), axis=1)
        each = partial(call_in_float64, _by_row, of=self.function, names=self.responses)
        return in_chunks(each, *columns, size=_CHUNK)


def _by_row(*columns: Array, of: OfResponses, names: tuple[str, ...]) -> Array:
    return jax.vmap(lambda *row: jnp.asarray(of(dict(zip(names, row, strict=True))), float))(
        *columns
    )


class PerhapsShort(ValueError):
    """A measure does not fit an array, but it might fit a longer one."""


def readings_of(
    measures: Sequence[Measure], shapes: Shapes, apart: Collection[str] = ()
) -> tuple[Reading, ...]:
    """`shapes` are those of all that the simulator returns.

    Each of the events that are `apart`, by their text, gets a reading that no other measure shares.
    """
    found: list[Reading] = []

    def named(reading: Reading) -> str:
        for earlier in (own for own in found if own.is_like(reading)):
            return earlier.name
        while reading.name in shapes or any(own.name == reading.name for own in found):
            reading = replace(reading, name=f"{reading.name}′")
        found.append(reading)
        return reading.name

    for measure in measures:
        _of_readings(measure, shapes, named, apart)
    return tuple(found)


def in_readings(measure: Measure, shapes: Shapes, readings: Sequence[Reading]) -> Measure:
    """The same measure, of the `readings` in place of their arrays."""

    def named(reading: Reading) -> str:
        for known in (own for own in readings if own.is_like(reading)):
            return known.name
        raise ValueError(f"{measure} reads its array otherwise than the study's measures do")

    apart = [own.event for own in readings]
    return _of_readings(measure, shapes, named, apart) if readings else measure


def _of_readings(
    measure: Measure, shapes: Shapes, named: Callable[[Reading], str], apart: Collection[str]
) -> Measure:
    match measure:
        case System():
            parts = tuple(_of_readings(part, shapes, named, apart) for part in measure.parts)
            return with_fields(measure, parts=parts)
        case Probability():
            return _of_extreme(
                measure, shapes.get(measure.response, ()), named, repr(measure) in apart
            )
        case Fragility():
            names = {
                n: named(Reading(f"max({n})", (n,))) if shapes.get(n) else n
                for n in measure.thresholds
            }
            own = (
                {names[n]: part[n] for n in sorted(names, key=names.__getitem__)}
                for part in (measure.thresholds, measure.dispersion)
            )
            return with_fields(measure, **dict(zip(("thresholds", "dispersion"), own, strict=True)))
        case Statistic(quantity=ResponseFunction(function=function) as quantity) if function:
            if not quantity.needs_arrays and not any(map(shapes.get, quantity.responses)):
                return measure
            read = _responses_read(function, shapes)
            frozen = Frozen(function, {name: np.zeros(shapes[name]) for name in read})
            name = named(Reading(f"f({', '.join(read)})", read, frozen))
            return with_fields(measure, quantity=ResponseFunction(None, (name,), quantity.sign))
    return measure


def _of_extreme(
    event: Probability, shape: tuple[int, ...], named: Callable[[Reading], str], apart: bool
) -> Probability:
    (sign, limit), name = limit_state(event), event.response
    extreme, side = ("max", "above") if sign > 0 else ("min", "below")
    if not np.ndim(limit) and not apart:
        reading = Reading(f"{extreme}({name})", (name,), sign=sign)
        return with_fields(event, response=named(reading)) if shape else event
    if is_traced(limit):
        raise ValueError("limits for each entry cannot be traced; one limit for all can")
    try:
        np.broadcast_to(np.asarray(limit), shape)
    except ValueError:
        raise (PerhapsShort if shape and np.size(limit) > np.prod(shape) else ValueError)(
            f"the limits of {name!r} have the shape {np.shape(limit)}, but it has {shape}"
        ) from None
    excess = f"{name} - {'limits' if np.ndim(limit) else number(limit)}"
    reading = Reading(
        f"{extreme}({excess})" if shape else excess, (name,), None, sign, np.asarray(limit)
    )
    reading = replace(reading, event=repr(event) * apart)
    return Probability(named(reading), **{side: 0.0})


def _responses_read(function: OfResponses, shapes: Shapes) -> tuple[str, ...]:
    read: dict[str, None] = {}

    class Recorder(dict):
        def __getitem__(self, name: str) -> Array:
            read[name] = None
            return super().__getitem__(name)

    given = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes.items()}
    try:
        shape = jax.eval_shape(lambda own: jnp.asarray(function(Recorder(own))), given).shape
        _require_indices(function, shapes)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        by_length = any(map(shapes.get, read)) and not isinstance(error, KeyError)
        raise (PerhapsShort if by_length else ValueError)(
            f"a function of the responses fails with {error!r:.200}; "
            f"their shapes are {dict(shapes)}"
        ) from error
    if shape:
        raise ValueError(
            f"a function of {list(read)} gives the shape {shape}, but must give one number, as "
            "jnp.max or jnp.mean does"
        )
    return tuple(read)


def _require_indices(function: OfResponses, shapes: Shapes) -> None:
    """JAX silently takes the last entry for one beyond it, where NumPy raises an IndexError."""
    ones: dict = {name: np.ones(shape) for name, shape in shapes.items()}
    with suppress(AttributeError, TypeError), np.errstate(all="ignore"):  # It needs JAX's arrays.
        function(ones)
