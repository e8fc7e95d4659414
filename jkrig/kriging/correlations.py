"""This module builds a stationary kernel's matrices, with fast paths for built-in kernels."""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jkrig.kriging import kernels, profiles
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.kernels import is_built_in, is_general
from jkrig.kriging.own_kernels import function_of
from jkrig.numerics.types import Floats, Namespace

Points = Float[Floats, "points inputs"]
Matrix = Float[Array, "rows columns"]

# A fit may spend at most this much memory on cached logarithms of distances.
_CACHE_BYTES = 300e6


def _built_in(kernel: Kernel) -> Kernel | None:
    """Give the kernel if its correlation is built in, and None if a user's class replaces it."""
    return kernel if is_built_in(kernel) else None


def is_radial(kernel: Kernel) -> bool:
    """Tell whether the correlation depends only on the distance between `features`."""
    match _built_in(kernel):
        case kernels.Matern32(product=product) | kernels.Matern52(product=product):
            return not product
        case (
            kernels.Gaussian() | kernels.Blend() | kernels.RationalQuadratic() | kernels.Periodic()
        ):
            return not isinstance(kernel, kernels.Additive)
    return False


def radial_profile(kernel: Kernel, squared: Array) -> Array:
    """Give a radial kernel's correlations at these squared distances."""
    match kernel:
        case kernels.Matern32():
            return profiles.matern32(squared)
        case kernels.Matern52():
            return profiles.matern52(squared)
        case kernels.Blend(roughness=roughness):
            return profiles.blend(squared, roughness)
        case kernels.RationalQuadratic(shape=shape):
            return profiles.rational(squared, shape)
    return profiles.gaussian(squared)


def correlation_matrix(kernel: Kernel, A: Points, B: Points) -> Matrix:
    if is_radial(kernel):
        return radial_profile(kernel, squared_distances(kernel, A, B))
    if isinstance(own := _built_in(kernel), kernels.PowerExponential):
        return _power_exponential(A / kernel.lengths, B / kernel.lengths, own.exponent)
    correlation = function_of(kernel)
    return by_rows(lambda a, b: correlation(a - b), A / kernel.lengths, B / kernel.lengths)


def by_rows(function: Callable[[Array, Array], Array], A: Points, B: Points) -> Matrix:
    """Apply a function to all pairs, with no array of rows × columns × inputs ever stored."""
    row = jax.checkpoint(lambda a: jax.vmap(function, (None, 0))(a, jnp.asarray(B)))
    return jax.lax.map(row, A, batch_size=32)


def is_separable(kernel: Kernel) -> bool:
    """Tell whether the kernel is a product over the inputs."""
    own = None if is_general(kernel) else _built_in(kernel)
    matern = isinstance(own, kernels.Matern32 | kernels.Matern52) and own.product
    return matern or isinstance(own, kernels.Gaussian | kernels.PowerExponential)


def gram_cache(kernel: Kernel, X: Points) -> Array | None:
    """Precompute what `cached_gram` can reuse for all hyperparameters, or give None.

    The cache holds ln |Δ| of each pair of points once: the two diagonal blocks' triangles folded
    into one square, and the off-diagonal block.
    """
    n, inputs = X.shape
    fits = n % 2 == 0 and 4 * n * n * inputs <= _CACHE_BYTES
    if not (fits and is_separable(kernel) and isinstance(kernel, kernels.PowerExponential)):
        return None
    a, b = X[: n // 2].T[:, :, None], X[n // 2 :].T[:, :, None]
    folded = jnp.tril(a - a.mT) + jnp.triu(b - b.mT)
    return jnp.maximum(jnp.log(jnp.abs(jnp.stack([folded, b - a.mT], axis=1))), -1e4)


def cached_gram(kernel: Kernel, cache: Array) -> Matrix:
    exponent = cast(kernels.PowerExponential, kernel).exponent
    folded, cross = jnp.exp(-_sum_of_powers(cache, kernel.lengths**-exponent, exponent))
    lower, upper = jnp.tril(folded), jnp.triu(folded)
    unit = jnp.eye(len(cross))
    return jnp.block([[lower + lower.T - unit, cross.T], [cross, upper + upper.T - unit]])


def features(kernel: Kernel, X: Points, xp: Namespace = jnp) -> Floats:
    """Map the points so that Euclidean distances between them are the kernel's distances."""
    if isinstance(kernel, kernels.LearnedMetric):
        return xp.concatenate([X / kernel.lengths, X @ kernel.directions.T], axis=-1)
    if isinstance(kernel, kernels.Periodic):  # Each input is wound around a circle.
        angles, radius = 2 * np.pi * X / kernel.period, kernel.period / (2 * np.pi * kernel.lengths)
        return xp.concatenate([radius * xp.cos(angles), radius * xp.sin(angles)], axis=-1)
    return X / kernel.lengths


def nearness(kernel: Kernel, Z: np.ndarray) -> np.ndarray:
    """Map standardised points linearly, so that near ones correlate most, as far as is known."""
    return Z if is_general(kernel) else np.asarray(features(kernel, Z, np))


def squared_distances(kernel: Kernel, A: Points, B: Points) -> Matrix:
    A, B = features(kernel, A), features(kernel, B)
    # Writing |a|² + |b|² − 2 a·b as one matrix product makes its derivative one product too.
    left = jnp.column_stack([-2 * A, jnp.sum(A * A, 1), jnp.ones(len(A))])
    right = jnp.column_stack([B, jnp.ones(len(B)), jnp.sum(B * B, 1)])
    return left @ right.T


def _power_exponential(A: Points, B: Points, exponent: Floats | float) -> Matrix:
    @jax.checkpoint
    def add(total: Array, columns: tuple[Array, Array]) -> tuple[Array, None]:
        return total + profiles.power(columns[0][:, None] - columns[1], exponent), None

    # Unrolled, the sum is one fast loop, but its derivative may hold all terms at once.
    small = len(A) * len(B) * A.shape[1] <= 2**24
    return jnp.exp(-jax.lax.scan(add, jnp.zeros((len(A), len(B))), (A.T, B.T), unroll=small)[0])


@jax.custom_jvp
def _sum_of_powers(logs: Array, weights: Array, exponent: Array) -> Array:
    return jnp.asarray(
        sum(w * jnp.exp(exponent * log) for w, log in zip(weights, logs, strict=True))
    )


@partial(_sum_of_powers.defjvp, symbolic_zeros=True)
def _sum_of_powers_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The powers are recomputed one input at a time, which is faster than storing them all.
    logs, weights, exponent = primals
    d_weights, d_exponent = (
        t if isinstance(t, Array) else jnp.zeros(t.shape) for t in tangents[1:]
    )

    @jax.checkpoint
    def add(total: Array, one: tuple[Array, Array, Array]) -> tuple[Array, None]:
        log, weight, d_weight = one
        power = jnp.exp(exponent * log)
        return total + power * d_weight + (power * log) * (weight * d_exponent), None

    tangent, _ = jax.lax.scan(add, jnp.zeros(logs.shape[1:]), (logs, weights, d_weights))
    return _sum_of_powers(*primals), tangent
