"""The skyhook half-car's objective on the simulator itself, with common random numbers."""

from functools import cache

import numpy as np
from scipy.special import ndtr

from jkrig.common.facade import inner
from jkrig.examples import half_car
from jkrig.numerics.precision import with_float64
from jkrig.sampling.densities import Mixture, fit_mixture, tempered

PROBLEM = half_car.problem()
OPTIMUM = np.array([229.0, 1599.0, 166.0, 1594.0])
LIMITS = {"rms_acc": 1.0, "rms_front": 160.0, "rms_rear": 160.0}


def performance(x, u):
    """h(x, θ), written apart from jkrig's measures. A diverged simulation counts as failed."""
    responses = PROBLEM.simulator(
        dict(zip(inner(PROBLEM).names, inner(PROBLEM).points(x, u).T, strict=True))
    )
    scores = [np.log(np.maximum(responses[name], 1e-300) / b) / 0.05 for name, b in LIMITS.items()]
    return np.nan_to_num(ndtr(scores), nan=1.0).mean(axis=0)


@cache
@with_float64
def density():
    """An importance density fitted on the simulator at the optimum."""
    rng = np.random.default_rng(2014)
    mixture = Mixture.normal(15)
    for _ in range(4):
        u, weights, _ = mixture.defensive().draw(4096, rng)
        mixture = fit_mixture(u, tempered(weights, performance(OPTIMUM, u), 150), rng)
    return mixture.defensive()


@with_float64
def true_objective(x, samples=16384):
    """H(x) and its standard error. All designs meet the same samples."""
    u, weights, _ = density().draw(samples, np.random.default_rng(1))
    terms = weights * performance(np.array(list(x.values()) if isinstance(x, dict) else x), u)
    return float(terms.sum()), float(terms.std() * np.sqrt(samples))


@cache
def best_objective():
    return true_objective(OPTIMUM)[0]
