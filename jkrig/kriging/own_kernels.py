"""This module prepares kernels whose `correlation` a user has written."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.common.names import unknown
from jkrig.kriging.kernels import BY_NAME, Kernel, Offset, hyperparameters
from jkrig.numerics.frozen import Frozen
from jkrig.numerics.pytree import with_fields


def is_built_in(kernel: Kernel) -> bool:
    """Tell whether the correlation is a built-in one. A user's class may inherit or replace it."""
    return type(kernel).correlation in (kind.correlation for kind in BY_NAME.values())


@dataclass(frozen=True)
class _Normalised:
    """A `_Normalised` scales a correlation to 1 at zero offset, as a model has its own variance."""

    def __call__(self, kernel: Kernel, offset: Offset) -> Array:
        own = jnp.asarray(kernel.correlation(offset))
        if own.size != 1:
            name = type(kernel).__name__
            raise ValueError(
                f"{name}.correlation must return one number, not the shape {own.shape}"
            )
        return (own / kernel.correlation(jnp.zeros_like(offset))).reshape(())


def with_own_correlation(kernel: Kernel, of_one_output: Kernel) -> Kernel:
    """Give the kernel with the constants that its `correlation` reads frozen as they are now."""
    name, known = type(kernel).__name__, hyperparameters(kernel)
    for key in kernel.bounds.keys() - known.keys():
        raise ValueError(f"{name}.bounds has an {unknown('field', key, known)}")
    example = with_fields(of_one_output, _frozen=None), np.zeros(len(of_one_output.lengths))
    try:
        return with_fields(kernel, _frozen=Frozen(_Normalised(), *example))
    except jax.errors.TracerArrayConversionError:
        raise TypeError(f"{name}.correlation must use jax.numpy, and not numpy") from None


def correlation_of(kernel: Kernel) -> Callable[[Offset], Array]:
    """Give the correlation function that a model of this kernel uses."""
    frozen = vars(kernel).get("_frozen")
    return partial(frozen, kernel) if frozen else kernel.correlation
