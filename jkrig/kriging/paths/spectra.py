"""A stationary kernel is the mean of cos(ω·Δ) over random frequencies ω (Bochner's theorem).

Among many rows, the posterior's variance comes from frequencies so high that a plain sample would
never hold one, and its paths would be far too sure. So a share of the draws is spread evenly over
the decades of each tail's probability, and weights make up for that.
"""

from functools import partial, reduce
from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging import kernels
from jkrig.kriging.correlations import features, is_radial
from jkrig.kriging.kernel_algebra import Constant, Covariance, Kernel, Product, Sum, chosen_columns
from jkrig.numerics.precision import namespace_of
from jkrig.numerics.types import Floats

_DEPTH = 32.0  # A tail is followed to the probability e^−this, where a variance is only rounding.
_IN_TAIL = 0.35  # This share of the draws lies in a tail.
_KNOTS = 1024


class Weighted(NamedTuple):
    values: Array
    weights: Array  # Their mean is the kernel's variance.


def has_spectrum(kernel: Kernel) -> bool:
    if isinstance(kernel, Sum | Product):
        return all(map(has_spectrum, kernel.parts))
    is_stationary = isinstance(kernel, Constant) or not isinstance(kernel, Covariance)
    return is_stationary and kernels.is_built_in(kernel)


def embedded(kernel: Kernel, X: Array) -> Array:
    """Give the coordinates that the `frequencies` multiply."""
    if isinstance(kernel, Sum | Product):
        return jnp.hstack([embedded(part, X) for part in kernel.parts])
    if isinstance(kernel, Constant):
        return X[:, :0]
    own = jnp.asarray(features(kernel, chosen_columns(kernel, X)))
    return jnp.hstack([own, own / kernel.ratios]) if isinstance(kernel, kernels.Additive) else own


