"""This module builds a kernel's correlation matrices, with fast paths for built-in kernels."""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jkrig.kriging import kernels, profiles
from jkrig.kriging.coregional import Coregional
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.own_kernels import correlation_of, is_built_in
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats, Namespace

Points = Float[Floats, "points inputs"]
Matrix = Float[Array, "rows columns"]

# A fit may spend at most this much memory on cached logarithms of distances.
_CACHE_BYTES = 300e6


def _built_in(kernel: Kernel) -> Kernel | None:
    """Give the kernel if its correlation is built in, and None if a user's class replaces it."""
    return kernel if is_built_in(kernel) else None


def is_radial(kernel: Kernel) -> bool:
    """Tell whether the correlation depends on one distance alone."""
    match _built_in(kernel):
        case kernels.Matern32(product=product) | kernels.Matern52(product=product):
            return not product
        case kernels.Gaussian() | kernels.Blend():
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
    return profiles.gaussian(squared)


def correlation_matrix(kernel: Kernel, A: Points, B: Points) -> Matrix:
    if isinstance(kernel, Coregional):
        return between_levels(kernel, A, B, None, None)
    if is_radial(kernel):
        return radial_profile(kernel, squared_distances(kernel, A, B))
    if isinstance(own := _built_in(kernel), kernels.PowerExponential):
        return _power_exponential(A / kernel.lengths, B / kernel.lengths, own.exponent)
    A, B = A / kernel.lengths, B / kernel.lengths
    # The matrix is built row by row and recomputed for derivatives, so that no array of rows ×
    # columns × inputs is stored.
    row = jax.checkpoint(lambda a: jax.vmap(correlation_of(kernel))(a - B))
    return jax.lax.map(row, A, batch_size=32)


def between_levels(
    kernel: Kernel, A: Points, B: Points, of_a: Floats | None, of_b: Floats | None
) -> Matrix:
    """Give covariances between points of any fidelities, over the full simulator's variance.

    Points whose levels are None belong to the full simulator.
    """
    if not isinstance(kernel, Coregional):
        return correlation_matrix(kernel, A, B)
    weighted = zip(kernel.parts, kernel.of_level(of_a).T, kernel.of_level(of_b).T, strict=True)
    first, *others = (a[:, None] * b * correlation_matrix(part, A, B) for part, a, b in weighted)
    return sum(others, first)


def is_separable(kernel: Kernel) -> bool:
    """Tell whether the kernel is a product over the inputs."""
    own = _built_in(kernel)
    matern = isinstance(own, kernels.Matern32 | kernels.Matern52) and own.product
    return matern or isinstance(own, kernels.Gaussian | kernels.PowerExponential)


def rescaled(kernel: Kernel, factor: Floats) -> Kernel:
    """Give the same kernel for inputs that are multiplied by `factor`."""
    if isinstance(kernel, Coregional):
        kernel = with_fields(kernel, parts=tuple(rescaled(part, factor) for part in kernel.parts))
    if isinstance(kernel, kernels.LearnedMetric):
        kernel = with_fields(kernel, directions=kernel.directions / factor)
    return with_fields(kernel, lengths=kernel.lengths * factor)


def gram_cache(kernel: Kernel, X: Points) -> Array | None:
    """Precompute what `gram` can reuse for all hyperparameters, or give None.

    The cache holds ln |Δ| of each pair of points once: the two diagonal blocks' triangles folded
    into one square, and the off-diagonal block.
    """
    n, inputs = X.shape
    fits = n % 2 == 0 and 4 * n * n * inputs <= _CACHE_BYTES
    if not (fits and isinstance(_built_in(kernel), kernels.PowerExponential)):
        return None
    a, b = X[: n // 2].T[:, :, None], X[n // 2 :].T[:, :, None]
    folded = jnp.tril(a - a.mT) + jnp.triu(b - b.mT)
    return jnp.maximum(jnp.log(jnp.abs(jnp.stack([folded, b - a.mT], axis=1))), -1e4)


def gram(kernel: Kernel, X: Points, cache: Array | None) -> Matrix:
    if cache is None:
        return correlation_matrix(kernel, X, X)
    exponent = cast(kernels.PowerExponential, kernel).exponent
    folded, cross = jnp.exp(-_sum_of_powers(cache, kernel.lengths**-exponent, exponent))
    lower, upper = jnp.tril(folded), jnp.triu(folded)
    unit = jnp.eye(len(cross))
    return jnp.block([[lower + lower.T - unit, cross.T], [cross, upper + upper.T - unit]])


def features(kernel: Kernel, X: Points, xp: Namespace = jnp) -> Floats:
    """Map the points so that Euclidean distances between them are the kernel's distances."""
    if isinstance(kernel, kernels.LearnedMetric):
        return xp.concatenate([X / kernel.lengths, X @ kernel.directions.T], axis=-1)
    return X / kernel.lengths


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
