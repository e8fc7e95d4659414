"""A response's modes, each normal in its error, merge into the one normal that a quantile needs."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from jkrig.measures.prediction import Role
from jkrig.numerics.precision import ROUNDING

Moments = tuple[Array, Array]  # They are a mean and a variance.


def merged(role: Role, mean: Array, variance: Array) -> Moments:
    """Merge (samples, modes) moments into (samples,). The modes' errors count as independent."""
    modes = list(zip(mean.T, variance.T, strict=True))
    if role == Role.BRANCH:
        return _mixed(modes[0], modes[1], _score(*modes[2]))
    sign = -1 if role == Role.LEAST else 1
    greatest, *others = ((sign * own, spread) for own, spread in modes)
    for other in others:
        greatest = _greater(greatest, other)
    return sign * greatest[0], greatest[1]


def _score(mean: Array, variance: Array) -> Array:
    return (mean / jnp.sqrt(variance + (ROUNDING * mean) ** 2 + 1e-100)).clip(-30, 30)


def _mixed(first: Moments, second: Moments, score: Array) -> Moments:
    """Give the moments of a mixture, in which the first has the probability Φ(`score`)."""
    p, q = ndtr(score), ndtr(-score)
    between = p * q * (first[0] - second[0]) ** 2
    return p * first[0] + q * second[0], p * first[1] + q * second[1] + between


def _greater(first: Moments, second: Moments) -> Moments:
    """Give the exact moments of the greater of two normals (Clark 1961)."""
    lead, spread = first[0] - second[0], first[1] + second[1]
    mean, variance = _mixed(first, second, score := _score(lead, spread))
    gain = jnp.sqrt(spread + 1e-100) * norm.pdf(score)
    return mean + gain, jnp.maximum(variance + lead * gain * (1 - 2 * ndtr(score)) - gain**2, 0)
