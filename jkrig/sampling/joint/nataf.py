"""This module finds the correlation of normals that gives their inputs a stated correlation.

In Hermite polynomials of its normal score, an input has coefficients a₁, a₂, … By Mehler's formula
the covariance of two is Σ aₖ bₖ rᵏ, so one sum for each marginal serves all pairs. Unlike Gauss's
rule in two variables, that sum also holds for the steps of a discrete input.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import brentq
from scipy.special import ndtr

from jkrig.sampling.marginals.forms import REACH, Marginal

_SCORES = np.linspace(-REACH, REACH, 2**15 + 1)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_TERMS = 200
# If the scores beyond this one carry this share of a variance, it is infinite or as good as that.
_FAR, _FAR_SHARE = 7.0, 0.01


def coefficients(marginal: Marginal, of_ranks: bool) -> np.ndarray:
    """Give those of the input, or of its rank, scaled to a variance of 1."""
    values = np.asarray(marginal.from_normal(_SCORES))  # type: ignore[arg-type]
    if of_ranks:  # Ties get the middle of their ranks.
        values = ndtr(np.asarray(marginal.to_normal(values)))  # type: ignore[arg-type]
    values = values - _WEIGHTS @ values
    parts = _WEIGHTS * values**2
    if not parts[np.abs(_SCORES) > _FAR].sum() < _FAR_SHARE * parts.sum():
        raise ValueError("has no finite variance, and so no Pearson's correlation; give Spearman's")
    weighted = _WEIGHTS * values / np.sqrt(parts.sum())
    found, last, term = [0.0], np.ones_like(_SCORES), _SCORES
    for degree in range(1, _TERMS):
        found.append(weighted @ term)
        last, term = term, (_SCORES * term - np.sqrt(degree) * last) / np.sqrt(degree + 1)
    return np.array(found)


def of_normals(value: float, first: np.ndarray, second: np.ndarray) -> float:
    """Give the normals' correlation, from the `coefficients` of two inputs."""
    series = first * second
    low, high = polynomial.polyval([-1.0, 1.0], series)
    if not low < value < high:
        raise ValueError(f"is {value:g}, but their laws allow only {low:.3g} to {high:.3g}")
    powers = np.arange(len(series))
    return brentq(lambda r: series @ r**powers - value, -1, 1)
