"""A fragility curve has a lognormal fit, and a total risk under a hazard curve."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree
from scipy.special import log_ndtr, ndtr, ndtri

from jkrig.questions.sweep.hazard import hazard_in_steps
from jkrig.sampling.statistics import Z_95

_INDEX = 8.0  # A probability this many deviations from one half is 0 or 1, to rounding.


class LognormalFit(NamedTuple):
    """The curve is about Φ(ln(x / median) / dispersion), or one minus that if it falls."""

    median: float
    dispersion: float
    misfit: float  # The greatest difference between the fit and the curve


class TotalRisk(NamedTuple):
    """The event's rate under a hazard, in the hazard's unit, such as per year."""

    value: float
    interval: tuple[float, float]  # It covers the band, and the intensities that were not swept.
    outside: float  # The share of `value` that comes from those intensities


class Fragile(NamedTuple):
    """A `Fragile` is a probability at rising positive intensities."""

    intensities: np.ndarray
    values: np.ndarray
    errors: np.ndarray

    def line(self) -> tuple[float, float]:
        """Give the slope and the offset of the probit in the intensity's logarithm.

        They are the likeliest for the values as shares of equally many trials (Baker 2015).
        """
        from scipy.optimize import minimize

        logs, p = np.log(self.intensities), self.values
        known = np.minimum(p, 1 - p) > Z_95 * self.errors
        if known.sum() < 2:
            raise ValueError(
                "fewer than two of the probabilities are known to lie between 0 and 1; sweep more "
                "finely where the curve rises"
            )
        centre, mass = logs[known].mean(), np.minimum(p, 1 - p).sum()

        def cost(line: np.ndarray) -> float:
            probits = np.polyval(line, logs - centre)
            return -(p @ log_ndtr(probits) + (1 - p) @ log_ndtr(-probits)) / mass

        slope, middle = minimize(cost, np.polyfit(logs[known] - centre, ndtri(p[known]), 1)).x
        return float(slope), float(middle - slope * centre)

    def lognormal(self) -> LognormalFit:
        slope, offset = self.line()
        misfit = np.abs(ndtr(slope * np.log(self.intensities) + offset) - self.values).max()
        return LognormalFit(float(np.exp(-offset / slope)), 1 / abs(slope), float(misfit))

    def total(self, given: PyTree) -> TotalRisk:
        from scipy.interpolate import PchipInterpolator

        if (slope := self.line()[0]) <= 0:
            raise ValueError("a total risk needs the event that the intensity makes likelier")
        logs = np.log(self.intensities)
        at, rates, last = hazard_in_steps(given, logs[0], logs[-1])

        def curves(values: np.ndarray, at: np.ndarray) -> np.ndarray:
            """Interpolate in two ways, whose difference shows what the spacing leaves open."""
            probits, inside = (
                ndtri(values.clip(0, 1)).clip(-_INDEX, _INDEX),
                at.clip(*logs[[0, -1]]),
            )
            both = PchipInterpolator(logs, probits)(inside), np.interp(inside, logs, probits)
            return ndtr(np.array(both) + slope * (at - inside))

        below, above = at < logs[0], at > (top := min(logs[-1], last))
        middle, band = curves(self.values, at)[0], Z_95 * self.errors
        # Above the sweep or the hazard's table, the curve may stay level or leap to 1.
        low = curves(self.values - band, np.minimum(at, top)).min(axis=0) * ~below
        high = curves(self.values + band, at).max(axis=0)
        power = (self.values + band)[0] * np.exp(self._exponent() * np.minimum(at - logs[0], 0))
        high = np.select([above, below], [1, np.maximum(high, power)], high)
        value, interval = float(rates @ middle), (float(rates @ low), float(rates @ high))
        return TotalRisk(value, interval, float(rates @ (middle * (below | above)) / (value or 1)))

    def _exponent(self) -> float:
        """Give the power of the intensity with which the curve rises where it is first known.

        A Weibull or log-logistic curve falls about so towards zero, and a lognormal one faster.
        """
        band = Z_95 * self.errors
        first, *_ = known = np.flatnonzero(self.values > band)
        # The two values must differ by more than their errors, or their ratio is noise.
        higher = known[self.values[known] - band[known] > self.values[first] + band[first]]
        if not len(higher):
            return 0.0
        rise, run = (np.log(own[higher[0]] / own[first]) for own in (self.values, self.intensities))
        return float(rise / run)
