"""This module defines what a kernel is, and how kernels add and multiply."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from functools import reduce
from numbers import Real
from operator import mul
from typing import ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jkrig.numerics.frozen import Frozen
from jkrig.numerics.precision import (
    as_array,
    is_concrete,
    is_traced,
    namespace_of,
    to_caller_precision,
)
from jkrig.numerics.primitive import float64_scope
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

Offset = Float[Array, " inputs"]
POSITIVE = (0.0, np.inf)
Own = TypeVar("Own", bound="Kernel")


class Kernel(Pytree):
    """A stationary correlation function. Subclass it and write `correlation`.

    Further annotated fields are hyperparameters too, or other kernels, and `fit` searches them all.
    Each is positive unless the class gives its range, as in `bounds = {"weight": (0.0, 1.0)}`. All
    are in the inputs' units. Kernels add and multiply, with each other and with positive numbers.

    Args:
        lengths: One for each input, in that input's units, or one row of them for each output.
        inputs: The columns that it reads, by name or counting from 0; by default all.

    Example:
        >>> class Cauchy(jkrig.kernels.Kernel):
        ...     power: float = 1.0
        ...     def correlation(self, offset):
        ...         return (1 + offset @ offset) ** -self.power
        >>> float(Cauchy([2.0])([0.0], [2.0]))
        0.5

    Source:
        Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", Chapter 4.
    """

    lengths: Floats
    inputs: Sequence[int | str] | None = eqx.field(static=True, default=None, kw_only=True)
    bounds: ClassVar[dict[str, tuple[float, float]]] = {}
    # These fields have one entry for each column, to which a single number is spread.
    _by_column: ClassVar[tuple[str, ...]] = ("lengths",)
    # A model finds these columns for the `inputs`, and a category has several.
    _columns: tuple[int, ...] | None = eqx.field(static=True, default=None, init=False)
    # This keeps a user's function as it computed when a model was made with the kernel.
    _frozen: Frozen | None = eqx.field(static=True, default=None, init=False)
    __array_priority__: ClassVar[int] = 100  # A NumPy factor then leaves its product to the kernel.
    __array_ufunc__: ClassVar[None] = None

    def __check_init__(self) -> None:
        # A default stays on the class, and equinox would count the field as missing.
        for name in ("lengths", "inputs", "_columns", "_frozen"):
            vars(self).setdefault(name, None)
        if self.inputs is not None:
            chosen = np.ravel(np.array(self.inputs, object)).tolist()
            vars(self)["inputs"] = tuple(int(n) if isinstance(n, np.integer) else n for n in chosen)

    def __post_init__(self) -> None:
        for name, value in hyperparameters(self).items():
            if not held_in(value):
                object.__setattr__(self, name, as_array(value))

    def correlation(self, offset: Offset) -> Array:
        """The correlation of two points a and b.

        Args:
            offset: (a − b) / lengths.

        Returns:
            One number, which is 1 at a zero offset.
        """
        raise NotImplementedError(f"{type(self).__name__} must define correlation(self, offset)")

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Evaluate the kernel.

        Args:
            a: One point as a vector of all the inputs, or a table with a row for each of several.
            b: Likewise.

        Returns:
            One number, or the matrix of all pairs. Several outputs' kernels add a last axis.
        """
        points = as_array(a), as_array(b)
        if not is_concrete((self, points)):
            return self._at(*points)
        with float64_scope():
            values = self._at(*points)
        return to_caller_precision(values, points)

    def _at(self, a: Floats, b: Floats) -> Array:
        first, second = (jnp.atleast_1d(jnp.asarray(own, float)) for own in (a, b))
        if first.shape[-1] != second.shape[-1]:
            raise ValueError(
                f"points of the shapes {first.shape} and {second.shape} differ in their inputs; "
                "for many points of one input, give a column"
            )
        if is_stacked(self):
            return jax.vmap(Kernel._at, (0, None, None), -1)(self, first, second)
        if first.ndim > 1 or second.ndim > 1:
            return jax.vmap(self._at, (0, None) if first.ndim > 1 else (None, 0))(first, second)
        first, second = chosen_columns(self, first), chosen_columns(self, second)
        if isinstance(self, Covariance):
            return self.covariance(first, second)
        return self.correlation((first - second) / self.lengths)

    def unconstrained(self) -> Self:
        """Map each hyperparameter from its range to all numbers, where an optimiser may move it.

        Returns:
            A pytree of logarithms and logits, which is no usable kernel until `constrained`.
        """
        return _mapped(self, _unconstrained)

    def constrained(self) -> Self:
        """Undo `unconstrained`.

        Returns:
            The kernel, with every hyperparameter within its range.
        """
        return _mapped(self, _constrained)

    def __add__(self, other: "Kernel | ArrayLike") -> "Kernel":
        if isinstance(other, int) and other == 0:  # Python's `sum` begins with it.
            return self
        (parts, weights), (more, others) = _terms(self), _terms(other)
        xp = namespace_of(weights, others)
        return Sum((*parts, *more), xp.concatenate([weights, others], axis=-1))

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        if not isinstance(other, Kernel):
            parts, weights = _terms(self)
            return Sum(parts, weights * _number(other))
        (first, weight), (second, more) = _factors(self), _factors(other)
        whole = Product((*first, *second))
        given = [own for own in (weight, more) if own is not None]
        return Sum((whole,), reduce(mul, given)) if given else whole

    def __truediv__(self, divisor: ArrayLike) -> "Kernel":
        return self * (1 / _number(divisor))

    def __pow__(self, power: int) -> "Kernel":
        if not isinstance(power, int) or power < 1:
            raise ValueError(f"a kernel's power must be a whole number above 0, not {power!r}")
        return reduce(mul, [self] * power)

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        shown = (f"{n}={v}" for n, v in vars(self).items() if n[0] != "_" and v is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


class Covariance(Kernel):
    """A kernel of two points, which need not be stationary. Subclass it and write `covariance`.

    Its annotated fields are as in `Kernel`, but it has no `lengths`. If you declare them, they are
    its first argument.

    Args:
        inputs: As in `Kernel`.

    Example:
        >>> class Brownian(jkrig.kernels.Covariance):
        ...     def covariance(self, a, b):
        ...         return jnp.minimum(a[0], b[0])
        >>> round(float(jkrig.condition(Brownian(), [1.0], [4.0], trend="zero").mean(0.5)), 6)
        2.0

    Source:
        Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", Section 4.2.2.
    """

    lengths: Floats = eqx.field(static=True, default=None, init=False)

    def covariance(self, a: Array, b: Array) -> Array:
        """The covariance of two points, over the model's `variance`.

        Args:
            a: The kernel's `inputs` at one point, in their own units.
            b: Those at the other.

        Returns:
            One number.
        """
        raise NotImplementedError(f"{type(self).__name__} must define covariance(self, a, b)")


class Constant(Covariance):
    """`Constant` is 1 everywhere. A number in a sum of kernels is its weight."""

    def covariance(self, a: Array, b: Array) -> Array:
        return jnp.ones(())


class Sum(Covariance):
    """A `Sum` is what `a + b` and `2.0 * a` give. `fit` searches its `weights` too."""

    parts: tuple[Kernel, ...]
    weights: Floats

    def covariance(self, a: Array, b: Array) -> Array:
        return jnp.stack([part(a, b) for part in self.parts]) @ self.weights

    def __repr__(self) -> str:
        if np.ndim(self.weights) != 1 or is_traced(self.weights):
            return super().__repr__()
        pairs = zip(np.asarray(self.weights), self.parts, strict=True)
        return " + ".join(f"{weight:.4g} * {part}" for weight, part in pairs)


class Product(Covariance):
    """A `Product` is what `a * b` gives."""

    parts: tuple[Kernel, ...]

    def covariance(self, a: Array, b: Array) -> Array:
        return jnp.prod(jnp.stack([part(a, b) for part in self.parts]))

    def __repr__(self) -> str:
        return " * ".join(f"({own})" if isinstance(own, Sum) else repr(own) for own in self.parts)


def _number(given: PyTree) -> Floats:
    is_numeric = isinstance(given, Real | np.ndarray | jax.Array)
    if not is_numeric or np.ndim(given):
        raise TypeError(
            f"a kernel combines with a jkrig kernel object or one number, not {given!r}"
        )
    return as_array(given)


def _terms(given: PyTree) -> tuple[tuple[Kernel, ...], Floats]:
    if isinstance(given, Sum):
        return given.parts, given.weights
    if isinstance(given, Kernel):
        return (given,), np.ones(1)
    return (Constant(),), _number(given).reshape(1)


def _factors(kernel: Kernel) -> tuple[tuple[Kernel, ...], Floats | None]:
    """Give a kernel's factors, and the weight of them all if it has one."""
    if isinstance(kernel, Sum) and len(kernel.parts) == 1:
        return _factors(kernel.parts[0])[0], kernel.weights
    return kernel.parts if isinstance(kernel, Product) else (kernel,), None


def hyperparameters(kernel: Kernel) -> dict[str, PyTree]:
    """Give the kernel's own fields that hold numbers or kernels."""
    names = (field.name for field in fields(kernel) if not field.metadata.get("static"))
    return {name: getattr(kernel, name) for name in names}


def held_in(value: PyTree) -> list[Kernel]:
    """List the kernels that a field holds."""
    values = value if isinstance(value, list | tuple) else [value]
    return [own for own in values if isinstance(own, Kernel)]


class Parameter(NamedTuple):
    owner: Kernel
    name: str
    value: Floats

    @property
    def bounds(self) -> tuple[float, float]:
        return self.owner.bounds.get(self.name, POSITIVE)


def parameters(kernel: Kernel) -> Iterator[Parameter]:
    """Yield the numbers of a kernel and of those that it holds, in the order of its leaves."""
    for name, value in hyperparameters(kernel).items():
        if held := held_in(value):
            yield from (own for part in held for own in parameters(part))
        else:
            yield Parameter(kernel, name, value)


def _mapped(kernel: Own, function: Callable[[Array, float, float], Array]) -> Own:
    leaves = [function(jnp.asarray(own.value), *own.bounds) for own in parameters(kernel)]
    return jax.tree.unflatten(jax.tree.structure(kernel), leaves)


def _unconstrained(value: Array, low: float, high: float) -> Array:
    pairs = (1, low, value - low), (-1, high, high - value)
    logs = [sign * jnp.log(jnp.maximum(gap, 1e-30)) for sign, end, gap in pairs if np.isfinite(end)]
    return sum(logs[1:], logs[0]) if logs else value


def _constrained(free: Array, low: float, high: float) -> Array:
    if np.isfinite(low) and np.isfinite(high):
        return low + (high - low) * jax.nn.sigmoid(free)
    if np.isfinite(high):
        return high - jnp.exp(-free)
    return low + jnp.exp(free) if np.isfinite(low) else free


def is_stacked(kernel: Kernel) -> bool:
    """Tell whether the kernel's numbers have a leading axis of outputs."""
    return any(
        np.ndim(value) == 2
        for owner, name, value in parameters(kernel)
        if name == "lengths" or isinstance(owner, Sum)
    )


def columns_of(kernel: Kernel) -> tuple[int, ...] | None:
    chosen: PyTree = vars(kernel)["_columns"] or kernel.inputs
    if chosen is not None and any(isinstance(own, str) for own in chosen):
        raise ValueError(f"only a model of named columns can find the inputs {chosen}")
    return chosen


def chosen_columns(kernel: Kernel, X: PyTree) -> PyTree:
    if (columns := columns_of(kernel)) is None:
        return X
    if max(columns) >= X.shape[-1]:  # JAX would take the last one.
        raise ValueError(f"the kernel reads the columns {columns}, of only {X.shape[-1]}")
    return X[..., np.array(columns)]


def fields_by_column(kernel: Kernel) -> list[str]:
    return [own for own in kernel._by_column if own in hyperparameters(kernel)]  # noqa: SLF001
