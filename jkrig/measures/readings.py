"""A reading is the one number that a measure reads of a run's arrays. It counts as a response."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.measures.constraints import number
from jkrig.measures.fragility import Fragility
from jkrig.measures.measure import Measure, transformed
from jkrig.measures.probabilities import Probability, limit_state
from jkrig.measures.quantity import OfResponses, ResponseFunction, quantity_of
from jkrig.numerics.frozen import Frozen
from jkrig.numerics.precision import call_in_float64, is_traced
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.tiles import in_chunks

Shapes = Mapping[str, tuple[int, ...]]
_CHUNK = 16


@dataclass(frozen=True, eq=False)
class Reading:
    """A `Reading` is a `function` of responses, or the greatest entry of one, less `limits`."""

    name: str
    responses: tuple[str, ...]
    function: Frozen | None = None
    sign: float = 1.0  # It is −1 for the least entry.
    limits: np.ndarray | None = None
    event: str = ""  # This is the text of the one event that reads it, if that must not share it.

    def is_like(self, other: "Reading") -> bool:
        same = all(vars(self)[key] == vars(other)[key] for key in ("responses", "function", "sign"))
        return same and np.array_equal(np.asarray(self.limits), np.asarray(other.limits))

    def entries(self, rows: np.ndarray) -> np.ndarray:
        """Give the (rows, entries) that are read. For an extreme, their limits are subtracted.

        Entries without a finite limit are then left out.
        """
        if self.limits is None or self.function:
            return rows.reshape(len(rows), -1)
        return (rows - self.limits)[:, np.broadcast_to(np.isfinite(self.limits), rows.shape[1:])]

    def values(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Give the reading of each run, from each response's rows."""
        if self.function is None:
            return self.sign * np.max(self.sign * self.entries(columns[0]), axis=1)
        each = partial(call_in_float64, _by_row, of=self.function, names=self.responses)
        return in_chunks(each, *columns, size=_CHUNK) - (0 if self.limits is None else self.limits)


def _by_row(*columns: Array, of: OfResponses, names: tuple[str, ...]) -> Array:
    return jax.vmap(lambda *row: jnp.asarray(of(dict(zip(names, row, strict=True))), float))(
        *columns
    )


class PerhapsShort(ValueError):
    """A measure does not fit an array, but it might fit a longer one."""


def readings_of(
    measures: Sequence[Measure],
    shapes: Shapes,
    apart: Collection[str] = (),
    derived: Collection[OfResponses] = (),
) -> tuple[Reading, ...]:
    """List the readings that the measures need, given the `shapes` of all responses and inputs.

    Each of the events that are `apart`, by their text, gets a reading that no other measure shares.
    The `derived` functions get one even though they read no array.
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
        transformed(measure, partial(_of_readings, shapes, named, apart, derived))
    return tuple(found)


def in_readings(measure: Measure, shapes: Shapes, readings: Sequence[Reading]) -> Measure:
    """Give the same measure, of the `readings` in place of what they read."""

    def named(reading: Reading) -> str:
        for known in (own for own in readings if own.is_like(reading)):
            return known.name
        raise ValueError(f"{measure} reads its array otherwise than the study's measures do")

    apart = [own.event for own in readings]
    derived = [own.function.function for own in readings if own.function]
    change = partial(_of_readings, shapes, named, apart, derived)
    return transformed(measure, change) if readings else measure


def _of_readings(
    shapes: Shapes,
    named: Callable[[Reading], str],
    apart: Collection[str],
    derived: Collection[OfResponses],
    measure: Measure,
) -> Measure:
    quantity, is_apart = measure.quantity, bool(apart) and repr(measure) in apart
    if function := quantity.function:
        has_arrays = quantity.needs_arrays or any(map(shapes.get, quantity.responses))
        if not has_arrays and function not in derived:
            return measure
        read = _responses_read(function, shapes)
        frozen = Frozen(function, {name: np.zeros(shapes[name]) for name in read})
        reading = Reading(f"f({', '.join(read)})", read, frozen)
        if is_apart and isinstance(measure, Probability):
            return _of_excess(measure, replace(reading, event=repr(measure)), named)
        return with_fields(
            measure, quantity=ResponseFunction(None, (named(reading),), quantity.sign)
        )
    if isinstance(measure, Probability):
        return _of_extreme(measure, shapes.get(measure.response, ()), named, is_apart)
    if isinstance(measure, Fragility):
        names = {
            n: named(Reading(f"max({n})", (n,))) if shapes.get(n) else n for n in measure.thresholds
        }
        own = (
            {names[n]: part[n] for n in sorted(names, key=names.__getitem__)}
            for part in (measure.thresholds, measure.dispersion)
        )
        return with_fields(measure, **dict(zip(("thresholds", "dispersion"), own, strict=True)))
    return measure


def _of_excess(
    event: Probability, reading: Reading, named: Callable[[Reading], str]
) -> Probability:
    """Restate the event as one of the reading's excess over the threshold."""
    sign, limit = limit_state(event)
    name = named(replace(reading, sign=sign, limits=np.asarray(limit)))
    return Probability(name, **{"above" if sign > 0 else "below": 0.0})


def _of_extreme(
    event: Probability, shape: tuple[int, ...], named: Callable[[Reading], str], apart: bool
) -> Probability:
    (sign, limit), name = limit_state(event), event.response
    extreme = "max" if sign > 0 else "min"
    if not np.ndim(limit) and not apart:
        reading = Reading(f"{extreme}({name})", (name,), sign=sign)
        return with_fields(event, quantity=quantity_of(named(reading))) if shape else event
    if is_traced(limit):
        raise ValueError("limits for each entry cannot be traced; one limit for all can")
    try:
        np.broadcast_to(np.asarray(limit), shape)
    except ValueError:
        raise (PerhapsShort if shape and np.size(limit) > np.prod(shape) else ValueError)(
            f"the limits of {name!r} have the shape {np.shape(limit)}, but it has {shape}"
        ) from None
    excess = f"{name} - {'limits' if np.ndim(limit) else number(limit)}"
    shown = f"{extreme}({excess})" if shape else excess
    return _of_excess(event, Reading(shown, (name,), event=repr(event) * apart), named)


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
    """Raise an IndexError as NumPy does, where JAX would silently take an array's last entry."""
    ones: dict = {name: np.ones(shape) for name, shape in shapes.items()}
    # It may need JAX's arrays.
    with suppress(AttributeError, TypeError), np.errstate(all="ignore"):
        function(ones)
