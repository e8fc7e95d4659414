"""Which inputs matter most to a measure, by relative entropy."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from jkrig.estimation.integrand import Integrand, pointwise
from jkrig.estimation.performance import Failure
from jkrig.problem.space import InputSpace
from jkrig.sampling.densities import Mixture, Samples, sobol, tempered
from jkrig.sampling.entropy import relative_entropy

_SAMPLES = 4096
# The fewest effective samples for a density estimate; fewer are tempered up to it.
_LEAST_SAMPLES = 20


def entropies(space: InputSpace, shares: np.ndarray, samples: Samples, h: np.ndarray) -> np.ndarray:
    """For each name, how far π ∝ |h| p(θ) p(x) departs from its prior (Eqs. 17–20).

    `shares` are the designs within their region, as a unit cube.
    """
    scores = np.hstack([ndtri(np.clip(shares, 1e-6, 1 - 1e-6)), space.scores(samples.u)])
    return relative_entropy(scores, tempered(samples.weights, h, min(_LEAST_SAMPLES, len(h) / 4)))


def ranking(
    space: InputSpace,
    integrand: Integrand,
    density: Mixture,
    place: Callable[[np.ndarray], np.ndarray],
    seed: int,
) -> dict[str, float]:
    """Names by falling relative entropy on the surrogate, over the designs that `place` gives."""
    rng = np.random.default_rng(seed)
    drawn = density.draw(_SAMPLES, rng)
    u, weights = (
        np.resize(drawn.u, (_SAMPLES, drawn.u.shape[1])),
        np.resize(drawn.weights, _SAMPLES),
    )
    shares = rng.permutation(sobol(_SAMPLES, len(space.design), rng))
    h, _ = pointwise(integrand, space.model_inputs(space.points(space.from_unit(place(shares)), u)))
    # An expectation's sensitivity must not depend on where its zero lies.
    h = h if isinstance(integrand.performance, Failure) else h - h.min()
    values = entropies(space, shares, Samples(u, weights), h)
    return {space.names[index]: float(values[index]) for index in np.argsort(-values)}
