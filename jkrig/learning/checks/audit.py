"""Where a surrogate stops learning, runs drawn at random give an estimate that needs no model.

The surrogate only says where to draw them, so a poor one widens their interval and does not bias
it (Dubourg, Sudret and Deheeger 2013). Each run is weighted by the mixture of all the densities
that were drawn from, so that a late one makes up for what an early one has missed.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jkrig.estimation.limit_state import LimitState
from jkrig.estimation.observed import observed_terms
from jkrig.learning.tuning import TUNING
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import are_new
from jkrig.problem.simulations import Simulations, places
from jkrig.problem.task import Task
from jkrig.sampling.densities import Mixture, effective_size, fit_mixture


class Sampled(NamedTuple):
    """A `Sampled` is the probability that the random runs give by themselves."""

    value: float
    scatter: float  # This is the standard error of its logarithm.
    failures: float  # So many equally weighted failures would tell as much.
    runs: int

    @property
    def interval(self) -> tuple[float, float]:
        factor = np.exp(stdtrit(self.failures - 1, 0.975) * self.scatter)
        return float(self.value / factor), float(min(self.value * factor, 1))

    def refutes(self, lower: float, upper: float) -> bool:
        factor = np.exp(TUNING.surprise * self.scatter)
        return bool(upper < self.value / factor or lower > self.value * factor)


class _Draw(NamedTuple):
    density: Mixture
    u: np.ndarray  # The normals are kept, since a discrete input's value does not determine them.
    points: np.ndarray


class Audit(NamedTuple):
    """An `Audit` watches a surrogate's intervals, and holds the random runs that they led to."""

    history: tuple[tuple[int, float, float], ...] = ()  # Each step has its runs and its interval.
    setbacks: int = 0  # This counts the steps that were setbacks, less those that were not.
    drifts: bool = False  # The last estimate lay outside the interval of half as many runs.
    draws: tuple[_Draw, ...] = ()

    def after(self, runs: int, value: float, lower: float, upper: float) -> "Audit":
        """Compare an estimate with that of half as many runs.

        It is a setback if it has left that interval, or has narrowed it less than sampling would.
        """
        is_slow = drifts = False
        for then, low, high in [own for own in self.history if 2 * own[0] <= runs][-1:]:
            is_slow = (upper - lower) * np.sqrt(runs) > (high - low) * np.sqrt(then)
            drifts = not low <= value <= high
        setbacks = max(self.setbacks + (1 if is_slow or drifts else -1), 0)
        return Audit((*self.history, (runs, lower, upper)), setbacks, drifts, self.draws)

    def continued(self) -> "Audit":
        """Give an audit that goes on drawing, as it must while its runs give the answer."""
        return self._replace(setbacks=max(self.setbacks, TUNING.patience) + 1)

    @property
    def share(self) -> float:
        """Give the share of a batch that is drawn at random, which grows with the setbacks."""
        return 1 - TUNING.patience / max(self.setbacks, TUNING.patience)

    def drawing(
        self, task: Task, limit: LimitState, count: int, data: Simulations, rng: Rng
    ) -> tuple["Audit", np.ndarray]:
        """Draw runs from where the surrogate predicts failure, and from where it is in doubt."""
        u, weights, _ = limit.samples
        failing, doubtful = (
            fit_mixture(u, weights * own, rng)
            for own in (limit.estimate.terms[:, 0], limit.misclassification)
        )
        # The first is the most efficient, and the second guards against the surrogate's errors.
        density = Mixture.of((2.0, failing), (1.0, doubtful.defensive()))
        points = task.space.points(limit.x, u := density.independent_draws(count, rng))
        audit = self._replace(draws=(*self.draws, _Draw(density, u, points)))
        return audit, points[are_new(task, points, data)]

    def sampled(self, task: Task, limit: LimitState, data: Simulations) -> Sampled | None:
        """Give the estimate of the random runs that have come in, if they suffice for one."""
        found = [(own, places(own.points, data.points)) for own in self.draws]
        found = [(own, rows) for own, rows in found if np.any(rows >= 0)]
        if not found:
            return None
        density = Mixture.of(*((float(np.sum(rows >= 0)), own.density) for own, rows in found))
        samples = density.weighted(np.vstack([own.u[rows >= 0] for own, rows in found]))
        runs = data[np.concatenate([rows[rows >= 0] for _, rows in found])]
        fails = observed_terms(task.measures[0], runs, limit.integrand)[:, 0]
        if (failures := effective_size(samples.weights * fails)) < TUNING.least_failures:
            return None
        value = float(samples.weights @ fails)
        # The runs cannot show an error in a region that the surrogate has found since their draw.
        (u, weights, _), risk = limit.samples, limit.estimate
        square = (weights * (risk.terms[:, 0] > 0.5)) @ density.weighted(u).weights * len(u)
        foreseen = np.sqrt(max(square / (risk.value**2 + 1e-300) - 1, 0) / len(runs))
        if (scatter := max(samples.standard_error(fails) / value, foreseen)) > 1:
            return None
        return Sampled(min(value, 1.0), scatter, failures, len(runs))
