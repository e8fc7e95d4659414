"""Fragilities and probabilities of failure."""

from collections.abc import Mapping
from typing import cast

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from jkrig.numerics.precision import as_device_float64, is_traced
from jkrig.numerics.types import Floats
from jkrig.problem.measures import ProbabilityMeasure, checked_number, number


class Fragility(ProbabilityMeasure):
    """The mean of lognormal fragilities Φ((ln z − ln b) / √(σ² + dispersion²)) over responses z.

    σ² is the kriging variance of ln z.

    Args:
        thresholds: Each response's b, by name.
        dispersion: The deviation of ln b: one number, or one for each response by name.

    Example:
        >>> jkrig.Fragility({"drift": 0.02}, dispersion=0.3) <= 0.01
        Fragility(drift > 0.02) <= 0.01

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty", Eq. 27.
    """

    thresholds: dict[str, Floats]
    dispersion: dict[str, Floats]

    def __init__(
        self,
        thresholds: Mapping[str, ArrayLike],
        *,
        dispersion: ArrayLike | Mapping[str, ArrayLike],
    ) -> None:
        if not isinstance(thresholds, Mapping) or not thresholds:
            raise ValueError("Fragility needs a dict of responses and their thresholds")
        if not isinstance(dispersion, Mapping):
            dispersion = dict.fromkeys(thresholds, dispersion)
        if set(dispersion) != set(thresholds):
            raise ValueError(f"dispersion must name the responses {list(thresholds)}")
        names = sorted(thresholds)  # JAX sorts the keys of a dict anyway.
        self.thresholds = {
            n: checked_number(f"the threshold of {n!r}", thresholds[n], 0, strict=True)
            for n in names
        }
        self.dispersion = {n: checked_number("dispersion", dispersion[n], 0) for n in names}

    def __repr__(self) -> str:
        return f"Fragility({', '.join(f'{n} > {number(b)}' for n, b in self.thresholds.items())})"


class Event(ProbabilityMeasure):
    """Failure as an event. `a | b` is a series system and `a & b` a parallel one."""

    def __or__(self, other: "Event") -> "System":
        return System((self, other), series=True) if isinstance(other, Event) else NotImplemented

    def __and__(self, other: "Event") -> "System":
        return System((self, other), series=False) if isinstance(other, Event) else NotImplemented


class Probability(Event):
    """The probability that a response passes a threshold.

    `a | b` is the probability that either fails, and `a & b` that both do. An array fails if any
    of its entries does, and may have a threshold for each.

    Args:
        response: Its name.
        above: The threshold, if failure lies above it.
        below: Or the threshold, if failure lies below it.

    Example:
        >>> (jkrig.Probability("stress", above=250) | jkrig.Probability("gap", below=0)) <= 1e-3
        (P(stress > 250) | P(gap < 0)) <= 0.001

    Source:
        Moustapha, Sudret, Bourinet and Guillaume (2016), "Quantile-Based Optimization under
        Uncertainties Using Adaptive Kriging Surrogate Models", for constraints.
    """

    above: Floats | None
    below: Floats | None
    response: str = eqx.field(static=True)

    def __init__(
        self, response: str, *, above: ArrayLike | None = None, below: ArrayLike | None = None
    ) -> None:
        if not isinstance(response, str):
            raise TypeError(f"Probability takes a response's name, not {response!r}")
        if (above is None) == (below is None):
            raise ValueError("give exactly one of above= and below=; join two bounds with | or &")
        self.response = response
        self.above, self.below = (
            None if b is None else _threshold(b, never)
            for b, never in ((above, np.inf), (below, -np.inf))
        )

    def __repr__(self) -> str:
        sign, threshold = limit_state(self)
        return f"P({self.response} {'>' if sign > 0 else '<'} {number(threshold)})"


def _threshold(given: ArrayLike, never: float) -> Floats:
    """Some entries of an array may have no limit."""
    if not is_traced(given) and np.ndim(given) and not np.all(free := np.equal(given, never)):
        finite = checked_number("the threshold", np.where(free, 0.0, given))
        return as_device_float64(np.where(free, never, finite))
    return checked_number("the threshold", given)


class System(Event):
    """Two events joined."""

    parts: tuple[Event, Event]
    series: bool = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"({self.parts[0]} {'|' if self.series else '&'} {self.parts[1]})"


def limit_state(event: Probability) -> tuple[float, Floats]:
    """The numbers of the margin sign · (response − threshold), which is positive in failure."""
    return (1.0, cast(Floats, event.above)) if event.below is None else (-1.0, event.below)


def components_of(measure: object) -> list[Probability]:
    """None, unless the measure is an event."""
    if isinstance(measure, System):
        return [component for part in measure.parts for component in components_of(part)]
    return [measure] if isinstance(measure, Probability) else []
