"""This module maps independent standard normals to random inputs, through a Gaussian copula."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats
from jkrig.sampling.marginals.discrete import Discrete
from jkrig.sampling.marginals.forms import FARTHEST, Marginal
from jkrig.sampling.marginals.reading import Distribution, marginal_of


class RandomInputs(Pytree):
    marginals: tuple[Marginal | None, ...]  # An entry is None where its law depends on the design.
    mixing: Floats  # This is the Cholesky factor of the normals' correlation matrix.
    makers: tuple[Callable[[dict[str, Array]], Distribution] | None, ...] = eqx.field(static=True)
    design_names: tuple[str, ...] = eqx.field(static=True)

    @property
    def follow_design(self) -> bool:
        return any(self.makers)

    @property
    def discrete(self) -> dict[int, Discrete]:
        """Give the discrete marginals, keyed by the index of their input."""
        return {i: m for i, m in enumerate(self.marginals) if isinstance(m, Discrete)}

    def swapped(self, distributions: Sequence[Distribution | None]) -> "RandomInputs":
        """Give a copy with other distributions. An entry of None keeps that input's own."""
        marginals, makers = list(self.marginals), list(self.makers)
        for index, distribution in enumerate(distributions):
            if distribution is not None:
                marginals[index] = marginal_of(distribution)
                makers[index] = None
        return replace(self, marginals=tuple(marginals), makers=tuple(makers))

    def _at(self, x: Array) -> list[Marginal]:
        design = dict(zip(self.design_names, x, strict=False))
        pairs = zip(self.marginals, self.makers, strict=True)
        return [
            marginal_of(make(design)) if make else cast(Marginal, fixed) for fixed, make in pairs
        ]

    def from_normal(self, x: Array, u: Floats) -> Array:
        """Map standard normals `u` to input values at the design `x`, shaped (samples, inputs)."""
        mixed = jnp.matmul(u, self.mixing.T).T
        columns = [m.from_normal(score) for m, score in zip(self._at(x), mixed, strict=True)]
        return jnp.stack(columns, axis=1) if columns else mixed.T

    def to_normal(self, x: Array, values: Array) -> Array:
        if not self.marginals:
            return values
        scores = [m.to_normal(column) for m, column in zip(self._at(x), values.T, strict=True)]
        bounded = jnp.stack(scores).clip(-FARTHEST, FARTHEST)
        return solve_triangular(self.mixing, bounded, lower=True).T

    def log_density(self, x: Array, values: Array) -> Array:
        """Give the joint log density of `values`. Its derivative in `x` is the score function."""
        u, stretch = jax.jvp(
            lambda v: self.to_normal(x, v) @ self.mixing.T, (values,), (jnp.ones_like(values),)
        )
        white = solve_triangular(self.mixing, u.T, lower=True).T
        terms = jax.scipy.stats.norm.logpdf(white) + jnp.log(stretch / jnp.diag(self.mixing))
        return terms.sum(axis=1)


def mixing_matrix(names: Sequence[str], correlation: Mapping[tuple[str, str], float]) -> np.ndarray:
    matrix = np.eye(len(names))
    for pair, value in correlation.items():
        if not isinstance(pair, tuple) or len(set(pair)) != 2 or not set(pair) <= set(names):
            raise ValueError(
                f"correlation key {pair!r} must be two different names of {list(names)}"
            )
        if not -1 < value < 1:
            raise ValueError(f"the correlation of {pair} must lie between -1 and 1, not {value}")
        if correlation.get((pair[1], pair[0]), value) != value:
            raise ValueError(f"the correlation of {pair} is given twice, with different values")
        i, j = names.index(pair[0]), names.index(pair[1])
        matrix[i, j] = matrix[j, i] = value
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "the correlations contradict each other: their matrix is not positive definite"
        ) from None
