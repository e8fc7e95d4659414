"""The limit state as the surrogate sees it, and the interval that its doubts leave."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.compiling import host_jit
from jkrig.problem.chances import Event
from jkrig.problem.surrogate import Integrand
from jkrig.sampling.densities import resample
from jkrig.sampling.rare import Draw
from jkrig.strategies.parts.batches import CANDIDATES

# Kriging is overconfident where it has no data, so doubts are judged at this many deviations.
_CAUTION = 2.0
_DRAWS = 400


class View(NamedTuple):
    """The surrogate at each sample."""

    X: Any
    chance: Any
    doubt: Any  # The cautious probability that the likelier sign is wrong
    crash: Any  # The part of `chance` that is the simulator's own failure
    crash_doubt: Any
    margin: Any
    deviation: Any
    hopeful: Any  # A margin that counts all doubtful samples as failed, so that samplers cover them


@host_jit
def view(integrand: Integrand, x: Array, u: Array) -> View:
    surrogate = integrand.surrogate
    event = cast(Event, integrand.measure)
    X = surrogate.inputs(x, u)
    prediction = surrogate.predict(X)
    cautious = prediction._replace(variance=_CAUTION**2 * prediction.variance)
    margin, deviation = event._margins(prediction)
    crash = surrogate.crashes._decide(X) if surrogate.crashes else jnp.full(len(X), -jnp.inf)
    unsure = jax.scipy.special.ndtr(-jnp.abs(crash) * 2.5) * event._terms(prediction)[:, 1]
    doubt = jnp.maximum(integrand.terms(X, cautious).min(axis=1), unsure)
    hopeful = jnp.maximum(margin + 1.5 * _CAUTION * deviation, crash + 0.5)
    chance = integrand.terms(X, prediction)[:, 0]
    return View(X, chance, doubt, surrogate.crash_chance(X), unsure, margin, deviation, hopeful)


@host_jit
def _failing(integrand: Integrand, X: Array, key: Array) -> Array:
    """(draws, points): failure under joint draws from the cautious posterior."""
    surrogate = integrand.surrogate
    first, second = jax.random.split(key)
    prediction = surrogate.predict(X)
    event = cast(Event, integrand.measure)
    draws = surrogate.model._draws(X, first, _DRAWS)
    draws = prediction.mean + _CAUTION**0.5 * (draws - prediction.mean)
    fails = jax.vmap(lambda z: event._margins(prediction._replace(mean=z))[0])(draws) > 0
    if surrogate.crashes is None:
        return fails
    return fails | (surrogate.crashes._decide(X) > 0.4 * jax.random.normal(second, (len(draws), 1)))


def interval(
    integrand: Integrand, draw: Draw, seen: View, rng: np.random.Generator
) -> tuple[float, float, tuple[float, float]]:
    """The probability, its sampling error, and an interval over both kinds of error."""
    probability, error = draw.estimate(seen.chance)
    if probability > 0.5:  # Importance weights need not sum to one.
        safe, error = draw.estimate(1 - seen.chance)
        probability = 1 - safe
    mass = draw.samples.weights * np.sqrt(seen.doubt)
    shifts = np.zeros(_DRAWS)
    if mass.any():
        rows = resample(mass, CANDIDATES, rng)
        fails = np.asarray(_failing(integrand, seen.X[rows], jax.random.key(rng.integers(2**31))))
        shifts = (fails - seen.chance[rows]) @ (mass.sum() / CANDIDATES / np.sqrt(seen.doubt[rows]))
    low, high = np.quantile(shifts, [0.025, 0.975])
    below, above = np.hypot([min(low, 0), max(high, 0)], 1.96 * error)
    if draw.sampler == "monte_carlo":  # No failure among N samples only shows P < 3/N.
        above = max(above, min(3 / len(mass), 1 - probability))
    lower = max(probability - below, 0)
    upper = min(probability + above, 1)
    return probability, error, (float(lower), float(upper))
