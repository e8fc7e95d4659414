"""An error code is a number that a solver returns in place of a result, such as −9999.

Taken at its word, such a code can pass a design that always fails. A true cap repeats one value
too, so a code is known by its look, and by lying where the other runs do not lead to it.
"""

import re
from collections.abc import Iterator
from typing import cast

import numpy as np

from jkrig.measures.measure import Measure, is_probability, rises_with_quantity, thresholds_of
from jkrig.measures.sums import summands
from jkrig.problem.task import Task

_USUAL = re.compile(r"-99|-?999+(\.9+)?|-999+\d|-(\d)\2{3,}|-?9\.99+e\+\d+|-?1e\+2\d")
_INTEGER_LIMITS = 2**15 - 1, 2**15, 2**31 - 1, 2**31
_HUGE = 1e30  # From here on, programs use all sorts of numbers for infinity.
_APART = 10  # A code stands apart if it is this many times the size of all other values.
_DISTINCT = 0.9  # With this share of distinct values, a response does not repeat itself by chance.
_EXPLAINED = 0.8  # A trend tells where a response leads if it explains this share of its ranks.


def error_codes(task: Task, name: str, X: np.ndarray, y: np.ndarray) -> list[float]:
    """Give the error codes among a response's values `y`, from runs at the inputs `X`."""
    if task.problem.error_codes is not None:
        return list(task.problem.error_codes)
    values, counts = np.unique(y, return_counts=True)
    usual = (np.abs(values) >= _HUGE) & (counts > 1) | np.isin(np.abs(values), _INTEGER_LIMITS)
    usual |= np.array([bool(_USUAL.fullmatch(f"{value:.15g}")) for value in values], bool)
    # Where all other values differ, a whole number that repeats is a constant in the solver.
    constant = (counts > 1) & (values % 1 == 0) & (np.abs(values) < 2**53)
    others = ~np.isin(y, values[usual | constant])
    # A single other value shows no such thing, since the response may be only pass or fail.
    if len(np.unique(y[others])) <= max(_DISTINCT * others.sum(), 1):
        others, constant = ~np.isin(y, values[usual]), np.zeros(len(values), bool)

    def is_stray(value: float) -> bool:
        rows = others | (y == value)
        return value in values[constant] and not _is_cap(value, X[rows], y[rows])

    codes = [float(own) for own in values[usual] if _stands_apart(own, y[others]) or is_stray(own)]
    sides = set(_worse_sides(task, name))
    for value in values[constant & ~usual].tolist():
        # A penalty value is a true result, unless it is too good or the response has other codes.
        too_good = -np.sign(value) in sides and is_stray(value)
        if (codes or too_good) and np.all(value * y[others] < 0):
            codes.append(value)
    true = ~np.isin(y, codes)
    for side in sides if true.any() else ():
        harm = side * y[true]
        if np.mean(_led_upwards(X[true], harm, harm == harm.min())) == 1:
            codes.append(float(side * harm.min()))
    return codes


def _stands_apart(value: float, others: np.ndarray) -> bool:
    return bool(np.all(value * others < 0) or np.all(abs(value) > _APART * np.abs(others)))


def _is_cap(value: float, X: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether the other values run up to this one, as they do where a response saturates."""
    at = y == value
    height = (y - value) * np.sign(value - y[~at].mean())
    adjoins = -np.ptp(y[~at]) <= height[~at].max() < 0
    return bool(adjoins and not np.any(_led_upwards(X, height, at) == 0))


def _worse_sides(task: Task, name: str) -> Iterator[float]:
    """Yield, for each measure of the response itself, 1 if higher values are worse, or else −1."""
    for measure, constraint in (role for role in task.roles if isinstance(role[0], Measure)):
        # The event of a failure probability may be a risk or a yield.
        either_way = (
            not task.is_search and is_probability(measure) or constraint and constraint.is_target
        )
        signs = (1, -1) if either_way else (constraint.sign if constraint else 1,)
        for factor, part in summands(cast(Measure, measure)):
            read = [(own.quantity, own.sign) for own in thresholds_of(part)]
            read += [(part.quantity, part.quantity.sign)] * rises_with_quantity(part)
            for quantity, side in read:
                if not quantity.function and quantity.responses == (name,) and float(factor):
                    yield from (sign * side * np.sign(float(factor)) for sign in signs)


def _led_upwards(X: np.ndarray, y: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Give 1 for each of `runs` where the others' rank trend is above its median, and else 0.

    It is NaN if they are too few to tell, or have no clear trend, or an input switches them off.
    """
    from scipy.stats import rankdata

    X, unknown = X[:, np.ptp(X, axis=0) > 0], np.full(runs.sum(), np.nan)
    few = len(np.unique(X[runs], axis=0)) < 2 or len(np.unique(y)) < 2 * X.shape[1] + 4
    if few or not np.ptp(X[~runs], axis=0).all():
        return unknown
    basis, ranks = np.column_stack([np.ones(len(X)), rankdata(X, axis=0)]), rankdata(y[~runs])
    trend = basis @ np.linalg.lstsq(basis[~runs], ranks)[0]
    explained = 1 - np.var(ranks - trend[~runs]) / np.var(ranks)
    return 1.0 * (trend[runs] > np.median(ranks)) if explained > _EXPLAINED else unknown
