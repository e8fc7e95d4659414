"""A hazard curve gives the rate at which each intensity is exceeded."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

# The steps reach so far beyond the swept intensities. A steep hazard needs the many decades below.
_BELOW, _ABOVE, _STEPS = 1e-8, 100.0, 8001
_KINDS = "a function, a frozen SciPy distribution, or a pair (intensities, rates)"


class Steps(NamedTuple):
    at: np.ndarray  # These are the logarithms of intensities.
    rates: np.ndarray  # Each of those occurs at this rate.
    last: float  # Beyond this logarithm the hazard is extrapolated.


def hazard_in_steps(given: PyTree, lowest: float, highest: float) -> Steps:
    """Cut a hazard into narrow steps, around the swept range that these two logarithms give."""
    if callable(exceeded := getattr(given, "sf", given)):
        if hasattr(given, "sf") and callable(given) or hasattr(given, "sample"):
            raise TypeError(f"the hazard is {_KINDS}, such as scipy.stats.lognorm(0.5)")
        first, last = lowest + np.log(_BELOW), np.inf
        end = highest + np.log(_ABOVE)
    else:
        exceeded, first, last = _tabulated(given)
        end = max(highest, last) + np.log(_ABOVE)
    edges = np.linspace(first, end, _STEPS)
    rates = np.asarray([exceeded(own) for own in np.exp(edges).tolist()], float)
    if not (np.isfinite(rates).all() and rates.min() >= 0):
        raise ValueError("the hazard must be finite and not negative at every positive intensity")
    # A parabola in logarithms, the usual fit to a hazard curve, turns down towards zero.
    falling = np.maximum.accumulate(rates[::-1])[::-1]
    if np.any((falling > rates)[edges >= lowest]):
        raise ValueError("the hazard is the rate of exceeding an intensity, and so must fall")
    # All that exceeds the last edge counts as if it lay on it.
    return Steps(np.append((edges[1:] + edges[:-1]) / 2, end), -np.diff(falling, append=0), last)


def _tabulated(given: PyTree) -> tuple[Callable[[float], float], float, float]:
    """Give a table as a function, and the logarithms of its first and last intensities."""
    columns = [np.asarray(own, float) for own in given] if np.iterable(given) else []
    if len(columns) != 2 or any(own.shape != (len(columns[0].flat),) for own in columns):
        raise ValueError(f"the hazard is {_KINDS} of equal lengths; not {given!r:.80}")
    intensities, rates = np.array(columns)[:, np.argsort(columns[0])]
    if not (np.all(intensities > 0) and np.all(rates >= 0) and np.sum(rates > 0) >= 2):
        raise ValueError("a hazard's table needs positive intensities, and two positive rates")
    if np.any(np.diff(rates) > 0) or np.any(np.diff(intensities) == 0):
        raise ValueError("the hazard is the rate of exceeding an intensity, and so must fall")
    logs, heights = np.log([intensities[rates > 0], rates[rates > 0]])
    slope = (heights[-1] - heights[-2]) / (logs[-1] - logs[-2])
    never = intensities[rates == 0].min(initial=np.inf)

    def exceeded(intensity: float) -> float:
        log = np.log(intensity)
        height = np.interp(log, logs, heights) + slope * max(log - logs[-1], 0)
        return np.exp(height) * (intensity < never)

    return exceeded, logs[0], logs[-1]
