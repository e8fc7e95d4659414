"""A fragility curve has a lognormal fit, and a total risk under a hazard curve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree
from scipy.special import log_ndtr, ndtr, ndtri

from jkrig.sampling.statistics import Z_95

_INDEX = 8.0  # A probability this many deviations from one half is 0 or 1, to rounding.
_BEYOND, _STEPS = 100.0, 4001  # The integral runs to this factor beyond the swept intensities.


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

    def total(self, hazard: PyTree) -> TotalRisk:
        from scipy.interpolate import PchipInterpolator

        if (slope := self.line()[0]) <= 0:
            raise ValueError("a total risk needs the event that the intensity makes likelier")
        logs, (exceeded, ends) = np.log(self.intensities), _hazard(hazard)
        reach = np.log(_BEYOND) * np.array([-1, 1]) + logs[[0, -1]]
        first, last = reach if ends is None else ends
        edges = np.linspace(first, last, _STEPS)
        rates = np.asarray([exceeded(own) for own in np.exp(edges).tolist()], float)
        if not (np.isfinite(rates).all() and rates[-1] >= 0 and np.all(np.diff(rates) <= 0)):
            raise ValueError("the hazard is the rate of exceeding an intensity, and so must fall")
        # All that exceeds the last edge counts as if it lay on it.
        at, rates = np.append((edges[1:] + edges[:-1]) / 2, edges[-1]), -np.diff(rates, append=0)
        inside = at.clip(logs[0], logs[-1])
        below, above = at < inside, at > inside

        def curves(values: np.ndarray) -> np.ndarray:
            """Interpolate in two ways, whose difference shows what the spacing leaves open."""
            probits = ndtri(values.clip(0, 1)).clip(-_INDEX, _INDEX)
            both = PchipInterpolator(logs, probits)(inside), np.interp(inside, logs, probits)
            return ndtr(np.array(both) + slope * (at - inside))

        middle = curves(self.values)[0]
        low = curves(self.values - Z_95 * self.errors).min(axis=0)
        high = curves(self.values + Z_95 * self.errors).max(axis=0)
        # Beyond the sweep, the extrapolated change may be wrong by all of itself.
        low = np.select([below, above], [0, self.values[-1] - Z_95 * self.errors[-1]], low)
        high = np.select([below, above], [2 * high, 1], high)
        value, interval = float(rates @ middle), (max(float(rates @ low), 0), float(rates @ high))
        return TotalRisk(value, interval, float(rates @ (middle * (below | above)) / (value or 1)))


def _hazard(given: PyTree) -> tuple[Callable, np.ndarray | None]:
    """Give the rate of exceeding an intensity, and the logarithms of a table's first and last."""
    if callable(exceeded := getattr(given, "sf", given)):
        return exceeded, None
    table = np.array(given, float) if np.iterable(given) else np.empty(0)
    if table.ndim != 2 or len(table) != 2 or table.shape[1] < 2 or not np.all(table > 0):
        raise ValueError(
            "the hazard is a function, a SciPy distribution, or a pair (intensities, rates) of "
            f"positive numbers; not {given!r:.80}"
        )
    logs = np.log(table[:, np.argsort(table[0])])
    return lambda own: np.exp(np.interp(np.log(own), *logs)), logs[0, [0, -1]]
