"""This module holds polynomial trends as data, so that other terms need no new compilation."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkrig.numerics.precision import namespace_of
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

Term = tuple[int, ...]  # A term lists the input columns that it multiplies; () is the constant.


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


TrendChoice = str | Quadratic


class Trend(Pytree):
    factors: Floats  # (terms, degree): indices into [1, x0, x1, ...]
    mask: Floats  # (terms,): 0 for padding

    @classmethod
    def of(cls, terms: Sequence[Term], capacity: int = 0, degree: int = 1) -> "Trend":
        capacity = max(capacity, len(terms))
        factors = np.zeros((capacity, max(degree, *map(len, terms))), dtype=np.int32)
        for row, term in zip(factors, terms, strict=False):
            row[: len(term)] = np.add(term, 1)
        return cls(factors, (np.arange(capacity) < len(terms)) * 1.0)

    @classmethod
    def side_by_side(cls, trends: Sequence["Trend"]) -> "Trend":
        """Join the trends into one, in which each has a block of the same size."""
        size, degree = np.max([np.shape(trend.factors) for trend in trends], axis=0)
        blocks = [cls.of(trend.terms(), size, degree) for trend in trends]
        return cls(np.vstack([b.factors for b in blocks]), np.hstack([b.mask for b in blocks]))

    def terms(self) -> list[Term]:
        used = np.asarray(self.factors)[np.asarray(self.mask) > 0]
        return [tuple(int(index) - 1 for index in row if index) for row in used]

    def basis(self, Z: Float[Array, "points inputs"]) -> Float[Array, "points terms"]:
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
    degrees = {"constant": 0, "linear": 1, "quadratic": 2}
    if isinstance(trend, Quadratic):
        chosen = sorted(set(trend.inputs))
        if not all(isinstance(i, int | np.integer) and 0 <= i < inputs for i in chosen):
            raise ValueError(f"{trend} must name columns from 0 to {inputs - 1}")
        pairs = combinations_with_replacement(chosen, 2)
        return polynomial_terms(range(inputs), 1) + [
            p for p in pairs if trend.products or p[0] == p[1]
        ]
    if not isinstance(trend, str) or trend not in degrees:
        raise ValueError(f"trend must be one of {list(degrees)} or a Quadratic, not {trend!r}")
    return polynomial_terms(range(inputs), degrees[trend])


def are_independent(terms: Sequence[Term], Z: Floats) -> Floats:
    """Mark the terms that are independent of earlier ones at `Z`. Collinear inputs are not."""
    xp = namespace_of(Z)
    F = xp.column_stack([Z[:, np.array(term, int)].prod(axis=1) for term in terms])
    # The diagonal of R measures the part of each column that the earlier ones do not span.
    return xp.abs(xp.linalg.qr(F, mode="r").diagonal()) > 1e-7 * np.sqrt(len(Z))


def require_rows(rows: int, terms: int) -> None:
    if terms > 1 and rows <= terms:
        raise ValueError(
            f"the trend has {terms} terms but the data have only {rows} distinct rows; "
            f"give at least {terms + 1} rows or choose a smaller trend"
        )
