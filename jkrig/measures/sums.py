"""Multiples of measures, known costs and a constant add up to a measure."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.measures.constraints import Number, checked_number, number
from jkrig.measures.measure import NO_QUANTITY, Binding, Measure, in_words, outputs_of
from jkrig.measures.performance import Performance, Reduction
from jkrig.measures.prediction import Output
from jkrig.measures.quantiles import Quantile
from jkrig.numerics.precision import is_traced, with_float64
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats

_CONSTANT = None  # A constant is a multiple of this.


class Sum(Measure):
    """A `Sum` is Σ factor · part + Σ price · cost(x) + constant."""

    parts: tuple[Measure, ...]
    factors: tuple[Floats, ...]
    prices: tuple[Floats, ...]
    constant: Floats
    costs: tuple[Callable, ...] = eqx.field(static=True)

    def __init__(self, terms: Iterable[tuple[float, PyTree]]) -> None:
        flat = [own for factor, term in terms for own in _flattened(factor, term)]
        measures = [(factor, own) for factor, own in flat if isinstance(own, Measure)]
        costs = [(price, own) for price, own in flat if callable(own)]
        constants = [value for value, own in flat if own is _CONSTANT]
        self.quantity = NO_QUANTITY
        self.factors, self.parts = zip(*measures, strict=True)
        self.prices, self.costs = zip(*costs, strict=True) if costs else ((), ())
        self.constant = reduce(with_float64(operator.add), constants, _factor(0.0))

    def _parts(self) -> tuple[Measure, ...]:
        return self.parts

    def _outputs(self) -> tuple[Output, ...]:
        return tuple(dict.fromkeys(output for part in self.parts for output in outputs_of(part)))

    def _performance(self) -> Performance:
        raise TypeError("a sum is estimated through its parts")

    def _bound(self, binding: Binding) -> Self:
        return with_fields(self, costs=tuple(map(binding.known or _same, self.costs)))

    def _joined(self, name: Callable[[PyTree], str], plus: str, minus: str, times: str) -> str:
        terms = [*zip((*self.factors, *self.prices), (*self.parts, *self.costs), strict=True)]
        if is_traced(self.constant) or np.asarray(self.constant):
            terms.append((self.constant, _CONSTANT))
        text = ""
        for factor, term in terms:
            size = number(factor).removeprefix("-")
            own = size if term is _CONSTANT else f"{size}{times}" * (size != "1") + name(term)
            text += (minus if number(factor).startswith("-") else plus) + own
        return text.removeprefix(plus) if text.startswith(plus) else "-" + text.removeprefix(minus)

    def _words(self) -> str:
        return self._joined(in_words, ", plus ", ", minus ", " times ")

    def __repr__(self) -> str:
        def name(term: PyTree) -> str:
            own = getattr(term, "__name__", None)
            return repr(term) if own is None else f"{'f' if own == '<lambda>' else own}(x)"

        return self._joined(name, " + ", " - ", " * ")


def _same(cost: Callable) -> Callable:
    return cost


def _factor(given: PyTree) -> Floats:
    if not isinstance(given, Number | np.ndarray) or np.ndim(given):
        raise TypeError(
            f"a measure scales by one number, not by {given!r}; for a product of responses or "
            "inputs, give the measure a function of them"
        )
    return checked_number("a number in a sum of measures", given)


def _flattened(factor: PyTree, term: PyTree) -> Iterator[tuple[Floats, PyTree]]:
    if isinstance(term, Sum):
        factors = *term.factors, *term.prices, term.constant
        inner = zip(factors, (*term.parts, *term.costs, _CONSTANT), strict=True)
    elif isinstance(term, Number | np.ndarray):
        inner = zip([_factor(term)], [_CONSTANT], strict=True)
    elif isinstance(term, Measure) or callable(term):
        inner = zip([_factor(1.0)], [term], strict=True)
    else:
        advice = f"; for a response's mean, write Expected({term!r})" * isinstance(term, str)
        raise TypeError(
            f"a measure adds to a measure, a number or a function of the design, not {term!r}"
            + advice
        )
    return ((with_float64(operator.mul)(_factor(factor), own), part) for own, part in inner)


def is_composite(measure: object) -> bool:
    """Tell whether the measure is estimated through its `summands`."""
    return isinstance(measure, Sum) or isinstance(measure, Measure) and measure.tail is not None


def as_sum(measure: Measure) -> Sum:
    return measure if isinstance(measure, Sum) else Sum([(1.0, measure)])


def summands(measure: Measure) -> list[tuple[Floats, Measure]]:
    """List a measure's parts with their factors.

    A user's measure with a `tail` is followed by that quantile, with the factor 0. The quantile
    adds nothing to the value, but brings its importance density and its checks.
    """
    if not is_composite(measure):
        return [(np.ones(()), measure)]
    pairs = list(zip((own := as_sum(measure)).factors, own.parts, strict=True))
    tails = [Quantile(part.quantity, part.tail) for part in own.parts if part.tail is not None]
    return pairs + [(np.zeros(()), tail) for tail in tails]


class Summed(Performance):
    """The terms of a sum are the sum of its parts' first terms, and then all their terms."""

    parts: tuple[Performance, ...]
    factors: tuple[Floats, ...]
    constant: Floats
    is_of_averages: ClassVar[bool] = False

    def joined(self, terms: Sequence[Floats]) -> Array:
        first = sum(factor * own[:, :1] for factor, own in zip(self.factors, terms, strict=True))
        return jnp.hstack([first, *terms])

    def reduced(self, terms: Array, weights: Floats) -> Reduction:
        ends = 1 + np.cumsum([0, *(len(part.failed_terms(0.0)) for part in self.parts)])
        value, influence = jnp.asarray(self.constant), jnp.zeros(len(terms))
        for part, factor, start, end in zip(self.parts, self.factors, ends, ends[1:], strict=False):
            own = part.reduced(terms[:, start:end], weights)
            value, influence = value + factor * own.value, influence + factor * own.influence
        return Reduction(value, influence)
