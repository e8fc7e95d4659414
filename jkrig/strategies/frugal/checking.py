"""A last check on the simulator, with the surrogate as control variate."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jkrig.estimation.observed import corrected
from jkrig.optimize.answer import Answer, design_answer, subproblem_of
from jkrig.optimize.stopping import converged
from jkrig.problem.measures import Measure
from jkrig.problem.simulations import Request, Simulations
from jkrig.problem.task import Task
from jkrig.sampling.densities import Mixture
from jkrig.sampling.statistics import Z_95

# So many on the surrogate that their error is small beside that of the check.
_SAMPLES = 2**15


class Check(NamedTuple):
    """Simulations at an answer's design, drawn from `density`."""

    answer: Answer
    density: Mixture
    request: Request

    @staticmethod
    def of(
        task: Task, answer: Answer, data: Simulations, count: int, rng: np.random.Generator
    ) -> "Check | None":
        if (count := data.affordable(count)) < 2:
            return None
        criteria = subproblem_of(task, answer, data).simulated
        density = Mixture.of(*((1.0, criterion.proposal) for criterion in criteria))
        points = task.space.points(answer.x, density.independent_draws(count, rng))
        return Check(answer, density, Request(len(data), points))

    def applied(self, task: Task, data: Simulations, rng: np.random.Generator) -> Answer | None:
        """The answer with unbiased values; None if the simulations are not those of the check."""
        if not (results := data.results_of(self.request)):
            return None
        answer, samples = self.answer, self.density.weighted(task.space.normals(results.points))
        criteria = subproblem_of(task, answer, data[: self.request.first]).criteria
        estimates = []
        for criterion in criteria:
            estimate = criterion.estimator(_SAMPLES, rng)(answer.x)
            if criterion.integrand and isinstance(measure := criterion.quantity, Measure):
                estimate = corrected(
                    measure, criterion.integrand, answer.x, estimate, samples, results
                )
            estimates.append(estimate)
        value, error = estimates[0][:2]
        final = replace(
            design_answer(criteria, answer.x, estimates),
            surrogate=answer.surrogate,
            region=answer.region,
            interval=(value - Z_95 * error, value + Z_95 * error),
        )
        message = f"{answer.message}; checked on the simulator in {len(results)} calls"
        return converged(final, message) if answer.success else replace(final, message=message)
