"""Measures of a design: averages over the uncertain inputs, and over the kriging error too."""

from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.precision import as_array, is_traced, kept_whole
from jkrig.kriging.pytree import Pytree
from jkrig.problem.prediction import Channel, Prediction

# No surrogate, and no model of the inputs, can be trusted about a smaller chance.
NEGLIGIBLE = 1e-10


class Measure(Pytree):
    """A function of the averages of a few terms. `measure <= limit` makes a constraint."""

    # The leading terms that depend on the design; the rest follow from them or are constant.
    _moving: ClassVar[int] = 1

    def _channels(self) -> tuple[Channel, ...]:
        raise NotImplementedError

    def _terms(self, prediction: Prediction) -> Array:
        """(samples, terms). The first is the performance function h."""
        raise NotImplementedError

    def _failed_terms(self, penalty: Any) -> Array:
        """The terms where the simulator fails."""
        raise NotImplementedError

    def _value(self, averages: Any, xp: Any = np) -> Any:
        raise NotImplementedError

    def _slopes(self, averages: np.ndarray) -> np.ndarray:
        """The derivative of `_value`."""
        raise NotImplementedError

    def _anonymous(self) -> Self:
        """Without its responses' names, so that like measures share compiled code."""
        return self

    def _near(self, responses: Array) -> Self:
        """The same measure, with terms that are accurate near these responses."""
        return self

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __le__(self, limit: float) -> "Constraint":
        return Comparison(self, limit, 1)

    def __ge__(self, limit: float) -> "Constraint":
        return Comparison(self, limit, -1)

    __lt__, __gt__ = __le__, __ge__

    def __bool__(self) -> bool:
        # Python's `a or b` would drop one of them without a word.
        raise TypeError(
            "a measure has no truth value; join events with | and &, not `or` and `and`"
        )


class Chance(Measure):
    """A measure between 0 and 1. Its terms are h and 1 − h, each accurate where it is tiny."""

    def __neg__(self) -> NoReturn:
        raise TypeError("to maximise a probability, minimise that of the opposite event")

    def _failed_terms(self, penalty: Any) -> Array:
        return jnp.array([1.0, 0.0])

    def _value(self, averages: Any, xp: Any = np) -> Any:
        # Importance weights need not sum to one, so the smaller of the two averages decides.
        return xp.where(averages[0] <= averages[1], averages[0], 1 - averages[1])

    def _slopes(self, averages: np.ndarray) -> np.ndarray:
        return np.array([1.0, 0.0] if averages[0] <= averages[1] else [0.0, -1.0])


@dataclass(frozen=True)
class Constraint:
    """sign · (measure − limit) ≤ 0."""

    measure: Any
    limit: float
    sign: int

    def __post_init__(self) -> None:
        if is_traced(self.limit):  # For the derivative of an optimum
            return
        is_number = isinstance(self.limit, int | float | np.number | Array)
        if not is_number or not np.isfinite(self.limit):
            raise ValueError(f"a constraint's limit must be a finite number, not {self.limit!r}")
        object.__setattr__(self, "limit", float(self.limit))
        if isinstance(self.measure, Chance) and not 0 < self.limit < 1:
            raise ValueError(f"a probability's limit must lie between 0 and 1, not {self.limit}")

    def __repr__(self) -> str:
        return f"{self.measure} {'<=' if self.sign > 0 else '>='} {number(self.limit)}"


class Comparison(Constraint):
    """What the user writes. Python would drop half of `a <= measure <= b` without a word."""

    def __bool__(self) -> bool:
        raise TypeError("a constraint has no truth value; write each bound as its own constraint")


def checked_number(name: str, value: Any, least: float = -np.inf, *, strict: bool = False) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be a number, not {value!r}")
    value = as_array(value)
    if not is_traced(value):
        plain = np.asarray(value)
        if not np.all(np.isfinite(plain) & (plain > least if strict else plain >= least)):
            bound = "" if least == -np.inf else " and positive" if strict else " and not negative"
            raise ValueError(f"{name} must be finite{bound}, not {value}")
    return kept_whole(value)


def number(value: Any) -> str:
    """A threshold or a limit as people write it."""
    if is_traced(value) or np.ndim(value):
        return str(value)
    exact = float(value)
    return f"{exact:g}" if float(f"{exact:g}") == exact else repr(exact)
