"""Pictures of a Pareto front."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jkrig.common.facade import inner
from jkrig.plots.canvas import BLUE, label, panels
from jkrig.problem.measures import NEGLIGIBLE
from jkrig.running.results import Front


def plot_front(front: Front) -> Figure:
    """For each pair of objectives, the front with its errors over the earlier fronts."""
    objectives = inner(front).task.objectives
    pairs = list(combinations(range(len(objectives)), 2))
    figure, grid = panels(len(pairs))
    for axes, (i, j) in zip(grid, pairs, strict=True):
        if not len(front.fun):
            axes.text(0.5, 0.5, "no feasible design was found", ha="center")
            axes.set(xticks=[], yticks=[])
        else:
            _draw_pair(axes, front, i, j)
        label(axes, objectives[i], objectives[j], "Pareto front, with standard errors")
    if len(front.fun):
        grid[0].legend(fontsize=8, frameon=False)
    return figure


def _draw_pair(axes: Axes, front: Front, i: int, j: int) -> None:
    for age, earlier in enumerate(front.history[:-1]):
        shade = str(0.85 - 0.5 * age / len(front.history))
        name = None if age else "earlier fronts"
        fun = np.asarray(earlier.fun)
        axes.scatter(fun[:, i], fun[:, j], s=5, color=shade, label=name)
    values, errors = front.fun.T, front.error.T
    style: dict = {"fmt": "o", "ms": 2.5, "lw": 0.4, "color": BLUE}
    axes.errorbar(
        values[i], values[j], errors[j], errors[i], label=f"after {front.nfev} calls", **style
    )
    for side, index in (("x", i), ("y", j)):
        if inner(front).logarithmic()[index]:
            low, high = np.maximum([values[index].min(), values[index].max()], NEGLIGIBLE)
            axes.set(**{f"{side}scale": "log", f"{side}lim": (low / 3, 3 * high)})
