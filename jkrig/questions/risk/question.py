"""`failure_probability` asks how likely an event is at one design, and returns a `Risk`."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jkrig.common.display import to_its_error
from jkrig.common.facade import inner
from jkrig.measures.probabilities import Event
from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.problem.problem import Problem
from jkrig.problem.task import Objective
from jkrig.problem.variables import Design
from jkrig.questions.risk.active_learning import ActiveLearning
from jkrig.running.api import Options, answered, with_options
from jkrig.running.design_points import DesignPoint
from jkrig.running.over_time import RiskOverTime
from jkrig.running.question import Question
from jkrig.running.reliability import Reliability
from jkrig.running.results import Estimated, Iteration


class Risk(Estimated[float]):
    """The answer of `failure_probability`. Other attributes as in `Result`.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"g": 2 - p["a"]}, uncertain={"a": dist.Normal()})
        >>> fails = jkrig.Probability("g", below=0)
        >>> low, high = jkrig.failure_probability(problem, fails).interval
        >>> low < 0.02275 < high
        True
    """

    @property
    def probability(self) -> float:
        """Give the estimated probability, which is the same as `fun`."""
        return self.fun

    @property
    def interval(self) -> tuple[float, float]:
        """Give a 95 % interval that covers the sampling's error and the surrogate's."""
        assert self._inner.answer.interval
        return self._inner.answer.interval

    @cached_property
    def _reliability(self) -> Reliability:
        return Reliability(self._inner, 0)

    @property
    def beta(self) -> float:
        """Give the reliability index, −Φ⁻¹ of the probability."""
        return self._reliability.beta

    @property
    def beta_interval(self) -> tuple[float, float]:
        """Give the index's 95 % interval."""
        return self._reliability.beta_interval

    @property
    def design_points(self) -> list[DesignPoint]:
        """List each failure mode's design point, as a `Reliability` does."""
        return self._reliability.design_points

    @property
    def derivatives(self) -> dict[str, dict]:
        """Give those in each mean, deviation and threshold, as a `Reliability` does."""
        return self._reliability.derivatives

    @property
    def elasticities(self) -> dict[str, dict]:
        """Give the derivatives as per cent for one per cent."""
        return self._reliability.elasticities

    @property
    def sensitivity(self) -> dict[str, float]:
        """Rank the uncertain inputs by falling relative entropy."""
        return self._reliability.sensitivity

    @property
    def sensitivity_error(self) -> dict[str, float]:
        """Give the standard errors of `sensitivity`."""
        return self._reliability.sensitivity_error

    def over_time(self, times: ArrayLike | None = None) -> RiskOverTime:
        """Find the probability that the event has occurred by each time, with no more runs.

        Args:
            times: Those of the first axis of the event's arrays; by default 0, 1 and so on.

        Returns:
            The probabilities with their band.
        """
        return self._reliability.over_time(times)

    def _summary(self) -> dict[str, object]:
        value, *ends = (to_its_error(p, self.error) for p in (self.probability, *self.interval))
        rows = {"event": str(self._inner.task.objectives[0]), "probability": value}
        return rows | {"interval": ends, "beta": round(self.beta, 3)} | self._tail()


class FailureProbability(Question):
    kind, is_fixed = "failure_probability", True
    result = Risk
    strategies = (ActiveLearning,)
    printed = "probability", "interval", "beta", "beta_interval"
    title = "Failure probability"
    section = '{{ table(tables.design(record), "design") }}'

    @classmethod
    def is_asked(cls, problem: object, objective: object, x: object) -> bool:
        is_single = not (objective is None or isinstance(objective, list | tuple))
        return is_single and (x is not None or not getattr(problem, "design", True))

    @classmethod
    def checked_design(
        cls, problem: Problem, objectives: Sequence[Objective], x: Design | None
    ) -> np.ndarray:
        if not isinstance(objectives[0], Event):
            raise TypeError(f"the event must be a jkrig.Probability, not {objectives[0]!r}")
        if not problem.uncertain and problem.noise != "random":
            raise ValueError("a failure probability needs uncertain inputs")
        space = inner(problem)
        vector = space.vector(x or {}, "x", bounded=False)
        for name, value, low, high in zip(
            space.design, vector, space.lower, space.upper, strict=True
        ):
            if not low <= value <= high:
                note = f"x[{name!r}] = {value:g} is outside its bounds ({low:g}, {high:g})"
                warnings.warn(note, stacklevel=5)
        return vector

    def headline(self, answer: Answer, latest: Iteration) -> Json:
        return {"probability": latest.fun, "interval": latest.interval}


@with_options
def failure_probability(
    problem: Problem,
    event: Event,
    *,
    x: Design | None = None,
    **options: Unpack[Options],
) -> Risk:
    """Estimate the probability of failure of one design, with a 95 % interval.

    Args:
        problem: The simulator with its variables.
        event: A `Probability`, or several joined by `|` and `&`.
        x: The design, if the problem has one.
        options: All others are those of `minimize`.

    Returns:
        The probability with its interval, and all simulations.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"g": 2 - p["a"]}, uncertain={"a": dist.Normal()})
        >>> fails = jkrig.Probability("g", below=0)
        >>> round(jkrig.failure_probability(problem, fails).probability, 3)
        0.023

    Source:
        Echard, Gayton and Lemaire (2011), "AK-MCS: An Active Learning Reliability Method Combining
        Kriging and Monte Carlo Simulation".
    """
    return answered(FailureProbability, problem, [event], (), x, options=options)
