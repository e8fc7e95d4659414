"""Pictures of the responses' distributions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jkrig.estimation.sobol import SobolIndices
from jkrig.plots.canvas import BLUE, GREY, ORANGE, label, name_ticks, panels, pick
from jkrig.running.spread import Spread
from jkrig.sampling.statistics import Z_95

_SAMPLES, _BINS = 2**16, 60
_MOST_RESPONSES, _MOST_INPUTS = 6, 10


def plot_spread(spread: Spread, *, output: int | str | None = None) -> Figure:
    """For each response, its density with the mean and the 1 % tails, and its Sobol' indices."""
    names, table, sample = list(spread.mean), spread.table(), spread.sample(_SAMPLES)
    rows = (
        range(len(names))[:_MOST_RESPONSES] if output is None else [pick(names, output, "output")]
    )
    each = 2 if len(spread.sobol[names[0]].first) > 1 else 1
    figure, grid = panels(each * len(rows), 2)
    for place, row in enumerate(rows):
        own = {statistic: column[row] for statistic, column in table.items()}
        _density(grid[each * place], sample[names[row]], own)
        if each > 1:
            _indices(grid[each * place + 1], spread.sobol[names[row]], names[row])
    for axes in grid[:each]:
        axes.legend(fontsize=8, frameon=False)
    if output is None and len(names) > len(rows):
        title = f"The first {len(rows)} of {len(names)} responses; `output=` shows another"
        figure.suptitle(title, fontsize=10)
    return figure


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
