"""A response has a plateau if it rests on its threshold, as max(0, excess) does on zero.

Kriging would put half of such a plateau on each side of the threshold. So the plateau's values
are replaced by those of a response that goes on through it, which has the same events.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import erfcx

from jkrig.kriging.fitting.exact import fit_data
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.model import Model
from jkrig.kriging.reading import read_data
from jkrig.kriging.repeats import merge_repeats
from jkrig.kriging.validation import calibrated
from jkrig.measures.measure import Measure, leaves_of, outputs_of
from jkrig.measures.probabilities import Probability, components_of, limit_state
from jkrig.measures.readings import Shapes
from jkrig.numerics.types import Rng
from jkrig.problem.arrays import for_shapes, with_readings, without_echoes
from jkrig.problem.simulations import Simulations, derivative_name
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Task
from jkrig.sampling.designs import column_scales

# A threshold within this share of the response's range counts as lying on the plateau.
_NEAR = 0.05


def _excess(event: Probability, values: np.ndarray) -> np.ndarray:
    """Give how far the values pass the event's threshold, which is positive in failure."""
    sign, threshold = limit_state(event)
    return sign * (values - float(threshold))


def _plateau(excess: np.ndarray) -> float | None:
    """Give the repeated level, if any, that kriging could put on the threshold's other side."""
    levels, counts = np.unique(excess, return_counts=True)
    outermost = (levels == levels[0]) & (levels <= 0) | (levels == levels[-1]) & (levels > 0)
    # One step among others, as of a count, matters only if it is the threshold itself.
    near = (levels == 0) | outermost & (np.abs(levels) <= _NEAR * np.ptp(excess))
    repeats = counts * near
    return float(levels[np.argmax(repeats)]) if repeats.max() > 1 else None


def _readers(measures: Sequence[Measure]) -> Counter[str]:
    """Count, for each response, the distinct events and other measures that read it."""
    unlike = {repr(part): part for measure in measures for part in leaves_of(measure)}.values()
    return Counter(output.response for part in unlike for output in outputs_of(part))


def sole_events(measures: Sequence[Measure]) -> dict[str, Probability]:
    """Give, for each response that one event reads and nothing else does, that event."""
    events, readers = (
        (own for measure in measures for own in components_of(measure)),
        _readers(measures),
    )
    return {event.response: event for event in events if readers[event.response] == 1}


def _has_plateau(event: Probability, data: Simulations) -> bool:
    return _plateau(_excess(event, data.responses[event.response])) is not None


def for_results(stated: Task, task: Task, shapes: Shapes, data: Simulations) -> Task:
    """Give the `stated` task as the runs so far need it, or `task` itself if that still serves.

    An event on a plateau gets a response of its own, where other measures need the true values.
    """
    read = {name for reading in task.readings for name in reading.responses}
    shapes = without_echoes(stated, shapes, data)
    if task is stated or any(task.shapes[name] != shapes.get(name, ()) for name in read):
        task = for_shapes(stated, shapes)
    readers, good = _readers(task.measures), with_readings(task, data).succeeded
    leaves = ([leaf for m in own.measures for leaf in leaves_of(m)] for own in (stated, task))
    pairs = [(a, own) for a, b in zip(*leaves, strict=True) for own in components_of(b)]
    shared = [(given, own) for given, own in pairs if readers[own.response] > 1 and len(good)]
    if apart := {repr(given) for given, own in shared if _has_plateau(own, good)}:
        return for_shapes(stated, shapes, apart | {own.event for own in task.readings})
    return task


def without_plateaus(
    space: InputSpace, measures: Sequence[Measure], data: Simulations, rng: Rng
) -> tuple[Simulations, dict[str, np.ndarray]]:
    """Give the data with plateaus continued, and for each response the guesses' variances."""
    responses, noise = dict(data.responses), {}
    for name, event in sole_events(measures).items():
        values = data.responses[name]
        if not _has_plateau(event, data):
            continue
        responses[name], noise[name] = continued(
            event, space.model_inputs(data.points), values, rng
        )
        for slope in {derivative_name(name, by) for by in space.inputs} & responses.keys():
            responses[slope] = np.where(responses[name] == values, responses[slope], np.nan)
    return replace(data, responses=responses), noise


def continued(
    event: Probability, X: np.ndarray, values: np.ndarray, rng: Rng
) -> tuple[np.ndarray, np.ndarray]:
    """Give `values` with a plateau moved off the event's threshold, and the guesses' variances."""
    variances = np.zeros(len(values))
    sign, threshold = map(float, limit_state(event))
    excess = _excess(event, values)
    if (level := _plateau(excess)) is None:
        return values, variances
    flat, side = excess == level, 1.0 if level > 0 else -1.0
    depth = side * (excess - level)  # It is positive beyond the plateau, away from the threshold.
    if flat.all():
        depth[:] = abs(threshold) or 1.0
    elif depth.max() > 0:  # A step among others moves halfway to the next.
        depth[flat] = depth[depth > 0].min() / 2
    else:
        depth[flat], variances[flat] = _extrapolated(X[~flat], depth[~flat], X[flat], rng)
    return np.where(flat, threshold + sign * (level + side * depth), values), variances


def _extrapolated(
    known: np.ndarray, depths: np.ndarray, X: np.ndarray, rng: Rng
) -> tuple[np.ndarray, np.ndarray]:
    """Give positive depths at `X` that continue the negative ones at `known`, and variances."""
    from scipy.spatial.distance import cdist

    # These are too few for a model, so distance decides.
    if len(np.unique(depths)) < X.shape[1] + 3:
        scale = column_scales(np.vstack([known, X]))
        distances = cdist(X / scale, known / scale).min(axis=1)
        guesses = -depths.mean() * distances / distances.min().clip(0.1, None)
        return guesses, (guesses / 3) ** 2
    data = merge_repeats(read_data(known, depths)[0], noisy=True)
    model = fit_data(
        data, kernel="matern52", trend="linear", search=Search(restricted=True), rng=rng
    )
    mean, variance = (np.asarray(part)[:, 0] for part in Model(calibrated(model)).predict(X))
    deviation = np.sqrt(variance) + 1e-9 * np.abs(depths).max()
    # These are the moments of the prediction, given that it is positive.
    z = np.maximum(mean / deviation, -30)
    lift = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    return deviation * (z + lift), deviation**2 * (1 - lift * (z + lift))
