"""An axis converts a variable's values to the float64 that stands for them in a point, and back.

That number is the value itself, or a label's place in its list.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from jkrig.common.names import unknown
from jkrig.kriging.categories import place_of
from jkrig.numerics.types import Json
from jkrig.problem.variables import Choice, Integer, LogRange, Value, Variable, is_number
from jkrig.sampling.marginals.reading import is_distribution

# A number within this share of the range from an allowed one is that one, but for rounding.
_ROUNDING = 1e-9
DECADES = 100  # Sizes that span this ratio are a geometric series, as resistors are.


@dataclass(frozen=True)
class Axis:
    """An `Axis` is a range of real numbers."""

    low: float
    high: float
    logarithmic: bool = False

    def value(self, number: float) -> Value:
        return float(number)

    def column(self, numbers: np.ndarray) -> np.ndarray:
        return numbers

    def number(self, value: object) -> float:
        """Give the value's number, or raise ValueError if it is not allowed, bounds aside."""
        try:
            return float(cast(float, value))
        except (TypeError, ValueError):
            raise ValueError(f"is {value!r}, and not a number") from None

    def description(self) -> Json:
        return {"log": [self.low, self.high]} if self.logarithmic else [self.low, self.high]


@dataclass(frozen=True)
class Steps(Axis):
    """`Steps` are whole numbers. Each allowed value has a rank, from zero up."""

    @property
    def count(self) -> int:
        return int(self.high - self.low) + 1

    def rank(self, numbers: np.ndarray) -> np.ndarray:
        """Give each number's rank, which is fractional between two allowed values."""
        return np.clip(numbers, self.low, self.high) - self.low

    def at(self, ranks: np.ndarray) -> np.ndarray:
        return self.low + np.clip(ranks, 0, self.count - 1)

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        return self.at(np.rint(self.rank(numbers)))

    def settled(self, numbers: np.ndarray) -> np.ndarray:
        """Round the numbers that are nearly allowed values to those values."""
        nearest = self.nearest(numbers)
        near = np.abs(nearest - numbers) <= _ROUNDING * (self.high - self.low)
        return np.where(near, nearest, numbers)

    def value(self, number: float) -> Value:
        return int(number) if number % 1 == 0 else float(number)

    def column(self, numbers: np.ndarray) -> np.ndarray:
        # The user's old runs may lie between the allowed values.
        return numbers.astype(int) if np.all(numbers % 1 == 0) else numbers

    def number(self, value: object) -> float:
        if not (number := super().number(value)).is_integer():
            raise ValueError(f"is {value!r}, and not a whole number")
        return number

    def description(self) -> Json:
        return {"integer": [int(self.low), int(self.high)]}


@dataclass(frozen=True)
class Catalogue(Steps):
    """A `Catalogue` allows only the listed numbers."""

    values: tuple = ()  # They are in rising order.

    @cached_property
    def numbers(self) -> np.ndarray:
        return np.array(self.values, float)

    @property
    def count(self) -> int:
        return len(self.values)

    def rank(self, numbers: np.ndarray) -> np.ndarray:
        return np.interp(numbers, self.numbers, np.arange(self.count))

    def at(self, ranks: np.ndarray) -> np.ndarray:
        return np.interp(ranks, np.arange(self.count), self.numbers)

    def value(self, number: float) -> Value:
        rank = self.rank(np.array(number))
        return self.values[int(rank)] if rank % 1 == 0 else float(number)

    def column(self, numbers: np.ndarray) -> np.ndarray:
        whole = all(isinstance(value, int) for value in self.values)
        return super().column(numbers) if whole else numbers

    def number(self, value: object) -> float:
        if (number := self.settled(np.array(Axis.number(self, value)))) not in self.numbers:
            raise ValueError(f"is {value!r}, and none of {list(self.values)}")
        return float(number)

    def description(self) -> Json:
        return {"choice": list(self.values)}


@dataclass(frozen=True)
class Labelled(Steps):
    """A `Labelled` axis has values with no order, and nothing between them."""

    values: tuple = ()

    def settled(self, numbers: np.ndarray) -> np.ndarray:
        return self.nearest(numbers)

    def value(self, number: float) -> Value:
        return None if np.isnan(number) else self.values[int(number)]

    def column(self, numbers: np.ndarray) -> np.ndarray:
        return np.array(list(map(self.value, numbers)), dtype=object)

    def number(self, value: object) -> float:
        """Give the place of a label, which may come as its text, as from a table."""
        if (place := place_of(value, self.values)) is not None:
            return float(place)
        if value in self.values:
            return float(self.values.index(value))
        raise ValueError(f"is an {unknown('label', value, map(str, self.values))}")

    def description(self) -> Json:
        return {"choice": list(self.values)}


WHOLE_NUMBERS = Steps(-np.inf, np.inf)  # A discrete uncertain input has this axis.


def axis_of(name: str, given: Variable) -> Axis:
    match given:
        case LogRange(low, high):
            return Axis(float(low), float(high), logarithmic=True)
        case Integer(low, high):
            return Steps(low, high)
        case Choice():
            values: list = list(given.values)
            if all(map(is_number, values)):
                low, high = min(values), max(values)
                return Catalogue(low, high, 0 < DECADES * low <= high, tuple(sorted(values)))
            return Labelled(0, len(values) - 1, values=tuple(values))
    if is_distribution(given):
        raise ValueError(
            f"design variable {name!r} is a distribution, which belongs in `uncertain`"
        )
    if isinstance(given, set | frozenset | range) and len(given) == 2:
        raise ValueError(
            f"design variable {name!r} is {given}; give bounds as (lower, upper), or two values as "
            "a jkrig.Choice"
        )
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        listed = isinstance(given, list | tuple | range | set | np.ndarray) and len(given) > 1
        remedy = "for a list of values, use jkrig.Choice" if listed else None
        raise ValueError(
            f"design variable {name!r} needs (lower, upper), not {given!r}; "
            f"{remedy or 'a constant belongs in the simulator'}"
        ) from None
    if not -np.inf < low < high < np.inf:
        raise ValueError(
            f"design variable {name!r} needs finite bounds, lower < upper; got {given}"
        )
    return Axis(low, high)


def described(description: Json) -> Variable:
    """Rebuild a variable from its `Axis.description`."""
    match description:
        case {"log": [low, high]}:
            return LogRange(low, high)
        case {"integer": [low, high]}:
            return Integer(low, high)
        case {"choice": values}:
            return Choice(values)
    return description


def in_users_terms(table: Mapping[str, np.ndarray], axes: Mapping[str, Axis]) -> dict:
    """Give the columns by name, with whole numbers as integers and labels as themselves."""
    return {name: axes[name].column(c) if name in axes else c for name, c in table.items()}


def values_by_name(
    names: Sequence[str], axes: Mapping[str, Axis], point: np.ndarray
) -> dict[str, Value]:
    """Give one point's values by name, with whole numbers as integers and labels as themselves."""
    pairs = zip(names, point.tolist(), strict=True)
    return {name: axes[name].value(number) if name in axes else number for name, number in pairs}
