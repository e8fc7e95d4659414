"""Objectives and constraints in plain words."""

from jkrig.problem.expectations import Deviation, MeanPlusDeviations, Statistic
from jkrig.problem.measures import number
from jkrig.problem.probabilities import Event, Fragility, Probability, System, limit_state
from jkrig.problem.quantiles import Quantile, Superquantile, side_of
from jkrig.problem.task import Quantity


def in_words(quantity: Quantity) -> str:
    match quantity:
        case Event():
            return f"the probability that {_event(quantity)}"
        case Fragility():
            limits = ", ".join(f"{n} at {number(b)}" for n, b in quantity.thresholds.items())
            return f"the mean fragility of {limits}"
        case Quantile():
            return f"the {100 * float(quantity.level):.10g} % quantile of {quantity.quantity}"
        case Superquantile():
            side, level = "above" if side_of(quantity) > 0 else "below", float(quantity.level)
            return f"the mean of {quantity.quantity} {side} its {100 * level:.10g} % quantile"
        case MeanPlusDeviations():
            k = float(quantity.k)
            sign = "plus" if k >= 0 else "minus"
            return f"the mean of {quantity.quantity} {sign} {abs(k):g} standard deviations"
        case Deviation():
            return f"the standard deviation of {quantity.quantity}"
        case Statistic():
            return f"the mean of {quantity.quantity}"
    return f"the known function {quantity}"


def _event(event: Event) -> str:
    if isinstance(event, System):
        parts = (
            f"({_event(part)})"
            if getattr(part, "series", event.series) != event.series
            else _event(part)
            for part in event.parts
        )
        return (" or " if event.series else " and ").join(parts)
    assert isinstance(event, Probability)
    sign, threshold = limit_state(event)
    return f"{event.response} is {'above' if sign > 0 else 'below'} {number(threshold)}"
