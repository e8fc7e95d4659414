"""A last check on the simulator corrects the estimates, with the surrogate as control variate."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.observed import corrected, observed_terms
from jkrig.learning.stopping import converged, stopped
from jkrig.measures.measure import Measure
from jkrig.measures.sums import Summed
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import admitted
from jkrig.optimize.answer import Answer, design_answer
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Request, Simulations
from jkrig.problem.task import Task
from jkrig.sampling.densities import Mixture, Samples
from jkrig.sampling.statistics import Z_95
from jkrig.surrogate.surrogate import Surrogate

# The surrogate gets so many samples that their error is small beside that of the check.
_SAMPLES = 2**15


class Correction(NamedTuple):
    """A `Correction` holds the simulations at an answer's design, drawn from `density`."""

    answer: Answer
    density: Mixture
    u: np.ndarray  # The normals are kept, since a discrete input's value does not determine them.
    request: Request
    goal: tuple  # The search ended under these settings.
    is_fallback: bool = False  # The user did not ask for it.

    @staticmethod
    def of(
        task: Task, answer: Answer, data: Simulations, count: int, goal: tuple, rng: Rng
    ) -> "Correction | None":
        if (count := data.affordable(count)) < 2:
            return None
        criteria = _subproblem(task, answer, data).simulated
        density = Mixture.of(*((1.0, criterion.proposal) for criterion in criteria))
        points = task.space.points(answer.x, u := density.independent_draws(count, rng))
        return Correction(answer, density, u, Request(len(data), admitted(task, points, rng)), goal)

    def applied(self, task: Task, data: Simulations, rng: Rng) -> Answer | None:
        """Give the answer with unbiased values, or None if the runs are not those of the check."""
        has_more = len(data) > self.request.first + len(self.request.points)
        if has_more or not (results := data.results_of(self.request)):
            return None
        answer, samples = self.answer, self.density.weighted(self.u[: len(results)])
        criteria = _subproblem(task, answer, data[: self.request.first]).criteria
        estimates = [_corrected(own, answer.x, samples, results, rng) for own in criteria]
        if self.is_fallback:
            estimates = list(map(_cautious, estimates, answer.values, answer.errors))
        own, (value, error, *_) = design_answer(criteria, answer.x, estimates), estimates[0]
        interval = value - Z_95 * error, value + Z_95 * error
        final = replace(answer, values=own.values, errors=own.errors, interval=interval)
        final = replace(final, fault=own.fault, message="")
        message = f"{answer.message}; checked on the simulator in {len(results)} calls"
        message += ", drawn at random, which the values and errors allow for" * self.is_fallback
        return converged(final, message) if answer.success else stopped(final, message)


def _cautious(sampled: Estimate, value: float, error: float) -> Estimate:
    """Keep the surrogate's `value` unless the runs know better, and give the wider of the errors.

    So few runs are noisy, and may also have missed the rare errors of a poor surrogate.
    """
    if sampled.error > error and abs(sampled.value - value) < Z_95 * sampled.error:
        return sampled._replace(value=value)
    return sampled._replace(error=max(sampled.error, error))


def _corrected(
    criterion: Criterion, x: np.ndarray, samples: Samples, runs: Simulations, rng: Rng
) -> Estimate:
    estimate = criterion.estimator(_SAMPLES, rng)(x)
    if not (integrand := criterion.integrand):
        return estimate
    parts = criterion.parts
    each = [observed_terms(cast(Measure, own.quantity), runs, own.integrand) for own in parts]
    is_sum = parts[0] is not criterion
    observed = cast(Summed, integrand.performance).joined(each) if is_sum else each[0]
    return corrected(integrand, x, estimate, samples, np.asarray(observed), rng)


def _subproblem(task: Task, answer: Answer, data: Simulations) -> Subproblem:
    return Subproblem.of(task, cast(Surrogate, answer.surrogate), data, answer.densities)