def frequencies(kernel: Kernel, X: Array, key: Array, count: int) -> Weighted:
    """Draw (count, coordinates) frequencies for points with the columns of `X`."""
    size, (first, second, third) = embedded(kernel, X).shape[1], jax.random.split(key, 3)
    if isinstance(kernel, Sum | Product):
        keys = jax.random.split(first, len(kernel.parts))
        each = [frequencies(own, X, k, count) for own, k in zip(kernel.parts, keys, strict=True)]
        if isinstance(kernel, Sum):
            return _one_of(each, kernel.weights, second)
        return Weighted(
            jnp.hstack([own.values for own in each]), reduce(mul, (own.weights for own in each))
        )
    if isinstance(kernel, Constant):
        return Weighted(jnp.zeros((count, 0)), jnp.ones(count))
    if isinstance(kernel, kernels.Additive):
        keys = jax.random.split(second, size // 2)
        each = [_radial(kernel, first, count, size // 2), *(_normal(k, count, 1) for k in keys)]
        shares = jnp.append(1.0, kernel.weights)
        return _one_of(each, shares / shares.sum(), third)
    if is_radial(kernel):
        return _radial(kernel, first, count, size)
    # The others are products of one term for each input.
    one = partial(_of_one_input, kernel, count=count, share=_IN_TAIL / size)
    values, weights = jax.vmap(one)(jax.random.split(first, size))
    return Weighted(values.T, weights.prod(axis=0))


def _one_of(each: list[Weighted], shares: Floats, key: Array) -> Weighted:
    """Give the frequencies of a sum: each draw is of one part, and zero in the others."""
    chosen = (_stratified(key, len(each[0].weights)) * len(each)).astype(int)
    is_own = chosen[:, None] == np.arange(len(each))
    values = jnp.hstack([own.values * is_own[:, i, None] for i, own in enumerate(each)])
    return Weighted(
        values, len(each) * (jnp.column_stack([e.weights for e in each]) * is_own) @ shares
    )


def _radial(kernel: Kernel, key: Array, count: int, size: int) -> Weighted:
    """Draw for a radial kernel, which is a mixture of Gaussians with random precisions."""
    first, second, third = jax.random.split(key, 3)
    values, weights = _normal(first, count, size)
    if isinstance(kernel, kernels.Gaussian | kernels.Periodic):
        return Weighted(values, weights)
    squares, more = _precisions(kernel, second, count, _IN_TAIL)
    if isinstance(kernel, kernels.Blend):
        is_rough = _stratified(third, count) < 0.5
        squares = jnp.where(is_rough, squares, 1.0)
        more = 2 * jnp.where(is_rough, kernel.roughness * more, 1 - kernel.roughness)
    return Weighted(values * jnp.sqrt(squares)[:, None], weights * more)


def _precisions(kernel: Kernel, key: Array, count: int, share: float) -> Weighted:
    logs, weights = _tail(key, count, share)
    if isinstance(kernel, kernels.RationalQuadratic):
        return Weighted(_gamma(kernel.shape, logs, is_upper=True) / kernel.shape, weights)
    order = 1.5 if isinstance(kernel, kernels.Matern32) else 2.5
    return Weighted(order / _gamma(order, logs, is_upper=False), weights)


def _normal(key: Array, count: int, size: int) -> Weighted:
    first, second = jax.random.split(key)
    (logs, weights), own = _tail(first, count, _IN_TAIL), jax.random.normal(second, (count, size))
    radii = jnp.sqrt(2 * _gamma(size / 2, logs, is_upper=True) / jnp.sum(own**2, axis=1))
    return Weighted(own * radii[:, None], weights)


def _of_one_input(kernel: Kernel, key: Array, count: int, share: float) -> Weighted:
    first, second, third = jax.random.split(key, 3)
    if not isinstance(kernel, kernels.PowerExponential):
        squares, weights = _precisions(kernel, first, count, share)
        return Weighted(jax.random.normal(second, (count,)) * jnp.sqrt(squares), weights)
    # These are stable variables, by the method of Chambers, Mallows and Stuck (1976).
    (logs, weights), (others, more) = _tail(first, count, share), _tail(second, count, share)
    power, rest = kernel.exponent, np.pi / 2 * jnp.exp(logs)
    angle, sign = np.pi / 2 - rest, jax.random.rademacher(third, (count,))
    stretch = (jnp.cos((1 - power) * angle) / (1e-300 - others)) ** (1 / power - 1)
    values = jnp.sin(power * angle) / jnp.sin(rest) ** (1 / power) * stretch
    return Weighted(sign * values.clip(max=1e100), weights * more)


def _stratified(key: Array, count: int) -> Array:
    first, second = jax.random.split(key)
    return (jax.random.permutation(first, count) + jax.random.uniform(second, (count,))) / count


def _tail(key: Array, count: int, share: float) -> Weighted:
    """Draw the logarithms of uniform probabilities, of which a `share` is uniform itself."""
    u = _stratified(key, count)
    plain = jnp.log(((u - share) / (1 - share)).clip(np.exp(-_DEPTH)))
    logs = jnp.where(u < share, -_DEPTH * u / share, plain)
    return Weighted(logs, 1 / (1 - share + share / _DEPTH * jnp.exp(-logs)))


def _gamma(shape: Floats | float, logs: Array, is_upper: bool) -> Array:
    """Give the gamma variables that have tails with these log probabilities, from a table."""
    xp, reach = namespace_of(shape), _DEPTH + 5
    spread = xp.sqrt(2 * reach / shape)
    ends = xp.stack([-reach / shape - spread, xp.log1p(reach / shape + spread)])
    width = 1 / xp.sqrt(1 + shape)
    knots = width * xp.sinh(xp.linspace(*xp.arcsinh(ends / width), _KNOTS))
    knots = knots[::-1] if is_upper else knots
    density = xp.exp(shape * (knots - xp.expm1(knots)))
    tails = xp.cumsum((density[1:] + density[:-1]) * xp.abs(xp.diff(knots))) + 1e-300
    return jnp.exp(jnp.interp(logs, xp.log(tails / tails[-1]), knots[1:])) * shape
