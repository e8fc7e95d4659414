"""A measure turns the scatter of a quantity at one design into one number.

A user's measure defines `reduce` alone. The built-in ones also know their integral over the kriging
error in closed form, which `_performance` gives. Members with an underscore are no promise to
users, and the package reads them through the functions at the end of this file.
"""

from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.measures.constraints import Constraint, Number, Written, number
from jkrig.measures.performance import Performance
from jkrig.measures.prediction import Output
from jkrig.measures.quantity import Input, ResponseFunction, quantity_of
from jkrig.measures.sampled import Sampled, digest_of, extremes
from jkrig.numerics.precision import is_traced
from jkrig.numerics.pytree import Pytree, with_fields
from jkrig.numerics.types import Floats
from jkrig.sampling.joint.expansions import Expansion

# No surrogate, and no model of the inputs, can be trusted about a smaller probability.
NEGLIGIBLE = 1e-10
NO_QUANTITY = ResponseFunction(None, ())  # A measure of several quantities holds this one.


class Binding(NamedTuple):
    """A `Binding` is what a measure learns from the problem in which it is used."""

    inputs: tuple[Input, ...]
    spare: str | None = None  # The study models this response in any case.
    known: Callable[[Callable], PyTree] | None = None  # It checks a known function of the design.
    expansions: frozenset[Expansion] = frozenset()  # JAX does not look for arrays in a set.


class Threshold(NamedTuple):
    """A probability counts the samples at which sign · (quantity − value) is positive."""

    quantity: ResponseFunction
    sign: float
    value: Floats
    lognormal: bool = False


class Measure(Pytree):
    """The base of all measures, and of your own: a number that sums up how a quantity scatters.

    A subclass defines `reduce`, and may have further fields for its parameters. It may set `tail`
    to a level such as 0.999, if values beyond that quantile decide it. They are then sampled and
    checked as that quantile's are.

    Measures add to each other, to numbers and to known functions of the design, and scale by
    numbers. `measure <= limit`, `measure >= limit` and `measure == target` are constraints.

    Args:
        quantity: A response's name, or a JAX function of responses and inputs by name.

    Example:
        >>> class Semivariance(jkrig.Measure):
        ...     def reduce(self, values, weights):
        ...         return weights @ (values - weights @ values).clip(0) ** 2
        >>> jkrig.Expected("loss") + 2 * Semivariance("loss") <= 10
        E[loss] + 2 * Semivariance[loss] <= 10

    Source:
        Rockafellar and Uryasev (2000), "Optimization of Conditional Value-at-Risk", for risk as a
        function of a weighted sample.
    """

    quantity: ResponseFunction = eqx.field(static=True, converter=quantity_of)
    # Without it, JAX would go on with old code after a constant that `reduce` reads has changed.
    _digest: str = eqx.field(static=True, default="", init=False, repr=False)
    tail: ClassVar[float | None] = None
    _is_probability: ClassVar[bool] = False
    _rises: ClassVar[bool] = False  # Greater values of the quantity are known to be the worse.

    def reduce(self, values: Array, weights: Array) -> Array:
        """Give the measure of a weighted sample, with `jax.numpy`.

        The sample spans the uncertain inputs and the surrogate's own error. Some values are very
        unlikely, so the weights always count.

        Args:
            values: The quantity's, as a vector.
            weights: Their probabilities, which add up to one.

        Returns:
            One number, which has a slope in the values.
        """
        if not self.quantity.names:
            raise TypeError(f"{self} reads several quantities; reduce each of its parts")
        raise TypeError(f"{type(self).__name__} must define reduce(self, values, weights)")

    def _performance(self) -> Performance:
        return Sampled(self)

    def _extremes(self, values: np.ndarray) -> np.ndarray:
        """Give values of the measure that span those of any design, from the quantity's own."""
        return values if self._rises else extremes(self, values)

    def _outputs(self) -> tuple[Output, ...]:
        """List the columns that the performance takes, in its order."""
        return tuple(map(Output, self.quantity.responses))

    def _thresholds(self) -> Iterator[Threshold]:
        return (own for part in self._parts() for own in part._thresholds())

    def _parts(self) -> tuple["Measure", ...]:
        return ()

    def _with_parts(self, parts: tuple["Measure", ...]) -> Self:
        return with_fields(self, parts=parts)

    def _bound(self, binding: Binding) -> Self:
        """Check the measure, and give it the problem's inputs. Its parts have them already."""
        if type(self)._performance is Measure._performance:
            return _with_quantity(self, binding, _digest=digest_of(self, NEGLIGIBLE))
        if not type(self).reduce.__module__.startswith("jkrig."):
            raise TypeError(f"{type(self).__name__} defines `reduce`, so derive it from Measure")
        return _with_quantity(self, binding)

    def _words(self) -> str:
        return f"the measure {self}"

    def __repr__(self) -> str:
        fields = {n: own for n, own in vars(self).items() if n != "quantity" and n[0] != "_"}
        shown = (
            f"{n}={number(np.asarray(v)) if isinstance(v, Number) else v}"
            for n, v in fields.items()
        )
        return (
            f"{type(self).__name__}{f'({s})' if (s := ', '.join(shown)) else ''}[{self.quantity}]"
        )

    __array_ufunc__ = None  # A NumPy number on the left then leaves the operation to the measure.
    __hash__ = Pytree.__hash__

    def _limited(self, limit: PyTree, sign: int) -> Constraint:
        moves = isinstance(limit, Measure) or callable(limit)
        return Written(self - limit, 0.0, sign) if moves else Written(self, limit, sign)

    def __le__(self, limit: "float | Measure | Callable") -> Constraint:
        return self._limited(limit, 1)

    def __ge__(self, limit: "float | Measure | Callable") -> Constraint:
        return self._limited(limit, -1)

    __lt__, __gt__ = __le__, __ge__

    def __eq__(self, target: PyTree) -> PyTree:
        if not isinstance(target, Number):
            return self is target
        # A likely event is a yield, against which a run with no result counts.
        is_yield = self._is_probability and not is_traced(target) and target > 0.5
        return Written(self, target, -1 if is_yield else 1, is_target=True)  # type: ignore[arg-type]

    def __add__(self, other: PyTree) -> "Measure":
        return _combined((1.0, self), (1.0, other))

    def __radd__(self, other: PyTree) -> "Measure":
        return _combined((1.0, other), (1.0, self))

    def __sub__(self, other: PyTree) -> "Measure":
        return _combined((1.0, self), (-1.0, other))

    def __rsub__(self, other: PyTree) -> "Measure":
        return _combined((1.0, other), (-1.0, self))

    def __mul__(self, factor: float) -> "Measure":
        return _combined((factor, self))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Measure":
        return self * (1 / divisor if isinstance(divisor, Number) else divisor)

    def __neg__(self) -> "Measure":
        return self * -1.0

    def __bool__(self) -> bool:
        # Python's `a or b` would drop one of them without a word.
        raise TypeError(
            "a measure has no truth value; join events with | and &, not `or` and `and`"
        )


