"""Means and deviations of responses."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jkrig.numerics.frozen import Frozen
from jkrig.numerics.precision import with_float64
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats
from jkrig.problem.measures import Measure, checked_number, number

OfResponses = Callable[[dict[str, Array]], Array | float]


@dataclass(frozen=True)
class ResponseFunction:
    """`sign` times a function of some responses, or if there is none, times the one response."""

    function: OfResponses | None
    responses: tuple[str, ...]
    sign: float = 1.0
    frozen: Frozen | None = None  # The function, if it takes numbers

    @property
    def needs_arrays(self) -> bool:
        """Whether the function fails on numbers. `responses` may then lack its later ones."""
        return self.function is not None and self.frozen is None

    @property
    def is_response(self) -> bool:
        return self.function is None and self.sign > 0

    def __call__(self, values: Array) -> Array:
        named = dict(zip(self.responses, values, strict=True))
        return self.sign * jnp.asarray(self.frozen(named) if self.frozen else values[0])

    def __neg__(self) -> Self:
        return replace(self, sign=-self.sign)

    def anonymous(self) -> Self:
        """Without a name that the function does not need."""
        return replace(self, responses=("",)) if self.function is None else self

    def __repr__(self) -> str:
        names = ", ".join(self.responses)
        return "-" * (self.sign < 0) + (names if self.function is None else f"f({names})")


class Statistic(Measure):
    """Of the distribution of a response, or of a function of several; in that quantity's units."""

    quantity: ResponseFunction = eqx.field(static=True)

    def __init__(self, quantity: str | OfResponses) -> None:
        if isinstance(quantity, str):
            self.quantity = ResponseFunction(None, (quantity,))
        else:
            self.quantity = _traced(quantity)


class Expected(Statistic):
    """The mean of a response. To maximise it, minimise `-Expected(...)`.

    Args:
        quantity: A response's name, or a JAX function of the responses by name. Those may be
            arrays, of which it gives one number.

    Example:
        >>> jkrig.Expected(lambda r: r["force"] / r["area"]) <= 250
        E[f(force, area)] <= 250

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty".
    """

    def __init__(self, quantity: str | OfResponses) -> None:
        super().__init__(quantity)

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

    def __init__(self, quantity: str | OfResponses, *, k: ArrayLike) -> None:
        super().__init__(quantity)
        self.k = checked_number("k", k)

    def __neg__(self) -> Self:
        return with_fields(self, quantity=-self.quantity, k=with_float64(operator.neg)(self.k))

    def __repr__(self) -> str:
        return f"(mean + {number(self.k)} sd)[{self.quantity}]".replace("+ -", "- ", 1)


class Deviation(Statistic):
    """The standard deviation, which `propagate` reports."""

    def __init__(self, quantity: str) -> None:
        super().__init__(quantity)

    def __repr__(self) -> str:
        return f"sd[{self.quantity}]"


def with_todays_values(measure: Measure) -> Measure:
    """The measure, with today's values of the constants that its function reads."""
    if not (isinstance(measure, Statistic) and (old := measure.quantity).function):
        return measure
    now = replace(_traced(old.function), sign=old.sign)
    return measure if now == old else with_fields(measure, quantity=now)


def _traced(function: OfResponses) -> ResponseFunction:
    if not callable(function):
        raise TypeError(f"give a response's name or a function of the responses, not {function!r}")
    read: dict[str, None] = {}

    class Recorder(dict):
        def __missing__(self, name: str) -> Array:
            read[name] = None
            return self[None]

    try:
        shape = jax.eval_shape(lambda value: jnp.asarray(function(Recorder({None: value}))), 1.0)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "a function of the responses must use jax.numpy (jnp.where for `if`, jnp.maximum for "
            "`max`), or else be computed by the simulator as a response of its own"
        ) from error
    except (IndexError, TypeError, ValueError):
        if not read:
            raise
        return ResponseFunction(function, tuple(read))
    if not read or shape.shape != ():
        raise ValueError(
            "the function must read responses by name, r['stress'], and give one number"
        )
    return ResponseFunction(function, tuple(read), frozen=Frozen(function, dict.fromkeys(read, 0)))
