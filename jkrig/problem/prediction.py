"""What a measure sees of the surrogate at a batch of samples."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Channel(NamedTuple):
    """One output of the surrogate. Fragilities need a response's logarithm."""

    response: str
    fragile: bool = False


class Prediction(NamedTuple):
    """Columns follow the measure's channels. Observed responses are a prediction with no error."""

    mean: Array  # (samples, channels)
    variance: Array
    logged: Any  # (channels,): 1 where the column is the response's logarithm
    scale: Any  # (channels,): a typical spread, to compare margins of different responses

    def columns(self, start: int, stop: int) -> "Prediction":
        return Prediction(*(part[..., start:stop] for part in self))

    def level(self, threshold: Array) -> Array:
        """Thresholds in the columns' own scales."""
        return jnp.where(self.logged > 0, jnp.log(jnp.maximum(threshold, 1e-300)), threshold)

    def response(self, values: Array) -> Array:
        """Values of the columns in the responses' scales."""
        return jnp.where(self.logged > 0, jnp.exp(jnp.minimum(values * self.logged, 300)), values)
