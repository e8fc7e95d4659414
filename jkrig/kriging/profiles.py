"""This module gives correlations as functions of the squared scaled distance.

The Matérn forms hold a square root, whose automatic derivative at a training point is NaN. Their
derivatives in the squared distance are finite, so each profile names the next as its derivative.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jkrig.numerics.types import Floats

Profile = Callable[[Array], Array]


def _with_derivative(derivative: Profile) -> Callable[[Profile], Profile]:
    def decorate(value: Profile) -> Profile:
        profile = jax.custom_jvp(value)
        profile.defjvps(lambda tangent, _, squared: tangent * derivative(squared))
        return profile

    return decorate


def _root(squared: Array) -> Array:
    """Give the square root, kept off zero so that singular terms stay finite.

    A zero offset then multiplies those terms, and the product is zero instead of NaN.
    """
    return jnp.sqrt(jnp.maximum(squared, 1e-30))


def gaussian(squared: Array) -> Array:
    return jnp.exp(-0.5 * squared)


def rational(squared: Array, shape: Floats | float) -> Array:
    return jnp.exp(-shape * jnp.log1p(jnp.maximum(squared, -shape) / (2 * shape)))


def _matern32_slope(squared: Array) -> Array:
    return -1.5 * jnp.exp(-_root(3 * squared))


@_with_derivative(_matern32_slope)
def matern32(squared: Array) -> Array:
    h = _root(3 * squared)
    return (1 + h) * jnp.exp(-h)


def _matern52_curvature(squared: Array) -> Array:
    return 25 / 12 * jnp.exp(-_root(5 * squared))


@_with_derivative(_matern52_curvature)
def _matern52_slope(squared: Array) -> Array:
    h = _root(5 * squared)
    return -5 / 6 * (1 + h) * jnp.exp(-h)


@_with_derivative(_matern52_slope)
def matern52(squared: Array) -> Array:
    h = _root(5 * squared)
    return (1 + h + h * h / 3) * jnp.exp(-h)


@jax.custom_jvp
def blend(squared: Array, roughness: Floats | float) -> Array:
    smooth = gaussian(squared)
    return smooth + roughness * (matern52(squared) - smooth)


@partial(blend.defjvp, symbolic_zeros=True)
def _blend_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Both parts share one slope, so that the backward pass reads one matrix and not three.
    (squared, roughness), smooth = primals, gaussian(primals[0])
    slope = roughness * _matern52_slope(squared) - (1 - roughness) / 2 * smooth
    pairs = zip((slope, matern52(squared) - smooth), tangents, strict=True)
    moved = [own * tangent for own, tangent in pairs if not isinstance(tangent, SymbolicZero)]
    return blend(*primals), sum(moved[1:], moved[0])


def power(offset: Array, exponent: Floats | float) -> Array:
    """Give |offset|^exponent, with finite derivatives at zero."""
    zero = offset == 0
    plain = jnp.exp(exponent * jnp.log(jnp.abs(jnp.where(zero, 1.0, offset))))
    return jnp.where(zero, (exponent == 2) * offset**2, plain)
