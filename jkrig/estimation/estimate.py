"""`Estimator` is the one interface through which strategies estimate a quantity at a design."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from jkrig.measures.failure import Indicator
from jkrig.measures.performance import Performance
from jkrig.problem.explicit import ExplicitFunction
from jkrig.sampling.densities import Samples

_NONE = np.empty(0)


class Estimate(NamedTuple):
    value: float
    error: float = 0.0  # This is the standard error of the sampling.
    averages: np.ndarray = _NONE  # These are the terms' averages.
    terms: np.ndarray = _NONE  # (samples, terms), where they were asked for
    gradient: np.ndarray = _NONE


class Estimator(Protocol):
    """An `Estimator` has fixed samples, and so is a deterministic function of the design.

    It must run with float64 on.
    """

    def __call__(self, x: np.ndarray) -> Estimate:
        return self.at(x[None])[0]

    def at(self, xs: np.ndarray) -> list[Estimate]:
        """Estimate a batch of designs."""

    def with_gradient(self, x: np.ndarray) -> Estimate: ...


def summarise(performance: Performance, terms: np.ndarray, samples: Samples) -> Estimate:
    """Estimate the measure from its terms, with the error of the delta method."""
    averages = samples.weights @ terms
    error = samples.standard_error(terms @ performance.slopes(averages))
    return Estimate(float(performance.value(averages)), error, averages, terms)


def probability_of(fails: np.ndarray, samples: Samples) -> Estimate:
    """Estimate a probability from each sample's indicator of failure, or its probability of it."""
    return summarise(Indicator(), np.column_stack([fails, 1.0 - fails]), samples)


@dataclass(frozen=True)
class Exact(Estimator):
    """`Exact` is the estimator of a function that needs no simulator."""

    function: ExplicitFunction

    def at(self, xs: np.ndarray) -> list[Estimate]:
        return [Estimate(self.function(x)) for x in xs]

    def with_gradient(self, x: np.ndarray) -> Estimate:
        value, gradient = self.function.with_gradient(x)
        return Estimate(value, gradient=gradient)
