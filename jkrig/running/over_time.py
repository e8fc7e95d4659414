"""A `RiskOverTime` is the probability that an event has occurred by each time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jkrig.common.display import Displayed, to_its_error
from jkrig.estimation.first_passage import shares_by_time, steps_of
from jkrig.kriging.columns import numeric
from jkrig.measures.constraints import measure_of
from jkrig.measures.probabilities import Event
from jkrig.numerics.precision import with_float64
from jkrig.problem.task import Task
from jkrig.running.findings import Findings
from jkrig.sampling.densities import Mixture
from jkrig.sampling.statistics import Z_95

_SAMPLES = 2**17


@dataclass(frozen=True, repr=False, eq=False)
class RiskOverTime(Displayed):
    """The probability that an event has occurred by each time, from `over_time`.

    Args:
        event: The event, as text.
        times: One for each entry of the responses.
        probability: It rises to the study's own estimate, at the last time.
        interval: The lower and the upper ends of its 95 % band.

    Example:
        >>> years, law = np.arange(1, 51), {"rate": dist.Normal(1.0, 0.25)}
        >>> problem = jkrig.Problem(lambda p: {"depth": p["rate"] * years}, uncertain=law)
        >>> risk = jkrig.failure_probability(problem, jkrig.Probability("depth", above=70))
        >>> risk.over_time(years).beta[[39, 49]].round(1)
        array([3. , 1.6])

    Source:
        Hu and Mahadevan (2016), "A Single-Loop Kriging Surrogate Modeling for Time-Dependent
        Reliability Analysis".
    """

    event: str
    times: np.ndarray
    probability: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]

    @property
    def error(self) -> np.ndarray:
        """Give the standard errors of `probability`."""
        low, high = self.interval
        return np.maximum(high - self.probability, self.probability - low) / Z_95

    @property
    def beta(self) -> np.ndarray:
        """Give the reliability index for the period up to each time."""
        return -ndtri(self.probability)

    def _summary(self) -> dict[str, object]:
        rows: dict[str, object] = {"event": self.event}
        for step in np.unique(np.linspace(0, len(self.times) - 1, 6).round().astype(int)):
            each = self.probability, *self.interval
            shown = (to_its_error(own[step], self.error[step], 2) for own in each)
            rows[f"by {self.times[step]:.6g}"] = "{}, from {} to {}".format(*shown)
        return rows


def event_over_time(task: Task, index: int) -> Event | None:
    """Give a quantity as the user stated it, if it is an event of curves with one length."""
    given = [*task.given[0], *task.given[1]][index]
    event = measure_of(given)
    return event if isinstance(event, Event) and steps_of(event, dict(task.shapes)) else None


@with_float64
def risk_over_time(
    findings: Findings, index: int, x: np.ndarray, whole: np.ndarray, times: ArrayLike | None
) -> RiskOverTime:
    """Spread the `whole` probability, which comes with the ends of its interval, over time."""
    task, surrogate = findings.task, findings.answer.surrogate
    if (event := event_over_time(task, index)) is None:
        raise ValueError(
            f"{task.quantities[index]} is no event over time. That needs thresholds on arrays by "
            "name, whose first axes are the same times, as in jkrig.Probability('u', above=1.2)"
        )
    steps = steps_of(event, dict(task.shapes))
    grid = np.arange(steps) if times is None else np.asarray(numeric("times", times))
    if grid.shape != (steps,) or not np.all(np.diff(grid) > 0):
        raise ValueError(
            f"times must be {steps} rising numbers, one for each entry of the response"
        )
    if surrogate is None:
        raise ValueError("this strategy built no surrogate")
    rng, dimension = np.random.default_rng(task.seed), len(task.space.uncertain)
    rarer = findings.rarer(index, x, whole[0])
    density = Mixture.normal(dimension) if rarer.is_complement else rarer.criterion.proposal
    samples = density.draw(_SAMPLES, rng)
    shares = shares_by_time(task, event, surrogate, findings.data, x, samples, rng)
    value = whole[0] * shares[0]
    # The errors of the whole and of the share are independent.
    below, above = np.hypot(
        (whole[1:] - whole[0])[:, None] * shares[[0, 2]], whole[0] * (shares[1:] - shares[0])
    )
    # The risk never falls, so a bound at one time holds at the others on its side.
    low = np.maximum.accumulate(np.maximum(value - below, 0))
    high = np.minimum.accumulate((value + above)[::-1])[::-1]
    return RiskOverTime(str(event), grid, value, (low, high))
