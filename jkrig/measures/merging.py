"""A response's modes, each normal in its error, merge into the one normal that a mean needs."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from jax.scipy.stats import norm

from jkrig.measures.link import Link
from jkrig.measures.prediction import Prediction, Role, Source
from jkrig.numerics.precision import ROUNDING

Moments = tuple[Array, Array]  # They are a mean and a variance.


def by_output(sources: Sequence[Source]) -> list[np.ndarray]:
    """List each output's columns: those of its modes, or else its own."""
    outputs, roles = np.transpose(sources)
    columns = (np.flatnonzero(outputs == output) for output in np.unique(outputs))
    return [own[roles[own] != 0] if roles[own].any() else own for own in columns]


def merged_outputs(
    sources: Sequence[Source], links: Mapping[int, Link], prediction: Prediction
) -> Prediction:
    """Give the prediction with one column for each output."""
    columns, moments = by_output(sources), list[Moments]()
    for own in columns:
        output, role = sources[own[0]]
        whole = merged(role, prediction.mean[:, own], prediction.variance[:, own])
        moments.append(links[output].moments(*whole) if output in links else whole)
    mean, variance = map(jnp.column_stack, zip(*moments, strict=True))
    logged = jnp.asarray(prediction.logged)[np.array([own[0] for own in columns])]
    return prediction._replace(mean=mean, variance=variance, logged=logged)


def merged(role: Role, mean: Array, variance: Array) -> Moments:
    """Merge (samples, modes) moments into (samples,). The modes' errors count as independent."""
    modes = list(zip(mean.T, variance.T, strict=True))
    if role == Role.BRANCH:
        return _mixed(modes[0], modes[1], *_all_positive([_score(*own) for own in modes[2::2]]))
    sign = -1 if role == Role.LEAST else 1
    greatest, *others = ((sign * own, spread) for own, spread in modes)
    for other in others:
        greatest = _greater(greatest, other)
    return sign * greatest[0], greatest[1]


def _score(mean: Array, variance: Array) -> Array:
    return (mean / jnp.sqrt(variance + (ROUNDING * mean) ** 2 + 1e-100)).clip(-30, 30)


def _all_positive(scores: list[Array]) -> tuple[Array, Array]:
    """Give the chances that independent normals with these scores are all positive, or not."""
    logs = log_ndtr(jnp.stack(scores)).sum(axis=0)
    return jnp.exp(logs), -jnp.expm1(logs)


def _mixed(first: Moments, second: Moments, p: Array, q: Array) -> Moments:
    """Give the moments of a mixture, in which the two have the probabilities p and q."""
    between = p * q * (first[0] - second[0]) ** 2
    return p * first[0] + q * second[0], p * first[1] + q * second[1] + between


def _greater(first: Moments, second: Moments) -> Moments:
    """Give the exact moments of the greater of two normals (Clark 1961)."""
    lead, spread = first[0] - second[0], first[1] + second[1]
    score = _score(lead, spread)
    mean, variance = _mixed(first, second, ndtr(score), ndtr(-score))
    gain = jnp.sqrt(spread + 1e-100) * norm.pdf(score)
    return mean + gain, jnp.maximum(variance + lead * gain * (1 - 2 * ndtr(score)) - gain**2, 0)
