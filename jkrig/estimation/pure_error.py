"""JAX can trace this error of a measure, which `model_error` gives on the host."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.model_error import OWN_SHARE
from jkrig.kriging.factors import deviation_of
from jkrig.measures.prediction import Prediction
from jkrig.numerics.tiles import tile_size, tiled
from jkrig.sampling.densities import Samples

_CHOSEN = 512  # The covariance takes so many samples, and its cost grows with their square.


def standard_error(integrand: Integrand, x: Array, samples: Samples) -> Array:
    """Combine the sampling error with the kriging error, which passes on to first order."""
    surrogate, count = integrand.surrogate, len(samples.u)
    points = surrogate.points(x, samples.u)
    tile = tile_size(surrogate.model.shape[0])

    def predicted(own: Array) -> tuple:
        mean, variance, _, crash, *_ = integrand.predict(own)
        return mean, variance, crash

    mean, variance, crash = tiled(predicted, points, tile)
    prediction = Prediction(mean, variance, surrogate.logged, crash, points)

    def reduced(mean: Array) -> tuple[Array, Array]:
        terms = integrand.terms(prediction._replace(mean=mean))
        return integrand.performance.reduced(terms, samples.weights)

    slopes, influence = jax.grad(reduced, has_aux=True)(prediction.mean)
    sampling = jnp.var(samples.weights * influence) * count**2 / max(count - 1, 1)

    def covariance(rows: Array) -> Array:
        return surrogate.covariance(surrogate.inputs(points[rows]))

    order = np.arange(1) if count == 1 else jnp.argsort(jnp.asarray(samples.u)[:, 0])
    own = _variance(jnp.nan_to_num(slopes), prediction.variance, order, covariance)
    return jnp.sqrt(sampling + own + 1e-300)


def _variance(
    slopes: Array, variances: Array, order: Array | np.ndarray, covariance: Callable[[Array], Array]
) -> Array:
    """Estimate the variance of Σ slopes · error, from samples that are drawn by their shares."""
    shares = jnp.sum(jnp.abs(slopes) * deviation_of(variances), axis=1)
    shares = jax.lax.stop_gradient(shares / (shares.sum() + 1e-300) + 1e-6 / len(shares))
    edges = jnp.cumsum(shares[order])
    places = jnp.searchsorted(edges, edges[-1] * (np.arange(_CHOSEN) + 0.5) / _CHOSEN)
    rows = jnp.asarray(order)[places]
    weighted = slopes[rows] * (2 * edges[-1] / _CHOSEN / shares[rows])[:, None]
    pairs = jnp.sum(weighted[:, None] * weighted * covariance(rows), axis=-1)
    # The covariance of two halves is free of the noise that so few samples add to each.
    cross, within = pairs[::2, 1::2].sum(), pairs[::2, ::2].sum()
    return (1 - OWN_SHARE) * jnp.maximum(cross, 0) + OWN_SHARE * jnp.maximum(within, 0)
