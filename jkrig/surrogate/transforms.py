"""These transforms set the scales on which inputs and responses are modelled."""

import numpy as np

from jkrig.kriging.fitting.logs import FAR_BELOW, OFFSET
from jkrig.measures.measure import Measure
from jkrig.measures.probabilities import components_of, limit_state
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Task

# A normal's range over ±4 deviations is 4 times that over ±1. Four times as much is a heavy tail.
_HEAVY_TAIL = 16
# An input that comes nearer to zero than this share of its median may be stretched too far.
_NEAR_ZERO = 0.01
# The least range of logarithms that counts as the bulk of a fragility's response.
_LEAST_BULK = 0.25


def input_warps(space: InputSpace) -> list[np.ndarray]:
    """List the warps worth a trial: with no logarithms, with the harmless ones, and with all."""
    warps = [input_warp(space, logarithmic=False)]
    for near_zero in (_NEAR_ZERO, 0.0):
        warp = input_warp(space, logarithmic=True, near_zero=near_zero)
        warps += [] if np.array_equal(warp, warps[-1]) else [warp]
    return warps


def input_warp(
    space: InputSpace, *, logarithmic: bool, near_zero: float = _NEAR_ZERO
) -> np.ndarray:
    """Straighten skewed and heavy-tailed random inputs; with `logarithmic`, positive inputs too."""
    far_low, low, median, high, far_high = space.quantiles([-4.0, -1.0, 0.0, 1.0, 4.0])
    designs = len(space.design)
    far_low[:designs], far_high[:designs] = space.lower, space.upper
    follows = np.pad(space.random.following, (designs, 0))
    heavy = far_high - far_low > _HEAVY_TAIL * (high - low)
    heavy[:designs] = False
    heavy[[designs + i for i, m in space.random.discrete.items() if not m.ordered]] = False
    if logarithmic and follows.any():  # The design may take them much nearer to zero.
        lows = [space.quantiles([-4.0], corner)[0] for corner in (space.lower, space.upper)]
        far_low = np.where(follows, np.min([far_low, *lows], axis=0), far_low)
    positive = (far_low > 0) & (heavy & ~follows | logarithmic & (far_low > near_zero * median))
    positive[space.columns] &= np.array(space.labels.levels or 0) == 0
    positive[:designs] |= space.lattice.logarithmic
    origin = np.where(positive | ~heavy, 0.0, median)
    width = np.where(positive, FAR_BELOW * far_low, np.where(heavy, high - low, 0.0))
    if logarithmic and not near_zero:
        from_zero = np.arange(len(width)) < designs
        from_zero &= (far_low == 0) & ~np.pad(space.lattice.labelled, (0, len(space.uncertain)))
        width = np.where(from_zero, OFFSET * far_high, width)
    return np.stack([origin, width])[:, space.columns]


def scale_warp(space: InputSpace) -> np.ndarray:
    """Give the warp that takes logarithms of the user's `LogRange` variables, and of no others."""
    scales = np.pad(space.lattice.logarithmic, (0, len(space.uncertain)))
    return input_warp(space, logarithmic=False) * scales[space.columns]


def bounded_logarithm(values: np.ndarray, threshold: float) -> np.ndarray:
    """Give ln of a fragility's response, with zeros and outliers bounded short of `threshold`."""
    level = np.log(threshold)
    positive = values > 0
    if not positive.any():
        return np.full(len(values), level - 5)  # This is safe at any usual dispersion.
    logs = np.log(values, where=positive, out=np.full(len(values), -np.inf))
    low, high = np.quantile(logs[positive], [0.1, 0.9])
    reach = max(high - low, _LEAST_BULK) / 2
    inside = np.clip(logs, min(low, level) - reach, max(high, level) + reach)
    return inside + reach * np.tanh((logs - inside) / reach)


def reaching_zero(task: Task) -> set[str]:
    """Give the responses with a threshold at or below zero, which a logarithm never crosses."""
    events = [part for measure in task.measures for part in components_of(measure)]
    limited = [c.measure for c in task.constraints if c.limit <= 0]
    return {event.response for event in events if np.asarray(limit_state(event)[1]) <= 0} | {
        name for own in limited if isinstance(own, Measure) for name in own.quantity.responses[:1]
    }
