"""A constraint holds a measure below a limit, above it, or at a target."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jkrig.numerics.precision import as_array, as_device_float64, is_traced
from jkrig.numerics.types import Floats

Number = int | float | np.number | Array


@dataclass(frozen=True)
class Constraint:
    """The constraint is sign · (measure − limit) ≤ 0, or for a target measure = limit."""

    measure: Any  # This is a `Measure`, or a known function of the design.
    limit: float
    sign: int
    is_target: bool = False

    def __post_init__(self) -> None:
        if is_traced(self.limit):  # An optimum may be differentiated in its limit.
            return
        if not isinstance(self.limit, Number) or not np.isfinite(self.limit):
            raise ValueError(f"a constraint's limit must be a finite number, not {self.limit!r}")
        object.__setattr__(self, "limit", float(self.limit))
        if getattr(self.measure, "_is_probability", False) and not 0 < self.limit < 1:
            raise ValueError(f"a probability's limit must lie between 0 and 1, not {self.limit}")

    def __repr__(self) -> str:
        relation = "==" if self.is_target else "<=" if self.sign > 0 else ">="
        return f"{self.measure} {relation} {number(self.limit)}"


class Written(Constraint):
    """A `Written` constraint has no truth value, or Python would drop half of `a <= m <= b`."""

    def __bool__(self) -> bool:
        raise TypeError("a constraint has no truth value; write each bound as its own constraint")


def measure_of(entry: PyTree) -> PyTree:
    """Give what a constraint limits. Any other entry, such as an objective, is given back."""
    return entry.measure if isinstance(entry, Constraint) else entry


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
    """Give a threshold or a limit as people write it."""
    if is_traced(value) or np.ndim(value):
        return str(value) if np.size(value) < 5 else "its limits"
    exact = float(value)
    return f"{exact:g}" if float(f"{exact:g}") == exact else repr(exact)
