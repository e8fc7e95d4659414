"""This module holds trends as data, so that other terms need no new compilation."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, compress
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.frame import Frame
from jkrig.kriging.reading import require_finite
from jkrig.numerics.frozen import Frozen
from jkrig.numerics.precision import call_in_float64, from_device, is_traced, namespace_of, on_host
from jkrig.numerics.pytree import Pytree, with_fields
from jkrig.numerics.types import Floats

Term = tuple[int, ...]  # A term lists the input columns that it multiplies; () is the constant.
_DEGREES = {"zero": -1, "constant": 0, "linear": 1, "quadratic": 2}


@dataclass(frozen=True)
class Quadratic:
    """A trend that is linear in all inputs and quadratic, with products, in some.

    Args:
        inputs: The columns that get quadratic terms, counting from 0.
        products: If false, the trend has only their squares.

    Example:
        >>> X = jkrig.design(12, 2)
        >>> model = jkrig.fit(X, X[:, 0] ** 2 + X[:, 1], trend=jkrig.Quadratic([0]))
        >>> round(float(model.mean([3.0, 1.0])), 3)
        10.0

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty".
    """

    inputs: Sequence[int]
    products: bool = True


TrendChoice = str | Quadratic | Callable[[Array], ArrayLike]


@dataclass(frozen=True)
class _Terms:
    """`_Terms` makes a vector of whatever a user's trend gives for one row."""

    function: Callable[[Array], ArrayLike]

    def __call__(self, row: Array) -> Array:
        return jnp.hstack([jnp.ravel(own) for own in jax.tree.leaves(self.function(row))], float)


def checked_trend(trend: TrendChoice, inputs: int) -> TrendChoice:
    """Freeze a function with the constants that it reads, and leave any other choice as it is."""
    if isinstance(trend, Quadratic):  # Compiled code is keyed by it, and a list is not hashable.
        return replace(trend, inputs=tuple(trend.inputs))
    if not callable(trend) or isinstance(trend, Frozen):
        return trend
    try:
        # NumPy refuses an index that JAX would silently clip. The trend may need JAX's arrays.
        with suppress(AttributeError, TypeError), np.errstate(all="ignore"):
            trend(cast(Array, np.ones(inputs)))
        return Frozen(_Terms(trend), np.zeros(inputs))
    except (TypeError, ValueError, IndexError) as error:
        raise TypeError(
            f"a trend must be a jax.numpy function that gives its terms for one row of {inputs} "
            f"inputs, but this one fails with {error!r:.200}"
        ) from error


class Trend(Pytree):
    factors: Floats  # (terms, degree): indices into [1, x0, x1, ...]
    mask: Floats  # (terms,): 0 for padding
    # A user's function gives what the terms multiply, in place of the inputs.
    function: Frozen | None = eqx.field(static=True, default=None)
    # Only a constant term can absorb a shift of the outputs.
    is_centred: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, terms: Sequence[Term], capacity: int = 0, degree: int = 1) -> "Trend":
        capacity = max(capacity, len(terms), 1)
        factors = np.zeros((capacity, max([degree, *map(len, terms)])), dtype=np.int32)
        for row, term in zip(factors, terms, strict=False):
            row[: len(term)] = np.add(term, 1)
        return cls(factors, (np.arange(capacity) < len(terms)) * 1.0)

    @classmethod
    def side_by_side(cls, trends: Sequence["Trend"]) -> "Trend":
        """Join the trends into one, in which each has a block of the same size."""
        size, degree = np.max([np.shape(trend.factors) for trend in trends], axis=0)
        blocks = [cls.of(trend.terms(), size, degree) for trend in trends]
        factors, mask = np.vstack([b.factors for b in blocks]), np.hstack([b.mask for b in blocks])
        return with_fields(trends[0], factors=factors, mask=mask)

    def suiting(self, scaling: Scaling) -> Scaling:
        """Give the scaling without its shift of the outputs, if the trend could not absorb that."""
        if self.is_centred:
            return scaling
        return with_fields(scaling, y_centre=np.zeros(np.shape(scaling.y_centre)))

    def terms(self) -> list[Term]:
        used = np.asarray(self.factors)[np.asarray(self.mask) > 0]
        return [tuple(int(index) - 1 for index in row if index) for row in used]

    def choice(self, scaling: Scaling) -> TrendChoice:
        """Give the `TrendChoice` that has these terms."""
        if self.function:
            return cast(_Terms, self.function.function).function
        terms, inputs = self.terms(), list(scaling.numeric.values())
        for name, degree in _DEGREES.items():
            if terms == polynomial_terms(inputs, degree):
                return name
        centre, scale = (np.asarray(own) for own in (scaling.centre, scaling.scale))
        return lambda row: [jnp.prod(((row - centre) / scale)[np.array(t, int)]) for t in terms]

    def basis(
        self, Z: Float[Array, "points inputs"], frame: Frame | None
    ) -> Float[Array, "points terms"]:
        if self.function and frame:
            Z = jax.vmap(self.function)(frame.rows(Z))
        extended = jnp.column_stack([jnp.ones(len(Z)), Z])
        product = jnp.asarray(self.mask)
        for indices in self.factors.T:
            # A product with a selection matrix differentiates far faster than a gather.
            product = product * (extended @ (jnp.arange(Z.shape[1] + 1.0)[:, None] == indices))
        return product


