"""This module gives the lognormal fragility of a kriging prediction."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from numpy.typing import ArrayLike

from jkrig.common.names import require_flag
from jkrig.numerics.precision import (
    above_underflow,
    as_array,
    call_in_float64,
    is_traced,
    to_caller_precision,
)


def fragility(
    mean: ArrayLike,
    variance: ArrayLike,
    threshold: ArrayLike,
    dispersion: ArrayLike,
    *,
    log: bool = False,
) -> Array:
    """Φ((μ − ln b) / √(σ² + σ_b²)): a lognormal fragility, averaged over the kriging error.

    Args:
        mean: μ, the mean of the response's logarithm.
        variance: σ², its variance.
        threshold: b, in the response's own units.
        dispersion: σ_b, the deviation of the threshold's logarithm.
        log: Give the probability's logarithm, which keeps its digits and its slope however far out.

    Returns:
        The probability, broadcast over the arguments. Its relative accuracy holds down to the
        least number of its precision, where it stays, so that its logarithm is finite.

    Example:
        >>> round(float(jkrig.fragility(np.log(160.0), 0.01, 160.0, 0.05)), 6)
        0.5

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty", Eq. 27.
    """
    arguments = [as_array(value) for value in (mean, variance, threshold, dispersion)]
    if not is_traced(arguments[2]) and not np.all(np.asarray(arguments[2]) > 0):
        raise ValueError(f"threshold must be positive, not {arguments[2]}")
    require_flag("log", log)
    value = call_in_float64(_fragility, *arguments, log=log)
    value = to_caller_precision(value, mean, variance, threshold, dispersion)
    if log:
        return value
    # With no doubt at all, zero is the probability itself and no underflow.
    is_doubtful = (arguments[1] > 0) | (arguments[3] != 0)
    return above_underflow(value) * (is_doubtful | (value > 0))


def _standard_score(excess: Array, variance: Array) -> Array:
    """Give excess / √variance. At zero variance it is a step, with finite derivatives."""
    certain = variance <= 0
    score = excess / jnp.sqrt(jnp.where(certain, 1.0, variance))
    return jnp.clip(jnp.where(certain, 1e6 * jnp.sign(excess), score), -1e6, 1e6)


def _fragility(
    mean: Array, variance: Array, threshold: Array, dispersion: Array, *, log: bool
) -> Array:
    score = _standard_score(mean - jnp.log(threshold), variance + dispersion**2)
    return log_ndtr(score) if log else ndtr(score)
