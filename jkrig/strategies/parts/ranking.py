"""Which inputs matter most to a measure, by relative entropy."""

import jax
import numpy as np
from scipy.special import ndtri

from jkrig.kriging.compiling import host_jit
from jkrig.problem.problem import Problem
from jkrig.problem.surrogate import Integrand
from jkrig.sampling.chunks import in_chunks
from jkrig.sampling.densities import Samples, sobol, tempered
from jkrig.sampling.entropy import relative_entropy
from jkrig.strategies.base import Box
from jkrig.strategies.parts.goals import Goal


def entropies(
    problem: Problem, box: Box, designs: np.ndarray, samples: Samples, h: np.ndarray
) -> np.ndarray:
    """For each named value, how far π ∝ |h| p(θ) p(x) departs from its prior (Eqs. 17–20)."""
    inner = np.clip((designs - box.lower) / (box.upper - box.lower), 1e-6, 1 - 1e-6)
    scores = np.hstack([ndtri(inner), samples.u @ np.asarray(problem._random.mixing).T])
    return relative_entropy(scores, tempered(samples.weights, h, min(20, len(h) / 4)))


@host_jit
def _performance(integrand: Integrand, X: jax.Array) -> jax.Array:
    return integrand.terms(X, integrand.surrogate.predict(X))[:, 0]


def ranking(goal: Goal, box: Box, seed: int) -> dict[str, float]:
    """Names by falling relative entropy on the surrogate, with designs spread over `box`."""
    problem = goal.problem
    rng = np.random.default_rng(seed)
    count = 4096
    u, weights = (np.resize(part, (count, *part.shape[1:])) for part in goal.draw(count, rng))
    designs = box.place(rng.permutation(sobol(count, len(problem.design), rng)))
    X = problem._points(problem._from_unit(designs), u)[:, problem._columns]
    h = in_chunks(lambda rows: _performance(goal.integrand, rows), X)
    # An expectation's sensitivity must not depend on where its zero lies.
    h = h if goal.is_chance else h - h.min()
    values = entropies(problem, box, designs, Samples(u, weights), h)
    return {problem._names[index]: float(values[index]) for index in np.argsort(-values)}
