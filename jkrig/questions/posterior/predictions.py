"""A posterior predicts the true responses: the simulator's, with any discrepancy."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Rng
from jkrig.problem.space import InputSpace
from jkrig.questions.posterior.blocks import Block, Moments, Reader, coordinates
from jkrig.questions.posterior.likelihood import Likelihood
from jkrig.questions.posterior.posterior import Posterior

_DRAWS, _MOST_NUMBERS = 4096, 2**24


class Band(NamedTuple):
    """A `Band` is a prediction with its standard deviation and its interval."""

    mean: np.ndarray
    std: np.ndarray
    low: np.ndarray
    high: np.ndarray


def bands_of(
    space: InputSpace, posterior: Posterior, x: np.ndarray, level: float, rng: Rng
) -> dict[str, Band]:
    """Give each response's band at the designs `x`, each part with the shape (designs, ...)."""
    likelihood, bands = posterior.likelihood, {}
    units = coordinates(space, np.asarray(likelihood.conditions), x)
    for place, outputs in enumerate(posterior.outputs):
        size = int(np.prod(outputs.shape))
        reader = Reader.of(outputs, units, *np.divmod(np.arange(len(x) * size), size))
        u = posterior.some(int(np.clip(_MOST_NUMBERS // (len(x) * size), 256, _DRAWS)))
        keys = rng.integers(2**32, size=(len(u), 2), dtype=np.uint32)
        draws = in_chunks(
            partial(_drawn, likelihood, likelihood.blocks[place], reader, x), u, keys, size=32
        )
        parts = (
            draws.mean(axis=0),
            draws.std(axis=0),
            *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0),
        )
        bands[outputs.name] = Band(*(own.reshape(len(x), *outputs.shape) for own in parts))
    return bands


@host_jit
def _drawn(
    likelihood: Likelihood, block: Block, reader: Reader, x: Array, u: Array, keys: Array
) -> Array:
    """Draw the response once for each particle. Only each entry's own law is right."""
    values, unknowns = likelihood.parameters(u)

    def one(here: Moments, measured: Moments, unknowns: Array, key: Array) -> Array:
        first, second = jax.random.split(key)
        spread = here._replace(deviation=jnp.sqrt(here.deviation**2 + here.scatter))
        drawn, variance = (
            reader.values(spread, jax.random.normal(first, here.mean.shape)),
            reader.truncation,
        )
        if (
            block.discrepancy
        ):  # It is conditioned on what these parameters leave of the measurements.
            fitted = block.reader.values(measured)
            across = block.between(block.reader.places, reader.places, unknowns)
            own, columns = (
                block.error_variance(fitted**2, unknowns),
                jnp.column_stack([block.values - fitted, across]),
            )
            white, _ = block.whitened(own, jnp.asarray(block.reader.truncation), unknowns, columns)
            drawn += white[:, 0] @ white[:, 1:]
            variance += unknowns[block.discrepancy[0]] ** 2 - jnp.sum(white[:, 1:] ** 2, axis=0)
        return drawn + jnp.sqrt(jnp.maximum(variance, 0)) * jax.random.normal(second, drawn.shape)

    here, measured = (likelihood.moments(values, own)[0] for own in (x, likelihood.conditions))
    return jax.vmap(one)(here, measured, unknowns, keys)
