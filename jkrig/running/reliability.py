"""A `Reliability` says of one probability what the design codes speak of."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jkrig.common.display import Displayed, to_its_error
from jkrig.measures.probabilities import Event
from jkrig.numerics.precision import with_float64
from jkrig.running.derivatives import named_slopes
from jkrig.running.design_points import DesignPoint, Value, named_points
from jkrig.running.findings import Findings, Rarer
from jkrig.running.over_time import RiskOverTime, risk_over_time
from jkrig.sampling.statistics import Z_95


@dataclass(frozen=True, repr=False, eq=False)
class Reliability(Displayed):
    """What the design codes ask of a probability.

    It all comes from the surrogate, with no more runs.

    Example:
        >>> laws = {"r": dist.Normal(10.0, 0.8), "s": dist.Normal(7.0, 0.6)}
        >>> problem = jkrig.Problem(lambda p: {"g": p["r"] - p["s"]}, uncertain=laws)
        >>> own = jkrig.failure_probability(problem, jkrig.Probability("g", below=0))
        >>> round(own.beta, 1), round(own.design_points[0].alpha["r"], 2)
        (3.0, 0.8)

    Source:
        EN 1990 (2002), "Basis of Structural Design", Annex C.
    """

    _findings: Findings
    _index: int
    _row: tuple[int, ...] = field(default=())  # It picks a design of a front.

    @property
    def probability(self) -> float:
        """Give the probability, as the study has estimated it."""
        return float(self._findings.answer.values[self._row][self._index])

    @property
    def interval(self) -> tuple[float, float]:
        """Give its 95 % interval."""
        answer, value = self._findings.answer, self.probability
        if answer.interval and not self._index:
            return answer.interval
        # The error counts on the index's scale, where the interval cannot pass 0 or 1.
        density = np.exp(-(self.beta**2) / 2) / np.sqrt(2 * np.pi) + 1e-300
        reach = Z_95 * answer.errors[self._row][self._index] / density
        ends = ndtr(-self.beta + np.array([-reach, reach])) if 0 < value < 1 else (value, value)
        return float(ends[0]), float(ends[1])

    @property
    def beta(self) -> float:
        """Give the reliability index, −Φ⁻¹ of the probability."""
        return float(-ndtri(self.probability))

    @property
    def beta_interval(self) -> tuple[float, float]:
        """Give the index's 95 % interval."""
        low, high = self.interval
        return float(-ndtri(high)), float(-ndtri(low))

    @property
    def _x(self) -> np.ndarray:
        return self._findings.answer.x[self._row]

    @cached_property
    def _rarer(self) -> Rarer:
        return self._findings.rarer(self._index, self._x, self.probability)

    @cached_property
    @with_float64
    def design_points(self) -> list[DesignPoint]:
        """List each failure mode's design point, with the likeliest mode first.

        There are none for a `Fragility` or with random noise, where no inputs alone mean failure.
        """
        task = self._findings.task
        is_sharp = (
            isinstance(task.quantities[self._index], Event) and task.problem.noise != "random"
        )
        return named_points(self._rarer) if is_sharp and task.space.uncertain else []

    @cached_property
    @with_float64
    def _slopes(self) -> dict[str, dict[str, tuple[PyTree, PyTree]]]:
        return named_slopes(self._rarer)

    @property
    def derivatives(self) -> dict[str, dict[str, Value]]:
        """Give the probability's derivatives in each input's "mean" and "deviation", by its name.

        Each "threshold" stands under its event, as "stress > 250". One moment is held while the
        other moves, and the law stays in its family. Discrete laws have none, nor those with no
        variance.
        """
        risk = self.probability - (self.probability > 0.5)
        return self._scaled(lambda number, slope: risk * slope)

    @property
    def elasticities(self) -> dict[str, dict[str, Value]]:
        """Give the per cent by which the probability rises, as each of those rises by one."""
        share = (self.probability - (self.probability > 0.5)) / (self.probability or 1)
        return self._scaled(
            lambda number, slope: share * slope * np.where(np.isfinite(number), number, 0)
        )

    def _scaled(self, scale: PyTree) -> dict[str, dict[str, Value]]:
        found = {
            name: {key: scale(*pair) for key, pair in own.items()}
            for name, own in self._slopes.items()
        }
        return {
            name: {k: v if np.ndim(v) else float(v) for k, v in own.items()}
            for name, own in found.items()
        }

    def over_time(self, times: ArrayLike | None = None) -> RiskOverTime:
        """Find the probability that the event has occurred by each time, with no more runs.

        Args:
            times: Those of the first axis of the event's arrays; by default 0, 1 and so on.

        Returns:
            The probabilities with their band.
        """
        whole = np.array([self.probability, *self.interval])
        return risk_over_time(self._findings, self._index, self._x, whole, times)

    @cached_property
    def _ranking(self) -> dict[str, tuple[float, float]]:
        return self._findings.sensitivity(self._index, self._x)

    @property
    def sensitivity(self) -> dict[str, float]:
        """Rank the uncertain inputs by falling relative entropy, as drivers of failure."""
        return {name: value for name, (value, _) in self._ranking.items()}

    @property
    def sensitivity_error(self) -> dict[str, float]:
        """Give the standard errors of `sensitivity`."""
        return {name: error for name, (_, error) in self._ranking.items()}

    def _summary(self) -> dict[str, object]:
        error = float(np.ptp(self.interval)) / (2 * Z_95)
        return {
            "event": str(self._findings.task.quantities[self._index]),
            "probability": to_its_error(self.probability, error, 3),
            "beta": "{:.3f}, from {:.3f} to {:.3f}".format(self.beta, *self.beta_interval),
        }
