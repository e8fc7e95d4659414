"""`propagate` estimates the mean, the deviation and two quantiles of each response."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import ndtri, stdtrit

from jkrig.estimation.importance import variance_shares
from jkrig.estimation.integrand import Integrand
from jkrig.measures.expectations import Deviation, Expected
from jkrig.measures.measure import NEGLIGIBLE, Measure
from jkrig.measures.quantiles import Quantile
from jkrig.numerics.types import Rng
from jkrig.optimize.criteria import Criterion
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.sampling.statistics import Z_95
from jkrig.surrogate.bounds import Bounds

STATISTICS: dict[str, Callable[[str], Measure]] = {
    "mean": Expected,
    "std": Deviation,
    "1 %": lambda name: Quantile(name, 0.01),
    "99 %": lambda name: Quantile(name, 0.99),
}
_SCRAMBLINGS, _SAMPLES, _MOST_ROUNDS = 6, 2**15, 10
_AGREEMENT = 3  # Two estimates agree if they are within this many standard errors.


def for_responses(task: Task, names: Sequence[str]) -> Task:
    """Give the task whose objectives are the `STATISTICS` of each response in turn."""
    return replace(task, objectives=tuple(of(name) for name in names for of in STATISTICS.values()))


def bounds_of(data: Simulations, names: Sequence[str]) -> Bounds:
    return Bounds.of(np.column_stack([data.succeeded.responses[name] for name in names]))


def within_bounds(values: np.ndarray, errors: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Keep the responses' `STATISTICS` within their bounds, of which a deviation is free."""
    values, errors = (own.reshape(-1, len(STATISTICS)).T for own in (values, errors))
    is_free = np.array([[name == "std"] for name in STATISTICS])
    return np.where(is_free, values, bounds.kept(values, errors)).T.ravel()


def accurate(
    criterion: Criterion, x: np.ndarray, rng: Rng, allowed: float = np.inf
) -> tuple[float, float]:
    """Give the value and its sampling error, which only independent sets of Sobol' points show.

    More sets are drawn while that error is greater than is `allowed`.
    """
    values = list[float]()
    for _ in range(_MOST_ROUNDS):
        values += [criterion.estimator(_SAMPLES, rng)(x).value for _ in range(_SCRAMBLINGS)]
        # So few sets leave their own scatter unsure, which Student's factor allows for.
        factor = stdtrit(len(values) - 1, 0.975) / Z_95
        if (error := float(factor * np.std(values, ddof=1) / np.sqrt(len(values)))) <= allowed:
            break
    return float(np.mean(values)), error


def all_accurate(
    criteria: Sequence[Criterion], x: np.ndarray, allowed: np.ndarray, rng: Rng
) -> np.ndarray:
    """Give `accurate` for each response's `STATISTICS` in turn, with the shape (2, criteria)."""
    found = []
    for first in range(0, len(criteria), len(STATISTICS)):
        mean, deviation, *tails = criteria[first : first + len(STATISTICS)]
        for moment in (mean, deviation):
            plain, weighted = (
                accurate(replace(moment, density=own), x, rng) for own in (None, deviation.density)
            )
            # Plain samples are the more exact, unless they miss a heavy tail.
            agree = abs(plain[0] - weighted[0]) < _AGREEMENT * weighted[1]
            found.append(plain if agree and plain[1] < weighted[1] else weighted)
        found += [accurate(own, x, rng, allowed[i]) for i, own in enumerate(tails, first + 2)]
    return np.transpose(found)


def far_share(deviation: Criterion, x: np.ndarray, rng: Rng) -> float:
    """Give the share of a variance that comes from inputs too rare for their law to be known."""
    samples = deviation.proposal.draw(_SAMPLES // 8, rng)
    far = np.abs(deviation.space.scores(samples.u)).max(axis=1, initial=0) > -ndtri(NEGLIGIBLE)
    return float(far @ variance_shares(cast(Integrand, deviation.integrand), x, samples))
