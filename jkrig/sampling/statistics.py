"""This module computes small statistics of samples."""

import numpy as np

from jkrig.numerics.types import Floats

# This is the half-width of a normal's 95 % interval, in standard deviations.
Z_95 = 1.96


def robust_deviation(values: Floats) -> np.ndarray:
    """Estimate a normal's standard deviation along the first axis, robustly, from quantiles."""
    return np.subtract(*np.quantile(values, [0.84, 0.16], axis=0)) / 2


def typical_spread(values: np.ndarray) -> float:
    """Give a positive scale for a quantity, even if its values are constant or not finite."""
    values = values[np.isfinite(values)]
    return (
        float(robust_deviation(values) or values.std() or abs(values[0]) or 1)
        if len(values)
        else 1.0
    )


def rule_of_three(trials: float) -> float:
    """Give the 95 % upper bound on the probability of an event that none of the trials showed."""
    return min(3 / trials, 1.0)
