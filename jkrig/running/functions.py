"""From a study's last report to one of its measures as a pure function."""

from typing import cast

import jax
import numpy as np

from jkrig.kriging.precision import on_host
from jkrig.problem.importance import tail_spread
from jkrig.problem.layer import DesignFunction
from jkrig.problem.measures import Chance, Measure
from jkrig.problem.observations import Observations
from jkrig.problem.surrogate import Integrand
from jkrig.problem.task import Task
from jkrig.sampling.densities import Mixture
from jkrig.strategies.base import Report
from jkrig.strategies.parts.goals import spread_and_penalty

# In units of a response's spread over θ. A step has no derivative, so it is smoothed this much.
_BLUR = 0.05


@on_host
def design_function(
    task: Task, report: Report, data: Observations, index: int, count: int, seed: int
) -> DesignFunction:
    if report.surrogate is None:
        raise ValueError("this strategy built no surrogate")
    problem, rng = task.problem, np.random.default_rng(seed)
    measure = cast(Measure, task.quantities[index])
    constraint = (
        task.constraints[index - len(task.objectives)] if index >= len(task.objectives) else None
    )
    _, penalty = spread_and_penalty(measure, constraint, data)
    integrand = Integrand.of(report.surrogate, measure, penalty=penalty)

    density = report.densities[index] if report.densities and isinstance(measure, Chance) else None
    proposal = density.defensive() if density else Mixture.normal(len(problem.uncertain))
    samples = proposal.draw(count, rng)
    if isinstance(measure, Chance):
        middle = np.median(np.atleast_2d(report.x), axis=0)
        level = constraint.limit if constraint else float(np.median(report.values[..., index]))
        integrand = integrand._replace(
            blur=_BLUR * tail_spread(integrand, middle, density, level, rng)
        )
    names = tuple(problem.design), tuple(problem.uncertain), measure._channels()
    return jax.device_put(DesignFunction(integrand, samples.u, samples.weights, *names))
