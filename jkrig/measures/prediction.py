"""A measure reads a surrogate's prediction, whose columns are responses or parts of them."""

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.factors import deviation_of
from jkrig.measures.link import Link
from jkrig.numerics.precision import ROUNDING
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
    # Across a jump the output is one of two branches. They come first, and then pairs of gates,
    # of opposite signs. The first branch holds where the first gate of every pair is positive.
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
    links: Mapping[int, Link] = {}  # The keys are outputs.


class Prediction(NamedTuple):
    """A `Prediction` is the surrogate at a batch of samples, or observed runs with no variance."""

    mean: Array  # (samples, columns)
    variance: Array
    logged: Floats  # (columns,): 1 where the column is the response's logarithm
    crash: Array | None = None  # (samples,): Φ⁻¹ of the probability that there is no result
    points: Array | None = None  # (samples, design variables + uncertain inputs)
    # (samples, columns, factors): the weights of the noise's independent factors, which the columns
    # share. Their squares are part of the `variance`.
    shared: Array | None = None

    def level(self, threshold: Floats | float) -> Array:
        """Give thresholds on the columns' own scales."""
        return jnp.where(self.logged > 0, jnp.log(jnp.maximum(threshold, 1e-300)), threshold)

    def of_columns(self, columns: tuple[int, ...]) -> "Prediction":
        own = np.array(columns)
        mean, variance = self.mean[:, own], self.variance[:, own]
        shared = None if self.shared is None else self.shared[:, own]
        logged = jnp.asarray(self.logged)[own]
        return self._replace(mean=mean, variance=variance, logged=logged, shared=shared)

    def drawn(self, normals: Floats) -> Array:
        """Give the responses, in their own units, for (..., samples, columns) standard normals."""
        deviation = deviation_of(self.variance)
        if self.shared is not None:
            loadings = self.shared / jnp.where(deviation > 0, deviation, 1.0)[..., None]
            between = loadings @ loadings.swapaxes(1, 2)
            root = jnp.linalg.cholesky(jnp.where(np.eye(between.shape[1]), 1 + ROUNDING, between))
            normals = jnp.sum(root * normals[..., None, :], axis=-1)
        return unlogged(self.mean + normals * deviation, self.logged)


def unlogged(values: Floats, logged: Floats, xp: Namespace = jnp) -> Array:
    """Turn values of a model's outputs into the responses' own units."""
    return xp.where(logged > 0, xp.exp(xp.minimum(values * logged, 300)), values)
