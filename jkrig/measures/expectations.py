"""Means and deviations are functions of the averages of a quantity and its square."""

import operator
from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jkrig.measures.constraints import checked_number, number
from jkrig.measures.measure import Measure
from jkrig.measures.performance import Performance
from jkrig.measures.prediction import Columns, Prediction, unlogged
from jkrig.measures.quantity import ResponseFunction, Stated, quantity_of
from jkrig.numerics.precision import with_float64
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats, Namespace


class Expected(Measure):
    """The mean of a response. To maximise it, minimise `-Expected(...)`.

    Args:
        quantity: A response's name, or a JAX function of responses and inputs by name. The
            responses may be arrays, of which it gives one number.

    Example:
        >>> jkrig.Expected(lambda r: r["force"] / r["area"]) <= 250
        E[f(force, area)] <= 250

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty".
    """

    _rises: ClassVar[bool] = True

    def __init__(self, quantity: Stated) -> None:
        self.quantity = quantity_of(quantity)

    def reduce(self, values: Array, weights: Array) -> Array:
        return weights @ values

    def _performance(self) -> Performance:
        return Mean(self.quantity.anonymous())

    def _words(self) -> str:
        return f"the mean of {self.quantity}"

    def __neg__(self) -> Self:
        return with_fields(self, quantity=-self.quantity)

    def __repr__(self) -> str:
        return f"E[{self.quantity}]"


class MeanPlusDeviations(Expected):
    """The mean plus `k` standard deviations of a response: a robust objective.

    Args:
        quantity: As in `Expected`.
        k: How many deviations; negative for a margin that must stay high.

    Example:
        >>> jkrig.MeanPlusDeviations("stress", k=2)
        (mean + 2 sd)[stress]

    Source:
        Beyer and Sendhoff (2007), "Robust Optimization: A Comprehensive Survey".
    """

    k: Floats

    def __init__(self, quantity: Stated, *, k: ArrayLike) -> None:
        super().__init__(quantity)
        self.k = checked_number("k", k)

    def reduce(self, values: Array, weights: Array) -> Array:
        return weights @ values + self.k * _deviation_of(values, weights)

    def _performance(self) -> Performance:
        return MeanAndDeviation(self.quantity.anonymous(), self.k, np.zeros(()))

    def _extremes(self, values: np.ndarray) -> np.ndarray:
        # No deviation is over half of the range.
        return np.append(values, values + float(self.k) * np.ptp(values) / 2)

    def _words(self) -> str:
        sign = "plus" if (k := float(self.k)) >= 0 else "minus"
        return f"the mean of {self.quantity} {sign} {abs(k):g} standard deviations"

    def __neg__(self) -> Self:
        return with_fields(self, quantity=-self.quantity, k=with_float64(operator.neg)(self.k))

    def __repr__(self) -> str:
        return f"(mean + {number(self.k)} sd)[{self.quantity}]".replace("+ -", "- ", 1)


class Deviation(Measure):
    """A `Deviation` is the standard deviation, which `propagate` reports."""

    def __init__(self, quantity: Stated) -> None:
        self.quantity = quantity_of(quantity)

    def reduce(self, values: Array, weights: Array) -> Array:
        return _deviation_of(values, weights)

    def _performance(self) -> Performance:
        return MeanAndDeviation(self.quantity.anonymous(), np.ones(()), np.zeros(()), 0)

    def _extremes(self, values: np.ndarray) -> np.ndarray:
        return values

    def __repr__(self) -> str:
        return f"sd[{self.quantity}]"


def _deviation_of(values: Array, weights: Array) -> Array:
    return jnp.sqrt(weights @ (values - weights @ values) ** 2)


class Mean(Performance):
    """The terms of a mean are the quantity and 1, whose average normalises the weights."""

    quantity: ResponseFunction = eqx.field(static=True)

    def terms(self, prediction: Prediction) -> Array:
        mean, _ = self.quantity.moments(prediction)
        return jnp.column_stack([mean, jnp.ones_like(mean)])

    def failed_terms(self, penalty: Floats | float) -> Array:
        return jnp.array([penalty, 1.0])

    def value(self, averages: Floats, xp: Namespace = np) -> Floats:
        return averages[0] / averages[1]


class MeanAndDeviation(Mean):
    """The terms of a deviation are the quantity, its square about `centre`, and 1."""

    k: Floats
    centre: Floats  # About zero, a large offset would round the spread away.
    means: int = eqx.field(static=True, default=1)  # It is 0 for the deviation alone.
    moving: ClassVar[int] = 2

    def near(self, columns: Columns) -> Self:
        centre = self.quantity(unlogged(columns.centres, columns.logged))
        return replace(self, centre=jnp.where(jnp.isfinite(centre), centre, 0.0))

    def terms(self, prediction: Prediction) -> Array:
        mean, variance = self.quantity.moments(prediction)
        return jnp.column_stack([mean, variance + (mean - self.centre) ** 2, jnp.ones_like(mean)])

    def failed_terms(self, penalty: Floats | float) -> Array:
        return jnp.array([penalty, (penalty - self.centre) ** 2, 1.0])

    def _deviation(self, averages: Floats, xp: Namespace) -> Floats:
        mean, square = averages[:2] / averages[2]
        variance = square - (mean - xp.asarray(self.centre)) ** 2
        return xp.sqrt(xp.maximum(variance, 1e-16 * xp.abs(square) + 1e-300))

    def value(self, averages: Floats, xp: Namespace = np) -> Floats:
        mean = self.means * averages[0] / averages[2]
        return mean + xp.asarray(self.k) * self._deviation(averages, xp)
