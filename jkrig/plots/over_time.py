"""This plot shows the risk up to each time, with its band."""

import numpy as np
from matplotlib.axes import Axes

from jkrig.plots.canvas import BLUE, Canvas, Drawn, Panels, kinds_shown, label
from jkrig.running.over_time import RiskOverTime

SCALES = "linear", "log"


def plot_over_time(
    risk: RiskOverTime, *, kind: str | None = None, ax: Panels | None = None
) -> Drawn:
    kinds = kinds_shown(kind, SCALES)
    canvas = Canvas(len(kinds), 2, ax, "`kind`")
    for axes, scale in zip(canvas.panels, kinds, strict=True):
        draw_over_time(
            axes, np.array([risk.times, risk.probability, *risk.interval]), scale, "time"
        )
    return canvas.drawn


def draw_over_time(axes: Axes, curve: np.ndarray, scale: str, along: str) -> None:
    """Draw a `curve`, whose rows are the times, the probabilities and the band's two ends."""
    times, probability, low, high = curve
    axes.fill_between(times, low, high, color=BLUE, alpha=0.3, lw=0)
    axes.plot(times, probability, color=BLUE, lw=1.2)
    if scale == "log":  # Values far below the least upper end are not known.
        axes.set_ylim(max(low[0], high[0] / 100, 1e-300), 2 * high[-1] + 2e-300)
        axes.set_yscale("log")
    label(axes, along, "probability of failure by then", "With its 95 % band")
