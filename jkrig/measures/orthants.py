"""The probability that correlated margins all have given signs is found as by Genz (1992).

Each margin in turn is drawn on its own side, given those before it, and the probabilities of those
sides multiply. A sample takes few draws, but each sample takes other ones. So their error averages
out with that of the samples, and counts in it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jkrig.sampling.densities import sobol

_DRAWS, _SETS = 16, 256  # A sample has so many draws, which repeat after so many samples.
_JITTER = 1e-9  # It lets margins with the very same noise be factorised.
_SURE = 20.0  # Farther out, the derivative of a probability's normal score would overflow.


def orthants(scores: Array, loadings: Array, sides: np.ndarray) -> Array:
    """Give the (samples, cases) probabilities that the margins have the signs of each case.

    The margins have these (samples, modes) means, variances of 1, and (samples, modes, factors)
    correlations with shared factors. In the (cases, modes) `sides`, 0 stands for either sign.
    """
    count, modes = scores.shape
    limits = jnp.where(sides == 0, _SURE, sides * scores[:, None]).clip(-_SURE, _SURE)
    # The rarest side goes first, since draws of the others would seldom reach it.
    order = jnp.argsort(limits, axis=-1)
    signed = jnp.take_along_axis(sides[..., None] * loadings[:, None], order[..., None], axis=2)
    correlations = jnp.where(np.eye(modes), 1 + _JITTER, signed @ signed.swapaxes(2, 3))
    roots, limits = jnp.linalg.cholesky(correlations), jnp.take_along_axis(limits, order, axis=2)
    shares = jnp.asarray(sobol(_SETS * _DRAWS, modes, np.random.default_rng(0)))
    shares = shares.reshape(_SETS, 1, _DRAWS, modes)[np.arange(count) % _SETS]

    def given(left: Array, mode: Array) -> tuple[Array, Array]:
        chance = ndtr((left[..., mode] / roots[..., mode, mode, None]).clip(-_SURE, _SURE))
        drawn = ndtri(chance * shares[..., mode])
        return left - drawn[..., None] * roots[..., None, :, mode], chance

    first = jnp.repeat(limits[:, :, None], _DRAWS, axis=2)
    return jax.lax.scan(given, first, jnp.arange(modes))[1].prod(axis=0).mean(axis=-1)
