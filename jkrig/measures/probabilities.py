"""An event is that a quantity passes a threshold, or several such joined into a system."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import ClassVar, NoReturn, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from scipy.special import ndtr

from jkrig.measures.constraints import Constraint, checked_number, number
from jkrig.measures.failure import Failure, FailureOfFunctions
from jkrig.measures.margins import Structure
from jkrig.measures.measure import NO_QUANTITY, Measure, Threshold, leaves_of
from jkrig.measures.prediction import Output
from jkrig.measures.quantity import OfResponses, quantity_of
from jkrig.numerics.precision import as_device_float64, is_traced
from jkrig.numerics.types import Floats


@dataclass(frozen=True, eq=False)
class _Index:
    """An `_Index` turns a limit on a reliability index into that on its probability."""

    measure: Measure

    def __ge__(self, beta: float) -> Constraint:
        return self.measure <= _probability(beta)

    def __le__(self, beta: float) -> Constraint:
        return self.measure >= _probability(beta)

    def __eq__(self, beta: PyTree) -> PyTree:
        return self.measure == _probability(beta)

    def __neg__(self) -> NoReturn:
        raise TypeError(f"to maximise {self}, minimise that probability")

    def __repr__(self) -> str:
        return f"the reliability index of {self.measure}"

    __gt__, __lt__ = __ge__, __le__


def _probability(beta: float) -> PyTree:
    own = checked_number("a reliability index", beta)
    return jax.scipy.special.ndtr(-own) if is_traced(own) else float(ndtr(-np.asarray(own)))


class ProbabilityMeasure(Measure):
    """A `ProbabilityMeasure` lies between 0 and 1, and is searched by its reliability index."""

    _is_probability: ClassVar[bool] = True

    @property
    def beta(self) -> "_Index":
        """Stand for the reliability index in a constraint, as in `event.beta >= 3.8`."""
        return _Index(self)

    def __neg__(self) -> NoReturn:
        raise TypeError("to maximise a probability, minimise that of the opposite event")


class Event(ProbabilityMeasure):
    """Events join: `a | b` is a series system and `a & b` a parallel one."""

    def __or__(self, other: "Event") -> "System":
        return System((self, other), series=True) if isinstance(other, Event) else NotImplemented

    def __and__(self, other: "Event") -> "System":
        return System((self, other), series=False) if isinstance(other, Event) else NotImplemented

    def _structure(self, columns: Iterator[int]) -> Structure | int:
        return next(columns)

    def _condition(self) -> str:
        raise NotImplementedError

    def _outputs(self) -> tuple[Output, ...]:
        return tuple(Output(name) for own in self._thresholds() for name in own.quantity.responses)

    def _performance(self) -> Failure:
        quantities, signs, values, _ = zip(*self._thresholds(), strict=True)
        system = Structure("series", (self._structure(count()),))
        parts = values, (np.zeros(()),) * len(signs), signs, system
        has_functions = any(own.function for own in quantities)
        return FailureOfFunctions(*parts, quantities) if has_functions else Failure(*parts)

    def _words(self) -> str:
        return f"the probability that {self._condition()}"


class Probability(Event):
    """The probability that a response, or a function of responses and inputs, passes a threshold.

    `a | b` is the probability that either fails, and `a & b` that both do. An array fails if any
    of its entries does, and may have a threshold for each.

    Args:
        response: Its name, or a JAX function of responses and inputs by name.
        above: The threshold, if failure lies above it.
        below: Or the threshold, if failure lies below it.

    Example:
        >>> (jkrig.Probability("stress", above=250) | jkrig.Probability("gap", below=0)) <= 1e-3
        (P(stress > 250) | P(gap < 0)) <= 0.001
        >>> jkrig.Probability(lambda r: r["stress"] - r["fy"], above=0)
        P(f(stress, fy) > 0)

    Source:
        Moustapha, Sudret, Bourinet and Guillaume (2016), "Quantile-Based Optimization under
        Uncertainties Using Adaptive Kriging Surrogate Models", for constraints.
    """

    above: Floats | None
    below: Floats | None

    def __init__(
        self,
        response: str | OfResponses,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
    ) -> None:
        if (above is None) == (below is None):
            raise ValueError("give exactly one of above= and below=; join two bounds with | or &")
        self.quantity = quantity = quantity_of(response)
        self.above, self.below = (
            None if b is None else _threshold(b, never)
            for b, never in ((above, np.inf), (below, -np.inf))
        )
        if quantity.function and np.ndim(limit_state(self)[1]):
            raise ValueError(f"{quantity} gives one number, and so takes one threshold")
        if (
            quantity.frozen
            and jax.eval_shape(quantity.frozen, *quantity.frozen.example).dtype == bool
        ):
            raise ValueError(
                f"{quantity} gives a truth value, which has no slope; for a > b, return a - b, "
                "with above=0"
            )

    @property
    def response(self) -> str:
        """Give the response's name, or how its function is shown."""
        return str(self.quantity)

    def reduce(self, values: Array, weights: Array) -> Array:
        sign, threshold = limit_state(self)
        return weights @ (sign * (values - threshold) > 0)

    def _thresholds(self) -> Iterator[Threshold]:
        yield Threshold(self.quantity, *limit_state(self))

    def _condition(self) -> str:
        sign, threshold = limit_state(self)
        return f"{self.response} is {'above' if sign > 0 else 'below'} {number(threshold)}"

    def __repr__(self) -> str:
        sign, threshold = limit_state(self)
        return f"P({self.response} {'>' if sign > 0 else '<'} {number(threshold)})"


def _threshold(given: ArrayLike, never: float) -> Floats:
    """Check a threshold. Some entries of an array may be `never`, which sets no limit."""
    if isinstance(given, str):
        raise TypeError(
            f"a threshold is a number, not {given!r}; to compare with an input, give a function, "
            f"as in Probability(lambda r: r['stress'] - r[{given!r}], above=0)"
        )
    if not is_traced(given) and np.ndim(given) and not np.all(free := np.equal(given, never)):
        finite = checked_number("the threshold", np.where(free, 0.0, given))
        return as_device_float64(np.where(free, never, finite))
    return checked_number("the threshold", given)


class System(Event):
    """A `System` is two events, joined in series or in parallel."""

    parts: tuple[Event, Event]
    series: bool = eqx.field(static=True)

    def __init__(self, parts: tuple[Event, Event], *, series: bool) -> None:
        self.quantity, self.parts, self.series = NO_QUANTITY, parts, series

    def _parts(self) -> tuple[Measure, ...]:
        return self.parts

    def _structure(self, columns: Iterator[int]) -> Structure:
        parts = tuple(part._structure(columns) for part in self.parts)
        return Structure("series" if self.series else "parallel", parts)

    def _condition(self) -> str:
        def bracketed(part: Event) -> str:
            is_unlike = getattr(part, "series", self.series) != self.series
            return f"({part._condition()})" if is_unlike else part._condition()

        return (" or " if self.series else " and ").join(map(bracketed, self.parts))

    def __repr__(self) -> str:
        return f"({self.parts[0]} {'|' if self.series else '&'} {self.parts[1]})"


def limit_state(event: Probability) -> tuple[float, Floats]:
    """Give the numbers of the margin sign · (quantity − threshold), positive in failure."""
    return (1.0, cast(Floats, event.above)) if event.below is None else (-1.0, event.below)


def components_of(measure: object) -> list[Probability]:
    """List the events within a measure that put a threshold on a response itself."""
    events = (leaf for leaf in leaves_of(measure) if isinstance(leaf, Probability))
    return [event for event in events if not event.quantity.function]
