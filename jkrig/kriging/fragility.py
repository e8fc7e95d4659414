"""The lognormal fragility of a kriging prediction."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jkrig.kriging.precision import as_array, call_wide, hand_back, is_traced


def fragility(mean: Any, variance: Any, threshold: Any, dispersion: Any) -> Array:
    """Φ((μ − ln b) / √(σ² + σ_b²)), Eq. 27 of Taflanidis and Medina (2014).

    `mean` and `variance` describe the logarithm of a response; `threshold` is in the response's
    own units. Arguments broadcast. The relative accuracy holds down to 1e-300.

    >>> round(float(jkrig.fragility(np.log(160.0), 0.01, 160.0, 0.05)), 6)
    0.5
    """
    arguments = [as_array(value) for value in (mean, variance, threshold, dispersion)]
    if not is_traced(arguments[2]) and not np.all(np.asarray(arguments[2]) > 0):
        raise ValueError(f"threshold must be positive, not {threshold}")
    return hand_back(call_wide(_fragility, *arguments), mean, variance, threshold, dispersion)


def standard_score(excess: Array, variance: Array) -> Array:
    """excess / √variance, which tends to a step, with finite derivatives, as the variance ends."""
    certain = variance <= 0
    score = excess / jnp.sqrt(jnp.where(certain, 1.0, variance))
    return jnp.clip(jnp.where(certain, 1e6 * jnp.sign(excess), score), -1e6, 1e6)


def _fragility(mean: Array, variance: Array, threshold: Array, dispersion: Array) -> Array:
    return ndtr(standard_score(mean - jnp.log(threshold), variance + dispersion**2))
