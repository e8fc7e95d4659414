"""A quantile or a superquantile is reduced from samples that are each normal in their error."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm

from jkrig.measures.expectations import Mean
from jkrig.measures.failure import Failure
from jkrig.measures.margins import Margins, Structure
from jkrig.measures.performance import Reduction
from jkrig.measures.prediction import Columns, Prediction
from jkrig.numerics.precision import ROUNDING
from jkrig.numerics.types import Floats

# This, over the root of the number of samples, is the width of the kernel that smooths the step at
# the quantile. Its unit is the quantile's change for one normal score. In that unit, the kernel
# adds β/2 times its squared width to the quantile.
_BANDWIDTH = 2.0
# The kernel is at most this many times what the samples next to the quantile would make it. Those
# are too few to set it, but not by chance so much nearer together.
_LOCAL = 4.0
_BISECTIONS = 50
_SURE = 12.0  # A normal's tail is negligible beyond so many deviations.


class Tail(Mean):
    """A `Tail` has as its terms the quantity's mean and variance, on the scale of its model."""

    level: Floats
    # It is the sign of the tail that is averaged, or 0 for the quantile itself.
    side: int = eqx.field(static=True)
    logged: Floats | float = 0.0
    is_of_averages: ClassVar[bool] = False

    def near(self, columns: Columns) -> Self:
        if self.quantity.function is not None:
            return self
        return replace(self, logged=columns.logged[0])

    def terms(self, prediction: Prediction) -> Array:
        if self.quantity.function is not None:
            return jnp.column_stack(self.quantity.moments(prediction))
        return jnp.column_stack([self.quantity.sign * prediction.mean, prediction.variance])

    def failed_terms(self, penalty: Floats | float) -> Array:
        return jnp.array([self.modelled(penalty), 0.0])

    def modelled(self, value: Floats | float) -> Array:
        """Put a value of the quantity on the terms' scale, which rises with it."""
        sign = self.quantity.sign
        return jnp.where(self.logged > 0, sign * jnp.log(jnp.maximum(sign * value, 1e-300)), value)

    def natural(self, modelled: Array, variance: Array | float = 0.0) -> Array:
        """Invert `modelled`. With a `variance`, give the inverse's mean over that normal."""
        sign = self.quantity.sign
        exponent = jnp.minimum((sign * modelled + variance / 2) * self.logged, 300)
        return jnp.where(self.logged > 0, sign * jnp.exp(exponent), modelled)

    def reduced(self, terms: Array, weights: Floats) -> Reduction:
        # Importance weights need not sum to one, so the rarer side decides.
        flip = jnp.where(self.level < 0.5, -1.0, 1.0)
        mean, rare = terms[:, 0], jnp.minimum(self.level, 1 - self.level)
        quantile, deviation = _upper_quantile(flip * mean, terms[:, 1], weights, rare)
        quantile = flip * quantile
        z = (mean - quantile) / deviation
        value, slope = jax.jvp(self.natural, (quantile,), (jnp.ones(()),))
        if not self.side:
            density = weights @ (norm.pdf(z.clip(-_SURE, _SURE)) / deviation)
            return Reduction(value, slope * ndtr(flip * z) / density)
        side, sign = self.side, self.quantity.sign
        z = (side * z).clip(-40, 40)
        lognormal = self.natural(mean, deviation**2) * ndtr(z + side * sign * deviation)
        excess = jnp.where(
            self.logged > 0,
            lognormal - value * ndtr(z),
            (mean - quantile) * ndtr(z) + side * deviation * norm.pdf(z),
        )
        influence = excess / (1 - self.level if side > 0 else self.level)
        return Reduction(value + weights @ influence, influence)

    @property
    def rare_side(self) -> float:
        return 1.0 if float(self.level) >= 0.5 else -1.0

    def exceeding(self, threshold: float, columns: Columns) -> Failure:
        """Give the event that the quantity lies beyond `threshold`, on its rarer side."""
        has_modes = bool(columns.sources[0].role) and self.quantity.function is None
        sign = self.quantity.sign if has_modes else 1.0
        numbers = (np.array(sign * threshold),), (np.zeros(()),)
        parts = *numbers, (sign * self.rare_side,), Structure("series", (0,))
        return Failure(*parts).near(columns) if has_modes else Exceeding(*parts, self)


class Exceeding(Failure):
    tail: Tail

    @property
    def reads_modes(self) -> bool:
        return False

    def margins(self, prediction: Prediction) -> Margins:
        mean, variance = jnp.hsplit(self.tail.terms(prediction), 2)
        excess = mean - self.tail.modelled(self.thresholds[0])
        return Margins(self.signs[0] * excess, variance, self.structure)


def _upper_quantile(
    mean: Array, variance: Array, weights: Floats, rare: Array
) -> tuple[Array, Array]:
    """Give the value that is exceeded with probability `rare`, and each sample's deviation.

    The deviations include the smoothing kernel's.
    """
    order = jnp.argsort(-mean)
    shares = jnp.asarray(weights)[order]
    width = _BANDWIDTH / np.sqrt(len(mean))
    levels = ndtr(ndtri(rare) + np.array([-0.25, -width, 0.0, width, 0.25]))
    # A second knot serves a single sample.
    places, values = jnp.append(jnp.cumsum(shares) - shares / 2, 1e6), mean[order]
    farther, above, guess, below, nearer = jnp.interp(
        levels, places, jnp.append(values, values[-1])
    )
    # On an atom, as of a count, the wide difference spans a jump and the narrow ones vanish.
    narrow = _LOCAL * jnp.minimum(above - guess, guess - below)
    # Where a steep mode takes over from a mild one, its slope would blur the mild one.
    kernel = jnp.minimum(width * jnp.minimum(farther - guess, guess - nearer) / 0.25, narrow)
    deviation = jnp.sqrt(variance + kernel**2 + (ROUNDING * guess) ** 2 + 1e-200)

    def excess(at: Array) -> Array:
        return weights @ ndtr(((mean - at) / deviation).clip(-40, 40)) - rare

    def bisected(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: int, ends: Array) -> Array:
            middle = ends.mean()
            return ends.at[jnp.where(function(middle) > 0, 0, 1)].set(middle)

        reach = farther - nearer + _SURE * deviation.max()
        ends = guess + jnp.array([-reach, reach])
        return jax.lax.fori_loop(0, _BISECTIONS, halve, ends).mean()

    def tangent(linear: Callable[[Array], Array], moved: Array) -> Array:
        return moved / jnp.minimum(linear(jnp.ones(())), -1e-300)

    return jax.lax.custom_root(excess, guess, bisected, tangent), deviation
