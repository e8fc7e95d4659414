"""An answer is the best that a strategy has found so far."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtr

from jkrig.estimation.bands import Bands
from jkrig.estimation.estimate import Estimate
from jkrig.estimation.model_error import posterior_at, with_model_error
from jkrig.estimation.sample_average import SampleAverage
from jkrig.estimation.scales import LinearScale, Score
from jkrig.numerics.types import Rng
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.subproblem import Densities, Subproblem
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Task
from jkrig.sampling.classifier import Boundary
from jkrig.sampling.densities import normal_points
from jkrig.sampling.statistics import Z_95
from jkrig.surrogate.surrogate import Surrogate, predicted

# A constraint is kept if it holds within this many standard errors, and within a slack in its
# score for the solver's tolerance. In probits that slack is about 3 % of a small probability.
_STANDARD_ERRORS = 2
_SLACK, _PROBIT_SLACK = 1e-3, 0.01
_ERROR_SAMPLES = 2048
# With a greater probability of no result, the 1 % tails of a response are not known.
TOLERATED_CRASHES, _CRASH_SAMPLES = 1e-3, 2**14
INFEASIBLE = "no feasible design was found"


class Checks(NamedTuple):
    """`Checks` count the simulations chosen to contradict the surrogate, and how they came out."""

    simulations: int = 0
    agreed: int = 0
    contradicted: int = 0  # After these the search had to converge again.
    failed: int = 0  # The simulator gave no result.

    def __str__(self) -> str:
        counts = (
            f"{count} {name}" for name, count in zip(self._fields, self, strict=True) if count
        )
        return ", ".join(counts) or "none"


@dataclass(frozen=True)
class Answer:
    """An `Answer` is a design with its values. For a Pareto front, each design is a row."""

    x: np.ndarray
    values: np.ndarray  # The objectives come first, and then the constraints.
    errors: np.ndarray
    surrogate: Surrogate | None = None
    densities: Densities = ()  # These are the importance densities.
    region: Box | None = None
    interval: tuple[float, float] | None = None
    boundary: Boundary | None = None  # A classifier of pass and fail may replace the surrogate.
    conservative: Mapping[str, Callable] = field(default_factory=dict)  # The keys are events.
    # `propagate` gives them for each array.
    bands: Mapping[str, Bands] = field(default_factory=dict)
    posterior: object = None  # `calibrate` gives its draws.
    is_yield: bool = False  # It means the same as in `Task`.
    checks: Checks = Checks()
    fault: str = ""  # This keeps the answer from being a success, even if the search has converged.
    success: bool = False
    message: str = ""


def design_answer(
    criteria: Sequence[Criterion], x: np.ndarray, estimates: Sequence[Estimate]
) -> Answer:
    broken = [
        f"{criterion.constraint} (it is {estimate.value:.4g})"
        for criterion, estimate in zip(criteria, estimates, strict=True)
        if criterion.constraint and _breaks(criterion, estimate)
    ]
    fault = f"{INFEASIBLE}; the nearest breaks {' and '.join(broken)}"
    values, errors = np.array([estimate[:2] for estimate in estimates]).T
    fault *= bool(broken)
    for place in np.flatnonzero(~np.isfinite(values))[:1]:
        fault = f"{criteria[place].quantity} has no value, as it is not defined for all responses"
    densities = tuple(criterion.density for criterion in criteria)
    return Answer(x, values, errors, densities=densities, fault=fault)


def _breaks(criterion: Criterion, estimate: Estimate) -> bool:
    ends = estimate.value + _STANDARD_ERRORS * estimate.error * np.array([-1, 1])
    low, high = sorted(criterion.scale(Estimate(end)) for end in ends)
    slack = _SLACK if isinstance(criterion.scale, LinearScale) else _PROBIT_SLACK
    return low > slack or criterion.is_target and high < -slack


def answer_at(
    subproblem: Subproblem,
    unit: np.ndarray,
    region: Box,
    count: int,
    rng: Rng,
    deviations: Sequence[float] | None = None,
) -> Answer:
    """Answer with estimates on new samples, and the kriging `deviations` of their scores."""
    subproblem = subproblem.adapted_to_failure(unit, rng)
    criteria, estimates = subproblem.criteria, subproblem.estimates(unit, count, rng)
    if deviations is not None:
        estimates = list(map(with_model_error, estimates, deviations, [c.scale for c in criteria]))
    answer = design_answer(criteria, subproblem.task.space.from_unit(unit), estimates)
    fault = answer.fault or crash_fault(subproblem, answer.x)
    return replace(answer, surrogate=subproblem.surrogate, region=region, fault=fault)


def crash_share(surrogate: Surrogate, space: InputSpace, x: np.ndarray) -> float:
    """Give the probability that the simulator has no result at this design."""
    if surrogate.crashes is None:
        return 0.0
    u = normal_points(_CRASH_SAMPLES, len(space.uncertain), np.random.default_rng(0))
    return float(np.mean(ndtr(predicted(surrogate, space.model_inputs(space.points(x, u))).crash)))


def crash_fault(subproblem: Subproblem, x: np.ndarray) -> str:
    """Say so if a target is met only by predictions for runs that would give no result."""
    targets = [own for own in subproblem.criteria if own.is_target and not own.is_probability]
    share = crash_share(subproblem.surrogate, subproblem.task.space, x) if targets else 0.0
    note = f"the simulator gives no result with a probability of {share:.2g} at the target"
    return note * (share > TOLERATED_CRASHES)


def with_model_errors(answer: Answer, subproblem: Subproblem, with_error: bool, rng: Rng) -> Answer:
    """Add the kriging error to the errors of an answer, for methods that track no posterior.

    `with_error` says whether the answer's values were averaged over the kriging error.
    """
    unit, errors = subproblem.task.space.to_unit(answer.x), answer.errors.copy()
    for index, criterion in enumerate(subproblem.adapted_to_failure(unit, rng).criteria):
        if criterion.integrand:
            estimator = cast(SampleAverage, criterion.estimator(_ERROR_SAMPLES, rng))
            score = Score(criterion.space, estimator, LinearScale())
            deviation = posterior_at(score, unit, rng).deviations[0]
            # The truth may be anywhere in the gap, at one end of which a plug-in value lies.
            gap = estimator.plug_in_gap(answer.x) / (2 if with_error else 1)
            errors[index] = np.linalg.norm([errors[index], deviation, gap])
    return replace(answer, errors=errors)


def risk_answer(task: Task, probability: float, interval: tuple[float, float]) -> Answer:
    """Answer with a probability, whose error is that of a normal with as wide a 95 % interval."""
    error = (interval[1] - interval[0]) / (2 * Z_95)
    return Answer(task.start, np.array([probability]), np.array([error]), interval=interval)
