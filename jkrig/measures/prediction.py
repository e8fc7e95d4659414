"""A measure reads a surrogate's prediction, whose columns are responses or parts of them."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.numerics.types import Floats, Namespace


class Output(NamedTuple):
    """An `Output` is one response that the surrogate models."""

    response: str
    lognormal: bool = False  # A fragility reads it, and needs its logarithm.


class Role(IntEnum):
    """A `Role` says what a column of a prediction is to its output."""

    WHOLE = 0
    LEAST = 1  # The output is the least of several failure modes, and this is one of them.
    GREATEST = -1
    # Across a jump the output is one of two branches. They come first, and then a gate for each,
    # which is positive where that branch holds.
    BRANCH = 2
    GATE = 3
    SCATTER = 4  # The column is the logarithm of the variance of the output's noise.
    COMPONENT = 5  # The column is a principal component of the array behind the output.


class Source(NamedTuple):
    output: int
    role: Role = Role.WHOLE


class Columns(NamedTuple):
    """`Columns` tell a measure how the surrogate that it will read models the responses."""

    sources: tuple[Source, ...]
    logged: Floats
    centres: Floats  # These are the outputs' means, on their modelled scales.
    is_scattered: bool  # The variances hold real noise, which no further runs will shrink.


class Prediction(NamedTuple):
    """A `Prediction` is the surrogate at a batch of samples, or observed runs with no variance."""

    mean: Array  # (samples, columns)
    variance: Array
    logged: Floats  # (columns,): 1 where the column is the response's logarithm
    crash: Array | None = None  # (samples,): Φ⁻¹ of the probability that there is no result
    points: Array | None = None  # (samples, design variables + uncertain inputs)

    def level(self, threshold: Floats | float) -> Array:
        """Give thresholds on the columns' own scales."""
        return jnp.where(self.logged > 0, jnp.log(jnp.maximum(threshold, 1e-300)), threshold)

    def of_columns(self, columns: tuple[int, ...]) -> "Prediction":
        own = np.array(columns)
        mean, variance = self.mean[:, own], self.variance[:, own]
        return self._replace(mean=mean, variance=variance, logged=jnp.asarray(self.logged)[own])


def unlogged(values: Floats, logged: Floats, xp: Namespace = jnp) -> Array:
    """Turn values of a model's outputs into the responses' own units."""
    return xp.where(logged > 0, xp.exp(xp.minimum(values * logged, 300)), values)
