"""These plots show a sweep: a curve with its band, for each value of a second variable."""

from typing import cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from jkrig.common.facade import inner
from jkrig.numerics.types import Json
from jkrig.plots.canvas import BLUE, Canvas, Drawn, Panels, kinds_shown, label, name_ticks
from jkrig.problem.axes import DECADES
from jkrig.questions.sweep.result import SweepFindings, Swept

_MOST_CURVES = 7  # More bands would hide each other.


def scales_of(outline: Json) -> tuple[str, ...]:
    """A probability is also shown by its logarithm, in which its tail can be read."""
    return ("linear", "log") if outline["probability"] else ("linear",)


def plot_sweep(swept: Swept, *, kind: str | None = None, ax: Panels | None = None) -> Drawn:
    outline = cast(SweepFindings, inner(swept)).outline()
    kinds = kinds_shown(kind, scales_of(outline))
    canvas = Canvas(len(kinds), 2, ax, "`kind`")
    for axes, scale in zip(canvas.panels, kinds, strict=True):
        draw_sweep(axes, outline, scale)
    return canvas.drawn


def draw_sweep(axes: Axes, outline: Json, scale: str) -> None:
    (first, *second), band = outline["along"], np.array(outline["band"])
    band = band if second else band[..., None]
    is_named = isinstance(first["values"][0], str)
    along = np.arange(band.shape[1]) if is_named else np.array(first["values"])
    shown = np.unique(np.linspace(0, band.shape[2] - 1, _MOST_CURVES).round().astype(int))
    for place in shown:
        value, _, low, high = band[..., place]
        colour = matplotlib.colormaps["viridis"](0.85 * place / shown[-1]) if second else BLUE
        if is_named:
            axes.vlines(along, low, high, color=colour, alpha=0.5, lw=5)
        else:
            axes.fill_between(along, low, high, color=colour, alpha=0.3, lw=0)
        axes.plot(along, value, "o" if is_named else "o-", ms=3, lw=1, color=colour)
    if second:
        values = (second[0]["values"][place] for place in shown)
        names = [own if isinstance(own, str) else f"{own:.4g}" for own in values]
        legend = axes.legend(
            axes.lines, names, title=second[0]["name"], fontsize=7, title_fontsize=8
        )
        for text in (*legend.get_texts(), legend.get_title()):
            text.set_parse_math(False)
    if is_named:
        name_ticks(axes.xaxis, first["values"])
    elif first["logarithmic"]:
        axes.set_xscale("log")
        steps = (1.0, 2.0, 5.0) if along[-1] < DECADES * along[0] else (1.0,)
        axes.xaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
    if scale == "log":  # Values far below the least upper end are not known.
        axes.set_ylim(
            max(band[2].min(), band[3].min() / 10, 1e-300) / 2, 2 * band[3].max() + 1e-300
        )
        axes.set_yscale("log")
    label(axes, first["name"], outline["name"], "With its 95 % band")
