"""A performance function gives the terms that a measure takes of each sample, and reduces them.

The terms are averages over the kriging error. A performance holds no names of responses, so that
like measures share compiled code.
"""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.measures.prediction import Columns, Prediction
from jkrig.numerics.precision import call_in_float64
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats, Namespace


class Reduction(NamedTuple):
    value: Array
    influence: Array  # Its weighted sum varies from one set of samples to another as `value` does.


class Performance(Pytree):
    """Most measures are a `value` of the terms' averages. The others define `reduced` instead."""

    is_of_averages: ClassVar[bool] = True
    # So many leading terms depend on the design. The rest follow from them or are constant.
    moving: ClassVar[int] = 1

    @property
    def reads_modes(self) -> bool:
        """Tell whether the terms take a response's modes one by one, and not merged."""
        return False

    def terms(self, prediction: Prediction) -> Array:
        """Give the (samples, terms). The first is the performance function h of the papers."""
        raise NotImplementedError

    def failed_terms(self, penalty: Floats | float) -> Array:
        """Give the terms where the simulator has no result, and the quantity is the `penalty`."""
        raise NotImplementedError

    def with_crashes(self, terms: Array, crash: Array, penalty: Floats) -> Array:
        """Give the terms, where each sample has the probability `crash` of no result."""
        return (1 - crash) * terms + crash * self.failed_terms(penalty)

    def value(self, averages: Floats, xp: Namespace = np) -> Floats:
        return averages[0]

    def reduced(self, terms: Array, weights: Floats) -> Reduction:
        """Give the measure from all samples' terms, in JAX."""
        value, slopes = jax.value_and_grad(self.value)(weights @ terms, jnp)
        return Reduction(value, terms @ slopes)

    def measure(self, terms: Array, weights: Floats) -> Array:
        return self.reduced(terms, weights).value

    def slopes(self, averages: np.ndarray) -> np.ndarray:
        """Give the derivative of `value`, on the host."""
        return np.asarray(call_in_float64(_slopes, self, averages))

    def of_moving(self, slopes: Array) -> Array:
        """Turn derivatives in all terms into those in the `moving` ones, which the rest follow."""
        return slopes[..., : self.moving]

    def near(self, columns: Columns) -> Self:
        """Give the same function, with terms that suit these columns and are accurate there."""
        return self


def _slopes(performance: Performance, averages: Array) -> Array:
    return jax.grad(lambda own: performance.value(own, jnp))(averages)
