"""Which responses a measure reads, and so which outputs its surrogate needs."""

from typing import NamedTuple

from jkrig.problem.expectations import Statistic
from jkrig.problem.measures import Measure
from jkrig.problem.probabilities import Fragility, components_of


class Output(NamedTuple):
    """One output of the surrogate."""

    response: str
    lognormal: bool = False  # A fragility reads it, and needs its logarithm.


def outputs_of(measure: Measure) -> tuple[Output, ...]:
    """In the order of the columns that the measure's performance function takes."""
    match measure:
        case Fragility():
            return tuple(Output(name, lognormal=True) for name in measure.thresholds)
        case Statistic():
            return tuple(map(Output, measure.quantity.responses))
    return tuple(Output(component.response) for component in components_of(measure))
