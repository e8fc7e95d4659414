"""These plots show a Pareto front."""

from collections.abc import Sequence
from itertools import combinations
from typing import cast

import numpy as np
from matplotlib.axes import Axes

from jkrig.common.facade import inner
from jkrig.measures.measure import NEGLIGIBLE
from jkrig.plots.canvas import BLUE, Canvas, Drawn, Panels, label, pick
from jkrig.questions.front.result import Front, FrontFindings
from jkrig.running.results import Iteration
from jkrig.running.statement import symbol_of
from jkrig.sampling.statistics import Z_95


def plot_front(
    front: Front, *, objectives: Sequence[int] | None = None, ax: Panels | None = None
) -> Drawn:
    """Draw the front with its errors over the earlier fronts, for each pair of objectives."""
    names = list(map(symbol_of, inner(front).task.objectives))
    pairs: list[Sequence[int]] = list(combinations(range(len(names)), 2))
    if objectives is not None:
        if np.shape(objectives) != (2,) or objectives[0] == objectives[1]:
            raise ValueError(f"objectives must be two places, such as (0, 1); not {objectives!r}")
        pairs = [[pick(names, place, "objective") for place in objectives]]
    canvas = Canvas(len(pairs), 3, ax, "`objectives`")
    for axes, pair in zip(canvas.panels, pairs, strict=True):
        draw_front(
            axes, front.history, pair, names, cast(FrontFindings, inner(front)).logarithmic()
        )
    if len(front.fun):
        canvas.panels[0].legend(fontsize=8, frameon=False)
    return canvas.drawn


def draw_front(
    axes: Axes,
    history: Sequence[Iteration],
    pair: Sequence[int],
    names: Sequence[str],
    logarithmic: np.ndarray,
) -> None:
    (i, j), (*earlier, last) = pair, history
    values, errors = np.transpose(last.fun), Z_95 * np.transpose(last.error)
    if not values.size:
        axes.text(0.5, 0.5, "no feasible design was found", ha="center")
        axes.set(xticks=[], yticks=[])
        return label(axes, names[i], names[j], "Pareto front")
    for age, step in enumerate(earlier):
        shade, fun = str(0.85 - 0.5 * age / len(history)), np.asarray(step.fun)
        axes.scatter(
            fun[:, i], fun[:, j], s=5, color=shade, label=None if age else "earlier fronts"
        )
        if np.isfinite(reach := Z_95 * np.asarray(step.error)).any():
            bars = fun[:, i], fun[:, j], reach[:, j], reach[:, i]
            axes.errorbar(*bars, fmt="none", lw=0.3, color=shade, zorder=0)
    style: dict = {"fmt": "o", "ms": 2.5, "lw": 0.4, "color": BLUE}
    axes.errorbar(
        values[i], values[j], errors[j], errors[i], label=f"after {last.nfev} calls", **style
    )
    for side, index in (("x", i), ("y", j)):
        if logarithmic[index]:
            low, high = np.maximum([values[index].min(), values[index].max()], NEGLIGIBLE)
            axes.set(**{f"{side}scale": "log", f"{side}lim": (low / 3, 3 * high)})
    return label(axes, names[i], names[j], "Pareto front, with 95 % bars")
