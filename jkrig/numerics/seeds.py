"""Every seed may be a whole number or a JAX key."""

from typing import cast

import jax
import numpy as np
from jax import Array

from jkrig.numerics.compiling import is_traced
from jkrig.numerics.types import Floats, Rng

Seed = int | Array


def key_of(seed: Seed) -> Array:
    if isinstance(seed, jax.Array | np.ndarray) and seed.shape == (2,) and seed.dtype == np.uint32:
        return jax.random.wrap_key_data(seed)  # `jax.random.PRNGKey` makes such keys.
    if isinstance(seed, jax.Array) and not seed.shape:
        is_key = jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        return seed if is_key else jax.random.key(seed)
    return jax.random.key(number_of(seed) % 2**63)


def number_of(seed: Seed) -> int:
    """Give the whole number that stands for a seed in work on the host."""
    if is_traced(seed):
        raise TypeError("this runs on the host, so its seed must not be traced by jit or vmap")
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            seed = jax.random.key_data(seed)
    if np.shape(seed) == (2,) and np.asarray(seed).dtype == np.uint32:
        return int.from_bytes(np.asarray(seed, ">u4").tobytes())
    is_whole = isinstance(seed, int) or np.asarray(seed).dtype.kind in "iu" and not np.ndim(seed)
    if not is_whole or seed < 0:
        raise ValueError(f"seed must be a whole number, not negative, or one JAX key; got {seed!r}")
    return int(seed)


def generator(seed: Seed) -> Rng:
    """Give a generator, which for a traced seed has only the methods that a fit needs."""
    if is_traced(seed):
        return cast(Rng, _TracedRng(key_of(seed)))
    return np.random.default_rng(number_of(seed))


class _TracedRng:
    def __init__(self, key: Array) -> None:
        self.key = key

    def _next(self) -> Array:
        self.key, own = jax.random.split(self.key)
        return own

    def normal(self, mean: Floats, deviation: float, size: int | tuple[int, ...]) -> Floats:
        return mean + deviation * jax.random.normal(self._next(), np.zeros(size).shape)

    def uniform(self, low: float, high: float, size: tuple[int, ...]) -> Array:
        return jax.random.uniform(self._next(), size, minval=low, maxval=high)

    def permutation(self, count: int) -> Array:
        return jax.random.permutation(self._next(), count)
