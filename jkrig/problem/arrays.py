"""A task and its simulations are restated once the simulator shows which responses are arrays."""

import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from jkrig.measures.measure import Measure, is_probability, leaves_of
from jkrig.measures.quantity import OfResponses
from jkrig.measures.readings import Reading, Shapes, in_readings, readings_of
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Quantity, Task


def for_shapes(task: Task, shapes: Shapes, apart: Collection[str] = ()) -> Task:
    """Give the task whose measures read single numbers. `apart` is as in `readings_of`."""
    derived, every = _derived(task, shapes), dict.fromkeys(task.space.names, ()) | dict(shapes)
    readings = () if task.takes_arrays else readings_of(task.measures, every, apart, derived)
    if not readings:
        return task
    ignored = set(task.space.names) - {*task.space.inputs, *shapes}
    for reading in readings:
        for name in ignored.intersection(reading.responses):
            raise ValueError(
                f"{reading.name} is modelled as a response of its own, and so {name!r} must be "
                "among the problem's `inputs`"
            )

    def of(quantity: Quantity) -> Quantity:
        return in_readings(quantity, every, readings) if isinstance(quantity, Measure) else quantity

    return replace(
        task,
        objectives=tuple(map(of, task.objectives)),
        constraints=tuple(replace(own, measure=of(own.measure)) for own in task.constraints),
        readings=readings,
        shapes=every,
    )


def _derived(task: Task, shapes: Shapes) -> list[OfResponses]:
    """List the functions of numbers whose values are modelled, in place of what they read.

    An event's margin is, so that its failure modes and plateaus are found as a response's are. That
    needs an exact simulator, and would waste its derivatives. So is a function that reads a name
    which has turned out to be both an input's and a response's, since the response then counts.
    """
    may_derive, found = not (task.problem.noise or task.problem.gradients), []
    for leaf in (leaf for measure in task.measures for leaf in leaves_of(measure)):
        inputs = {own.name for own in leaf.quantity.inputs}
        is_margin = is_probability(leaf) and len(leaf.quantity.reads) > len(inputs)
        if inputs & shapes.keys() or is_margin and may_derive and inputs <= {*task.space.inputs}:
            found += [leaf.quantity.function] if leaf.quantity.function else []
    return found


def without_echoes(task: Task, shapes: Shapes, data: Simulations) -> Shapes:
    """Leave out the responses that only repeat an input of the same name."""
    good = data.succeeded
    echoes = {
        name
        for name, column in zip(task.space.names, good.points.T, strict=True)
        if name not in task.responses and np.allclose(good.responses.get(name, np.nan), column)
    }
    return {name: shape for name, shape in shapes.items() if name not in echoes}


def alike(column: np.ndarray) -> np.ndarray:
    """Tell which of a response's arrays are finite and have its usual shape."""
    shapes = [None if own is None else own.shape for own in column]
    usual = Counter(filter(None, shapes)).most_common(1)
    pairs = zip(column, shapes, strict=True)
    return np.array([bool(s) and s == usual[0][0] and np.isfinite(a).all() for a, s in pairs], bool)


def with_arrays_alike(data: Simulations, names: Sequence[str]) -> Simulations:
    """Mark a run as failed if one of these arrays is not finite, or has an unusual shape."""
    odd = [~alike(data.arrays[name]) for name in names]
    return replace(data, failed=np.any([data.failed, *odd], axis=0))


def rows_of(data: Simulations, name: str) -> np.ndarray:
    """Stack a number or an array that all these runs have, with the shape (rows, ...)."""
    return np.stack(list(data.arrays[name])) if name in data.arrays else data.responses[name]


def with_readings(task: Task, data: Simulations) -> Simulations:
    """Add the task's readings to the responses, and mark runs with no finite reading as failed.

    Levels may differ in their shapes.
    """
    if not task.readings:
        return data
    inputs = dict(zip(task.space.names, data.points.T, strict=True))
    data = replace(data, responses=inputs | data.responses)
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