def polynomial_terms(columns: Sequence[int], degree: int) -> list[Term]:
    orders = range(degree + 1)
    return [term for order in orders for term in combinations_with_replacement(columns, order)]


def named_terms(trend: TrendChoice, inputs: int) -> list[Term]:
    if isinstance(trend, Quadratic):
        chosen = sorted(set(trend.inputs))
        if not all(isinstance(i, int | np.integer) and 0 <= i < inputs for i in chosen):
            raise ValueError(f"{trend} must name columns from 0 to {inputs - 1}")
        pairs = combinations_with_replacement(chosen, 2)
        return polynomial_terms(range(inputs), 1) + [
            p for p in pairs if trend.products or p[0] == p[1]
        ]
    if not isinstance(trend, str) or trend not in _DEGREES:
        raise ValueError(
            f"trend must be one of {list(_DEGREES)}, a Quadratic or a function, not {trend!r}"
        )
    return polynomial_terms(range(inputs), _DEGREES[trend])


def are_independent(terms: Sequence[Term], Z: Floats) -> Floats:
    """Mark the terms that are independent of earlier ones at `Z`. Collinear inputs are not."""
    xp = namespace_of(Z)
    F = xp.column_stack([Z[:, np.array(term, int)].prod(axis=1) for term in terms])
    # The diagonal of R measures the part of each column that the earlier ones do not span.
    return xp.abs(xp.linalg.qr(F, mode="r").diagonal()) > 1e-7 * np.sqrt(len(Z))


def all_terms(choice: TrendChoice, inputs: int) -> Trend:
    """Give a trend from `checked_trend` with all its terms, for inputs that are no categories."""
    if not isinstance(choice, Frozen):
        return with_fields(Trend.of(terms := named_terms(choice, inputs)), is_centred=bool(terms))
    terms = [(column,) for column in range(choice.shapes[0][0])]
    return with_fields(Trend.of(terms), function=choice, is_centred=False)


def trend_of(
    choice: TrendChoice, data: Data, scaling: Scaling, capacity: int = 0, degree: int = 1
) -> Trend:
    """Give the chosen trend, without the terms that depend on earlier ones at the rows."""
    choice = checked_trend(choice, data.X.shape[1])
    function = choice if isinstance(choice, Frozen) else None
    if function:
        Z = _values_of(function, data.X)
        terms: list[Term] = [(column,) for column in range(Z.shape[1])]
    else:
        # A term for each label would make the model certain of those that it has seen once, or
        # never.
        Z, numeric = scaling.inputs(data.X, namespace_of(data.X, scaling)), scaling.numeric
        every = named_terms(choice, data.X.shape[1])
        terms = [tuple(numeric[i] for i in term) for term in every if set(term) <= numeric.keys()]
    require_rows(len(Z), len(terms))
    kept = are_independent(terms, Z) if terms else np.empty(0, bool)
    if is_traced(kept):
        trend = with_fields(Trend.of(terms), mask=1.0 * kept)
    else:
        trend = Trend.of(list(compress(terms, kept)), capacity, degree)
    return with_fields(trend, function=function, is_centred=() in terms)


def _values_of(function: Frozen, X: Floats) -> Floats:
    """Give the function's terms at the rows, each in a unit of its own size."""
    if is_traced(X):
        return _in_own_units(_at_rows(jnp.asarray(X), rowwise=function))
    values = from_device(on_host(call_in_float64)(_at_rows, X, rowwise=function))
    require_finite("the trend", values)
    return _in_own_units(values)


def _at_rows(X: Array, *, rowwise: Frozen) -> Array:
    return jax.vmap(rowwise)(X)


def _in_own_units(columns: Floats) -> Floats:
    return columns / (namespace_of(columns).abs(columns).max(axis=0) + 1e-300)


def require_rows(rows: int, terms: int) -> None:
    if terms > 1 and rows <= terms:
        raise ValueError(
            f"the trend has {terms} terms but the data have only {rows} distinct rows; "
            f"give at least {terms + 1} rows or choose a smaller trend"
        )
