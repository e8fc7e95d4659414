"""A last check on the simulator, with the surrogate as control variate."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from jkrig.problem.estimator import Estimator
from jkrig.problem.measures import Measure
from jkrig.problem.observations import Observations
from jkrig.problem.training import observed_terms
from jkrig.sampling.densities import Mixture, Samples, log_normal
from jkrig.strategies.base import Report, Step, affordable
from jkrig.strategies.parts.goals import Goals
from jkrig.strategies.parts.reporting import verdict


def checked(
    goals: Goals, report: Report, data: Observations, count: int, rng: np.random.Generator
) -> Generator[Step, Observations, Report]:
    """The report with unbiased values: the surrogate's, plus the mean of its error."""
    problem = goals.task.problem
    before = len(data)
    count = affordable(count, data)
    if count < 2:
        return report
    density = Mixture.of(*((1.0, goal.proposal()) for goal in goals.simulated))
    # Independent samples, so that the usual standard error holds.
    component = rng.choice(len(density.shares), count, p=density.shares)
    noise = rng.standard_normal((count, len(problem.uncertain), 1))
    u = density.means[component] + (density.roots[component] @ noise)[..., 0]
    data = (yield Step(problem._points(report.x, u), report))[before:]
    u = problem._normals(data.points)
    samples = Samples(u, np.exp(log_normal(u) - density.log_density(u)) / len(u))
    values, errors = report.values.copy(), report.errors.copy()
    for index, goal in enumerate(goals.entries):
        if not goal.integrand or not isinstance(measure := goal.quantity, Measure):
            continue
        measure = goal.integrand.surrogate.suited(measure)
        whole = goal.estimate(problem._to_unit(report.x), 2**15, rng)
        modelled = Estimator(goal.integrand, samples)(report.x).terms
        observed = observed_terms(measure, data, float(goal.integrand.penalty))
        gaps = (observed - modelled) * samples.weights[:, None]
        values[index] = measure._value(whole.averages + gaps.sum(axis=0))
        spread = np.std(gaps @ measure._slopes(whole.averages), ddof=1) * np.sqrt(len(u))
        errors[index] = np.hypot(spread, whole.error)
        values[index] = np.clip(values[index], 0, 1) if goal.is_chance else values[index]
    interval = float(values[0] - 1.96 * errors[0]), float(values[0] + 1.96 * errors[0])
    final = replace(report, values=values, errors=errors, interval=interval, success=False)
    message = f"{report.message}; checked on the simulator in {len(u)} calls"
    return (
        verdict(goals.entries, final, message)
        if report.success
        else replace(final, message=message)
    )
