"""The performance function of each kind of measure."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from jkrig.estimation.margins import Structure
from jkrig.estimation.performance import Failure, Mean, MeanAndDeviation, Performance
from jkrig.estimation.tails import Tail
from jkrig.problem.expectations import Deviation, Expected, MeanPlusDeviations
from jkrig.problem.measures import Measure
from jkrig.problem.probabilities import Fragility, System, components_of, limit_state
from jkrig.problem.quantiles import TailMeasure, side_of


def performance_of(measure: Measure) -> Performance:
    """Its columns are `outputs_of(measure)`."""
    match measure:
        case MeanPlusDeviations():
            return MeanAndDeviation(measure.quantity.anonymous(), measure.k, np.zeros(()))
        case Deviation():
            return MeanAndDeviation(measure.quantity.anonymous(), np.ones(()), np.zeros(()), 0)
        case TailMeasure():
            return Tail(measure.quantity.anonymous(), measure.level, side_of(measure))
        case Expected():
            return Mean(measure.quantity.anonymous())
        case Fragility():
            modes = len(measure.thresholds)
            numbers = tuple(measure.thresholds.values()), tuple(measure.dispersion.values())
            return Failure(*numbers, (1.0,) * modes, Structure("mean", tuple(range(modes))))
    signs, thresholds = zip(*map(limit_state, components_of(measure)), strict=True)
    system = Structure("series", (_structure(measure, count()),))
    return Failure(thresholds, (np.zeros(()),) * len(signs), signs, system)


def _structure(event: Measure, columns: Iterator[int]) -> Structure | int:
    if not isinstance(event, System):
        return next(columns)
    parts = tuple(_structure(part, columns) for part in event.parts)
    return Structure("series" if event.series else "parallel", parts)
