"""These reliability problems have known answers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

import jkrig
from jkrig.measures.probabilities import Event

__all__ = ["CASES", "Case"]


class Case(NamedTuple):
    """A problem of reliability analysis. `CASES` has a function that makes each, by name.

    Args:
        problem: For `failure_probability`.
        event: Its event.
        probability: The true value.

    Example:
        >>> CASES["four_branch"]().probability
        0.004457
    """

    problem: "jkrig.Problem"
    event: Event
    probability: float


def lognormal(mean: float, deviation: float) -> dist.LogNormal:
    """Make a lognormal distribution from the mean and standard deviation of the variable itself."""
    variance = np.log1p((deviation / mean) ** 2)
    return dist.LogNormal(np.log(mean) - variance / 2, np.sqrt(variance))


def _case(g: Callable, inputs: list[Distribution], probability: float) -> Case:
    uncertain = {f"x{index + 1}": marginal for index, marginal in enumerate(inputs)}
    problem = jkrig.Problem(lambda p: {"g": g(*p.values())}, uncertain=uncertain, vectorized=True)
    return Case(problem, jkrig.Probability("g", below=0.0), probability)


def _four_branch(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 6 / 2**0.5 - abs(a - b))


def _oscillator(force: tuple[float, float], probability: float) -> Case:
    def g(
        m: np.ndarray, c1: np.ndarray, c2: np.ndarray, r: np.ndarray, f: np.ndarray, t: np.ndarray
    ) -> np.ndarray:
        return 3 * r - abs(2 * f * np.sin(np.sqrt((c1 + c2) / m) * t / 2) / (c1 + c2))

    moments = [(1.0, 0.05), (1.0, 0.1), (0.1, 0.01), (0.5, 0.05), force, (1.0, 0.2)]
    return _case(g, [dist.Normal(*pair) for pair in moments], probability)


def _plane(g: Callable, probability: float) -> Case:
    return _case(g, [dist.Normal(0.0, 1.0)] * 2, probability)


# The RP problems are those of the TNO reliability benchmark.
CASES: dict[str, Callable[[], Case]] = {
    "four_branch": lambda: _plane(_four_branch, 4.457e-3),
    "oscillator": lambda: _oscillator((1.0, 0.2), 2.85e-2),
    "rare_oscillator": lambda: _oscillator((0.6, 0.1), 9.09e-6),
    "rastrigin": lambda: _plane(
        lambda *x: 10 - sum(v**2 - 5 * np.cos(2 * np.pi * v) for v in x), 7.298e-2
    ),
    "rp8": lambda: _case(
        lambda *x: np.tensordot([1, 2, 2, 1, -5, -5], x, axes=1),
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        7.90e-4,
    ),
    "rp25": lambda: _plane(lambda a, b: np.maximum(a**2 - 8 * b + 16, -16 * a + b + 32), 4.15e-5),
    "rp54": lambda: _case(lambda *x: sum(x) - 8.951, [dist.Exponential(1.0)] * 20, 9.906e-4),
    "rp111": lambda: _plane(lambda a, b: 12.5 - abs(a * b), 8.035e-7),
}
