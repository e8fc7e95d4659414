"""A link is the rising function that turns a smooth latent process into a response.

It may be flat at either end, where the response rests on a plateau, and it may be a mere step, for
a response that is only pass or fail. So no prediction ever leaves the response's bounds.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from jkrig.numerics.precision import ROUNDING
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats, Namespace

_NEVER = 1e3  # A threshold that the response cannot pass lies so many units beyond the last knot.
_SURE = 8.0  # A normal's tail is negligible beyond so many deviations.


class Link(Pytree):
    """A `Link` is a table. Beyond its first and last knots, the response stays as it is there."""

    latent: Floats
    natural: Floats
    unit: Floats  # This is about the latent process's deviation.

    def response(self, latent: Floats, xp: Namespace = jnp) -> Array:
        return xp.interp(latent, self.latent, self.natural)

    def level(self, threshold: Floats, sign: float) -> Array:
        """Give the latent value beyond which sign · (response − threshold) is positive."""
        ends = jnp.asarray(self.natural)[np.array([0, -1])]
        # A plateau that lies on the threshold does not pass it.
        is_over = threshold >= ends[1] if sign > 0 else threshold > ends[1]
        is_under = threshold < ends[0] if sign > 0 else threshold <= ends[0]
        beyond = _NEVER * self.unit * (1.0 * is_over - is_under)
        return jnp.interp(threshold, self.natural, self.latent) + beyond

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Give the response's mean and variance from those of the latent process.

        The plateaus count by their probabilities. Nodes alone would make a step a staircase, which
        has no slope.
        """
        deviation = jnp.sqrt(variance + (ROUNDING * self.unit) ** 2)
        low, high = (((self.latent[end] - mean) / deviation).clip(-_SURE, _SURE) for end in (0, -1))
        under, over = (ndtr(own) * (own > -_SURE) for own in (low, -high))
        between = jnp.maximum(1 - under - over, 0) * (low < _SURE) * (high > -_SURE)
        # Two nodes have the mean and the variance of the normal between the plateaus.
        centre = (norm.pdf(low) - norm.pdf(high)) / (between + 1e-12)
        spread = 1 + (low * norm.pdf(low) - high * norm.pdf(high)) / (between + 1e-12) - centre**2
        nodes = centre + np.array([[-1], [1]]) * jnp.sqrt(spread.clip(1e-12, 1))
        ends = (jnp.full_like(mean, self.natural[end]) for end in (0, -1))
        values = jnp.vstack([*ends, self.response(mean + deviation * nodes)])
        weights = jnp.stack([under, over, between / 2, between / 2])
        weights /= weights.sum(axis=0)
        own = jnp.sum(weights * values, axis=0)
        return own, jnp.sum(weights * (values - own) ** 2, axis=0)
