"""Measures of a design: averages over the uncertain inputs, and over the kriging error too."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jkrig.numerics.precision import as_array, as_device_float64, is_traced
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

if TYPE_CHECKING:
    from jkrig.problem.explicit import ExplicitFunction

# No surrogate, and no model of the inputs, can be trusted about a smaller probability.
NEGLIGIBLE = 1e-10


class Measure(Pytree):
    """An average over the uncertain inputs. `measure <= limit` makes a constraint."""

    __array_ufunc__ = None  # So that a NumPy number on the left leaves the comparison to it

    def __le__(self, limit: float) -> "Constraint":
        return _Written(self, limit, 1)

    def __ge__(self, limit: float) -> "Constraint":
        return _Written(self, limit, -1)

    __lt__, __gt__ = __le__, __ge__

    def __bool__(self) -> bool:
        # Python's `a or b` would drop one of them without a word.
        raise TypeError(
            "a measure has no truth value; join events with | and &, not `or` and `and`"
        )


class ProbabilityMeasure(Measure):
    """A measure between 0 and 1."""

    def __neg__(self) -> NoReturn:
        raise TypeError("to maximise a probability, minimise that of the opposite event")


@dataclass(frozen=True)
class Constraint:
    """sign · (measure − limit) ≤ 0."""

    measure: "Measure | ExplicitFunction"
    limit: float
    sign: int

    def __post_init__(self) -> None:
        if is_traced(self.limit):  # For the derivative of an optimum
            return
        is_number = isinstance(self.limit, int | float | np.number | Array)
        if not is_number or not np.isfinite(self.limit):
            raise ValueError(f"a constraint's limit must be a finite number, not {self.limit!r}")
        object.__setattr__(self, "limit", float(self.limit))
        if isinstance(self.measure, ProbabilityMeasure) and not 0 < self.limit < 1:
            raise ValueError(f"a probability's limit must lie between 0 and 1, not {self.limit}")

    def __repr__(self) -> str:
        return f"{self.measure} {'<=' if self.sign > 0 else '>='} {number(self.limit)}"


class _Written(Constraint):
    """What the user writes. Python would drop half of `a <= measure <= b` without a word."""

    def __bool__(self) -> bool:
        raise TypeError("a constraint has no truth value; write each bound as its own constraint")


def checked_number(
    name: str, value: ArrayLike, least: float = -np.inf, *, strict: bool = False
) -> Floats:
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be a number, not {value!r}")
    value = as_array(value)
    if not is_traced(value):
        plain = np.asarray(value)
        if not np.all(np.isfinite(plain) & (plain > least if strict else plain >= least)):
            bound = "" if least == -np.inf else " and positive" if strict else " and not negative"
            raise ValueError(f"{name} must be finite{bound}, not {value!s:.80}")
    return as_device_float64(value)


def number(value: Floats | float) -> str:
    """A threshold or a limit as people write it."""
    if is_traced(value) or np.ndim(value):
        return str(value) if np.size(value) < 5 else "its limits"
    exact = float(value)
    return f"{exact:g}" if float(f"{exact:g}") == exact else repr(exact)
