"""Quantiles of responses, and the means of their tails."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from jkrig.numerics.precision import is_traced, with_float64
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats
from jkrig.problem.expectations import OfResponses, Statistic
from jkrig.problem.measures import NEGLIGIBLE, checked_number, number


class TailMeasure(Statistic):
    level: Floats

    def __init__(self, quantity: str | OfResponses, level: ArrayLike) -> None:
        super().__init__(quantity)
        self.level = checked_number("level", level)
        if np.ndim(self.level) or not (
            is_traced(self.level) or NEGLIGIBLE <= float(self.level) <= 1 - NEGLIGIBLE
        ):
            raise ValueError(
                f"level must be one number between 0 and 1, such as 0.95; not {level!r}"
            )

    def __neg__(self) -> Self:
        return with_fields(
            self, quantity=-self.quantity, level=with_float64(lambda: 1 - self.level)()
        )


class Quantile(TailMeasure):
    """The value that a response stays below with a given probability.

    To maximise it, minimise `-Quantile(...)`.

    Args:
        quantity: A response's name, or a JAX function of the responses by name.
        level: That probability.

    Example:
        >>> jkrig.Quantile("life", 0.01) >= 1e6
        Q0.01[life] >= 1e+06

    Source:
        Moustapha, Sudret, Bourinet and Guillaume (2016), "Quantile-Based Optimization under
        Uncertainties Using Adaptive Kriging Surrogate Models".
    """

    def __init__(self, quantity: str | OfResponses, level: ArrayLike) -> None:
        super().__init__(quantity, level)

    def __repr__(self) -> str:
        return f"Q{_level(self.level)}[{self.quantity}]"


class Superquantile(TailMeasure):
    """The mean of a response above its quantile q: q + E[max(y − q, 0)] / (1 − level).

    It is also known as the conditional value at risk. For a lower tail, give the response's
    negative as the quantity.

    Args:
        quantity: A response's name, or a JAX function of the responses by name.
        level: The quantile's.

    Example:
        >>> jkrig.Superquantile("loss", 0.95) <= 10
        E[loss | above Q0.95] <= 10

    Source:
        Rockafellar and Uryasev (2000), "Optimization of Conditional Value-at-Risk".
    """

    def __init__(self, quantity: str | OfResponses, level: ArrayLike) -> None:
        super().__init__(quantity, level)

    def __repr__(self) -> str:
        side = "above" if side_of(self) > 0 else "below"
        return f"E[{self.quantity} | {side} Q{_level(self.level)}]"


def side_of(measure: TailMeasure) -> int:
    """The tail whose mean it is, or 0. The negative of an upper tail's mean is a lower tail's."""
    return int(measure.quantity.sign) if isinstance(measure, Superquantile) else 0


def _level(level: Floats) -> str:
    return number(level if is_traced(level) else round(float(level), 12))