def _with_quantity(measure: PyTree, binding: Binding, **fields: str) -> PyTree:
    inputs = {own.name: own for own in binding.inputs}
    return with_fields(
        measure,
        quantity=measure.quantity.bound(
            inputs, binding.spare, tuple(sorted(binding.expansions, key=lambda own: own.name))
        ),
        **fields,
    )


def _combined(*terms: tuple[float, PyTree]) -> Measure:
    from jkrig.measures.sums import Sum  # A sum is a measure, so its module needs this one.

    return Sum(terms)


def performance_of(measure: Measure) -> Performance:
    """Give the measure's performance function, whose columns are `outputs_of(measure)`."""
    return measure._performance()


def outputs_of(measure: Measure) -> tuple[Output, ...]:
    return measure._outputs()


def extremes_of(measure: Measure, values: np.ndarray) -> np.ndarray:
    return measure._extremes(values)


def thresholds_of(measure: Measure) -> list[Threshold]:
    return list(measure._thresholds())


def is_probability(measure: object) -> bool:
    return isinstance(measure, Measure) and measure._is_probability


def rises_with_quantity(measure: Measure) -> bool:
    return measure._rises


def in_words(measure: object) -> str:
    return measure._words() if isinstance(measure, Measure) else f"the known function {measure}"


def leaves_of(measure: object) -> list[Measure]:
    """List the measures that have no parts, from which this one is made."""
    if not isinstance(measure, Measure):
        return []
    return [leaf for part in measure._parts() for leaf in leaves_of(part)] or [measure]


def transformed(measure: Measure, change: Callable[[Measure], Measure]) -> Measure:
    """Apply the `change` to all parts of a measure, and then to the whole."""
    if parts := tuple(transformed(part, change) for part in measure._parts()):
        measure = measure._with_parts(parts)
    return change(measure)


def bound(measure: Measure, binding: Binding) -> Measure:
    """Give the measure as one problem reads it."""
    return transformed(measure, lambda own: own._bound(binding))


def numbers_of(measure: Measure) -> list[float]:
    return [float(n) for leaf in jax.tree.leaves(measure) for n in np.ravel(np.asarray(leaf))]
