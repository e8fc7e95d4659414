"""A task and its simulations, once the simulator has shown which responses are arrays."""

import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from jkrig.problem.measures import Measure
from jkrig.problem.readings import Reading, Shapes, in_readings, readings_of
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Quantity, Task


def for_shapes(task: Task, shapes: Shapes, apart: Collection[str] = ()) -> Task:
    """The task whose measures read single numbers. `apart` is as in `readings_of`."""
    readings = () if task.kind == "propagate" else readings_of(task.measures, shapes, apart)
    if not readings:
        return task

    def of(quantity: Quantity) -> Quantity:
        return (
            in_readings(quantity, shapes, readings) if isinstance(quantity, Measure) else quantity
        )

    return replace(
        task,
        objectives=tuple(map(of, task.objectives)),
        constraints=tuple(replace(own, measure=of(own.measure)) for own in task.constraints),
        readings=readings,
        shapes=dict(shapes),
    )


def alike(column: np.ndarray) -> np.ndarray:
    """Which of a response's arrays are finite and have its usual shape."""
    shapes = [None if own is None else own.shape for own in column]
    usual = Counter(filter(None, shapes)).most_common(1)
    pairs = zip(column, shapes, strict=True)
    return np.array([bool(s) and s == usual[0][0] and np.isfinite(a).all() for a, s in pairs], bool)


def with_arrays_alike(data: Simulations, names: Sequence[str]) -> Simulations:
    """A run that was told with another shape has failed."""
    odd = [~alike(data.arrays[name]) for name in names]
    return replace(data, failed=np.any([data.failed, *odd], axis=0))


def rows_of(data: Simulations, name: str) -> np.ndarray:
    """(rows, ...) of a number or an array, which all these runs have."""
    return np.stack(list(data.arrays[name])) if name in data.arrays else data.responses[name]


def with_readings(task: Task, data: Simulations) -> Simulations:
    """A run has failed if it gives no finite reading. Levels may differ in their shapes."""
    if not task.readings:
        return data
    values = {reading.name: _values(reading, data) for reading in task.readings}
    unread = ~np.isfinite(list(values.values())).all(axis=0)
    if np.any(unread & ~data.failed):
        names = [name for name, own in values.items() if not np.isfinite(own[~data.failed]).all()]
        warnings.warn(
            f"runs count as failed where {names[0]} is not finite, or an array has another shape",
            stacklevel=1,
        )
    return replace(
        data,
        responses=data.responses | values,
        failed=data.failed | unread,
        cheaper=tuple(with_readings(task, own) for own in data.cheaper),
    )


def _values(reading: Reading, data: Simulations) -> np.ndarray:
    values, usable = np.full(len(data), np.nan), ~data.failed
    for name in reading.responses:
        usable[usable] = (
            alike(data.arrays[name][usable]) if name in data.arrays else name in data.responses
        )
    if usable.any():
        values[usable] = reading.values([rows_of(data[usable], name) for name in reading.responses])
    return values
