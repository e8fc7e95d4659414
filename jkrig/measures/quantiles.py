"""Quantiles and the means beyond them are decided in one tail of a quantity."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jkrig.measures.constraints import checked_number, number
from jkrig.measures.measure import NEGLIGIBLE, Measure
from jkrig.measures.quantity import Stated, quantity_of
from jkrig.measures.tails import Tail
from jkrig.numerics.precision import is_traced, with_float64
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats


class TailMeasure(Measure):
    level: Floats
    _rises: ClassVar[bool] = True

    def __init__(self, quantity: Stated, level: ArrayLike) -> None:
        self.quantity = quantity_of(quantity)
        self.level = checked_number("level", level)
        if np.ndim(self.level) or not (
            is_traced(self.level) or NEGLIGIBLE <= float(self.level) <= 1 - NEGLIGIBLE
        ):
            raise ValueError(
                f"level must be one number between 0 and 1, such as 0.95; not {level!r}"
            )

    @property
    def _side(self) -> int:
        """Give the tail whose mean it is, or 0. Negated, an upper tail's mean is a lower one's."""
        return 0

    def reduce(self, values: Array, weights: Array) -> Array:
        order = jnp.argsort(values)
        shares, side = jnp.asarray(weights)[order], self._side
        quantile = jnp.interp(self.level, jnp.cumsum(shares) - shares / 2, values[order])
        beyond = weights @ jnp.maximum(side * (values - quantile), 0)
        return quantile + side * beyond / (1 - self.level if side > 0 else self.level)

    def _performance(self) -> Tail:
        return Tail(self.quantity.anonymous(), self.level, self._side)

    def __neg__(self) -> Self:
        return with_fields(
            self, quantity=-self.quantity, level=with_float64(lambda: 1 - self.level)()
        )


class Quantile(TailMeasure):
    """The value that a response stays below with a given probability.

    To maximise it, minimise `-Quantile(...)`.

    Args:
        quantity: A response's name, or a JAX function of responses and inputs by name.
        level: That probability.

    Example:
        >>> jkrig.Quantile("life", 0.01) >= 1e6
        Q0.01[life] >= 1e+06

    Source:
        Moustapha, Sudret, Bourinet and Guillaume (2016), "Quantile-Based Optimization under
        Uncertainties Using Adaptive Kriging Surrogate Models".
    """

    def __init__(self, quantity: Stated, level: ArrayLike) -> None:
        super().__init__(quantity, level)

    def _words(self) -> str:
        return f"the {100 * float(self.level):.10g} % quantile of {self.quantity}"

    def __repr__(self) -> str:
        return f"Q{_level(self.level)}[{self.quantity}]"


class Superquantile(TailMeasure):
    """The mean of a response above its quantile q: q + E[max(y − q, 0)] / (1 − level).

    It is also known as the conditional value at risk. For a lower tail, give the response's
    negative as the quantity.

    Args:
        quantity: A response's name, or a JAX function of responses and inputs by name.
        level: The quantile's.

    Example:
        >>> jkrig.Superquantile("loss", 0.95) <= 10
        E[loss | above Q0.95] <= 10

    Source:
        Rockafellar and Uryasev (2000), "Optimization of Conditional Value-at-Risk".
    """

    def __init__(self, quantity: Stated, level: ArrayLike) -> None:
        super().__init__(quantity, level)

    @property
    def _side(self) -> int:
        return int(self.quantity.sign)

    def _words(self) -> str:
        side = "above" if self._side > 0 else "below"
        return f"the mean of {self.quantity} {side} its {100 * float(self.level):.10g} % quantile"

    def __repr__(self) -> str:
        side = "above" if self._side > 0 else "below"
        return f"E[{self.quantity} | {side} Q{_level(self.level)}]"


def _level(level: Floats) -> str:
    return number(level if is_traced(level) else round(float(level), 12))
