"""Numbers that a solver returns in place of a result, such as −9999.

Taken at its word, such a code can pass a design that always fails. A true plateau repeats one value
too, so a code is known by its look, or by lying where the other runs lead to the opposite extreme.
"""

import re
from collections.abc import Iterator

import numpy as np

from jkrig.problem.expectations import Statistic
from jkrig.problem.probabilities import Fragility, components_of, limit_state
from jkrig.problem.task import Task

_USUAL = re.compile(r"-99|-?999+(\.9+)?|-?9\.99+e\+\d+|-?1e\+2\d")
_INTEGER_LIMITS = 2**15 - 1, 2**15, 2**31 - 1, 2**31
_HUGE = 1e30  # From here on, programs use all sorts of numbers for infinity.
_APART = 10  # A code stands apart if it is this many times the size of all other values.
_DISTINCT = 0.9  # With this share of distinct values, a response does not repeat itself by chance.
_EXPLAINED = 0.8  # A trend tells where a response leads if it explains this share of its ranks.


def error_codes(task: Task, name: str, X: np.ndarray, y: np.ndarray) -> list[float]:
    """The codes among a response's values `y`, which the runs at the inputs `X` gave."""
    if task.problem.error_codes is not None:
        return list(task.problem.error_codes)
    values, counts = np.unique(y, return_counts=True)
    suspect = (np.abs(values) >= _HUGE) & (counts > 1) | np.isin(np.abs(values), _INTEGER_LIMITS)
    suspect |= np.array([bool(_USUAL.fullmatch(f"{value:.15g}")) for value in values], bool)
    others = y[~np.isin(y, values[suspect])]
    varied = len(np.unique(others)) > _DISTINCT * len(others)
    codes = [
        float(value)
        for value, count in zip(values[suspect], counts[suspect], strict=True)
        if _stands_apart(value, others) or (varied and count > 1 and abs(value) < _HUGE)
    ]
    true = ~np.isin(y, codes)
    for side in set(_worse_sides(task, name)) if true.any() else ():
        if _is_against_the_trend(X[true], side * y[true]):
            codes.append(float(side * np.min(side * y[true])))
    return codes


def _stands_apart(value: float, others: np.ndarray) -> bool:
    return bool(np.all(value * others < 0) or np.all(abs(value) > _APART * np.abs(others)))


def _worse_sides(task: Task, name: str) -> Iterator[float]:
    """For each measure that reads the response itself, 1 if higher values are worse, or else −1."""
    for measure, constraint in task.roles:
        sign = constraint.sign if constraint else 1
        if isinstance(measure, Statistic):
            if not measure.quantity.function and name in measure.quantity.responses:
                yield sign * measure.quantity.sign
        elif isinstance(measure, Fragility):
            yield from [sign] * (name in measure.thresholds)
        for event in (part for part in components_of(measure) if part.response == name):
            yield sign * limit_state(event)[0]
            if task.is_fixed:  # The event may be a risk or a yield.
                yield -limit_state(event)[0]


def _is_against_the_trend(X: np.ndarray, harm: np.ndarray) -> bool:
    """Whether the least harm is repeated, and just where the other runs lead to the most."""
    from scipy.stats import rankdata

    least, X = harm == harm.min(), X[:, np.ptp(X, axis=0) > 0]
    if len(np.unique(X[least], axis=0)) < 2 or len(np.unique(harm)) < 2 * X.shape[1] + 4:
        return False
    basis = np.column_stack([np.ones(len(X)), rankdata(X, axis=0)])
    ranks = rankdata(harm[~least])
    trend = basis @ np.linalg.lstsq(basis[~least], ranks)[0]
    explained = 1 - np.var(ranks - trend[~least]) / np.var(ranks)
    return bool(explained > _EXPLAINED and np.all(trend[least] > np.median(ranks)))
