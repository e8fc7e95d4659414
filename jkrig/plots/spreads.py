"""Pictures of the responses' distributions."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes

from jkrig.common.facade import inner
from jkrig.estimation.sobol import SobolIndices
from jkrig.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    Drawn,
    Panels,
    kinds_shown,
    label,
    name_ticks,
    picks,
)
from jkrig.running.spread import Spread
from jkrig.sampling.statistics import Z_95

_SAMPLES, _BINS = 2**16, 60
_MOST_RESPONSES, _MOST_INPUTS = 6, 10


def plot_spread(
    spread: Spread,
    *,
    output: int | str | None = None,
    kind: str | None = None,
    ax: Panels | None = None,
) -> Drawn:
    """For each response, its density with the mean and the 1 % tails, and its Sobol' indices."""
    names, table = list(spread.mean), spread.table()
    rows = picks(names, output, "output")[:_MOST_RESPONSES]
    several = len(inner(spread).task.space.uncertain) > 1
    kinds = kinds_shown(kind, ("density",) + ("sobol",) * several)
    canvas = Canvas(len(kinds) * len(rows), 2, ax, "`kind` and `output`")
    sample = spread.sample(_SAMPLES) if "density" in kinds else {}
    for axes, (row, own) in zip(canvas.panels, product(rows, kinds), strict=True):
        if own == "density":
            _density(axes, sample[names[row]], {key: column[row] for key, column in table.items()})
        else:
            _indices(axes, spread.sobol[names[row]], names[row])
    for axes in canvas.panels[: len(kinds)]:
        axes.legend(fontsize=8, frameon=False)
    if output is None and len(names) > len(rows):
        canvas.note(f"The first {len(rows)} of {len(names)} responses; `output=` shows another")
    return canvas.drawn


def _density(axes: Axes, values: np.ndarray, statistics: dict) -> None:
    low, high = np.quantile(values, [0.001, 0.999])
    spare = 1e-6 * max(abs(low), abs(high)) or 1.0  # For a constant
    counts, edges = np.histogram(values, _BINS, (low - spare, high + spare))
    axes.stairs(counts / len(values) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.5)
    for name, colour, legend in (
        ("mean", ORANGE, "mean"),
        ("1 %", GREY, "1 % tails"),
        ("99 %", GREY, None),
    ):
        value, reach = statistics[name], Z_95 * statistics[f"{name} error"]
        axes.axvline(value, color=colour, lw=1, label=legend)
        axes.axvspan(value - reach, value + reach, color=colour, alpha=0.25, lw=0)
    label(axes, statistics["response"], "density", "Distribution, with 95 % bands")


def _indices(axes: Axes, indices: SobolIndices, response: str) -> None:
    names = sorted(indices.total, key=lambda name: float(indices.total[name]))[-_MOST_INPUTS:]
    places = np.arange(len(names))
    axes.barh(places, [indices.total[n] for n in names], color=BLUE, alpha=0.35, label="total")
    axes.barh(places, [indices.first[n] for n in names], 0.45, color=BLUE, label="first order")
    name_ticks(axes.yaxis, names)
    axes.set_xlim(0, 1)
    label(axes, f"share of the variance of {response}", "", "Sobol' indices")
