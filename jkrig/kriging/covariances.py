"""This module evaluates any kernel at standardised points, over the process variance.

A plain stationary kernel has standardised lengths itself. A general one keeps the inputs' units,
into which the `Frame` takes the points back.
"""

from math import prod
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jkrig.kriging.coregional import Coregional
from jkrig.kriging.correlations import Matrix, Points, by_rows, correlation_matrix
from jkrig.kriging.frame import Frame
from jkrig.kriging.kernel_algebra import Constant, Covariance, Kernel, Product, Sum, chosen_columns
from jkrig.kriging.kernels import LearnedMetric, Linear, is_built_in, is_general
from jkrig.kriging.own_kernels import function_of, reads_units
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats


def covariance_matrix(
    kernel: Kernel,
    frame: Frame | None,
    A: Points,
    B: Points,
    of_a: Floats | None = None,
    of_b: Floats | None = None,
) -> Matrix:
    """Give the covariances between points. Those whose levels are None are the full simulator's."""
    if isinstance(kernel, Coregional):
        weighted = zip(kernel.parts, kernel.of_level(of_a).T, kernel.of_level(of_b).T, strict=True)
        each = (a[:, None] * b * covariance_matrix(own, frame, A, B) for own, a, b in weighted)
        return sum(each, next(each))
    if not (is_general(kernel) or reads_units(kernel)):
        return correlation_matrix(kernel, A, B)
    assert frame
    return in_units(rescaled(kernel, frame.scale), A * frame.scale, B * frame.scale, frame.centre)


def in_units(kernel: Kernel, A: Points, B: Points, centre: Floats) -> Matrix:
    """Give the matrix of points that are measured from `centre`, which saves distances' digits."""
    if isinstance(kernel, Sum | Product):
        each = [in_units(part, A, B, centre) for part in kernel.parts]
        if isinstance(kernel, Product):
            return cast(Array, prod(each))
        return cast(Array, sum(kernel.weights[i] * own for i, own in enumerate(each)))
    A, B, centre = (chosen_columns(kernel, own) for own in (A, B, centre))
    if not isinstance(kernel, Covariance):
        return correlation_matrix(kernel, A, B)
    A, B = jnp.asarray(A + centre), jnp.asarray(B + centre)
    if isinstance(kernel, Linear) and is_built_in(kernel):
        return A / kernel.lengths @ (B / kernel.lengths).T
    if isinstance(kernel, Constant):
        return jnp.ones((len(A), len(B)))
    return by_rows(function_of(kernel), A, B)


def has_unit_variance(kernel: Kernel) -> bool:
    parts = kernel.parts if isinstance(kernel, Coregional) else [kernel]
    return not any(isinstance(part, Covariance) for part in parts)


def prior_variances(kernel: Kernel, frame: Frame | None, Z: Points) -> Array | float:
    """Give the diagonal of the full simulator's `covariance_matrix`."""
    if has_unit_variance(kernel):
        return 1.0
    if isinstance(kernel, Coregional | Sum | Product):
        each = [prior_variances(part, frame, Z) for part in kernel.parts]
        if isinstance(kernel, Product):
            return prod(each)
        weights = kernel.weights if isinstance(kernel, Sum) else kernel.loadings[0] ** 2
        return sum(weights[i] * own for i, own in enumerate(each))
    assert frame
    X = chosen_columns(kernel, Z * frame.scale + frame.centre)
    return jax.vmap(function_of(kernel))(X, X)


def rescaled(kernel: Kernel, factor: Floats) -> Kernel:
    """Give the same kernel for standardised inputs that are multiplied by `factor`."""
    if isinstance(kernel, Coregional):
        kernel = with_fields(kernel, parts=tuple(rescaled(part, factor) for part in kernel.parts))
    elif is_general(kernel):
        return kernel
    if isinstance(kernel, LearnedMetric):
        kernel = with_fields(kernel, directions=kernel.directions / factor)
    return with_fields(kernel, lengths=kernel.lengths * factor)
