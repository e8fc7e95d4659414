"""These plots show the responses' distributions."""

from itertools import product
from typing import cast

import numpy as np
from matplotlib.axes import Axes

from jkrig.common.facade import inner
from jkrig.estimation.sobol import SobolIndices
from jkrig.plots.canvas import (
    BLUE,
    GREY,
    MOST_INPUTS,
    MOST_OUTPUTS,
    ORANGE,
    Canvas,
    Drawn,
    Panels,
    draw_histogram,
    kinds_shown,
    label,
    name_ticks,
    picks,
)
from jkrig.questions.spread.findings import SpreadFindings
from jkrig.questions.spread.result import Spread
from jkrig.sampling.statistics import Z_95

_SAMPLES, _DRAWN_AT, _BINS = 2**16, 2**13, 60


def plot_spread(
    spread: Spread,
    *,
    output: int | str | None = None,
    kind: str | None = None,
    ax: Panels | None = None,
) -> Drawn:
    """Draw each response's density, or an array's bands, and its Sobol' indices."""
    findings, names = cast(SpreadFindings, inner(spread)), list(spread.mean)
    shown = [names[row] for row in picks(names, output, "output")[:MOST_OUTPUTS]]
    kinds = kinds_shown(
        kind, ("distribution",) + ("sobol",) * (len(findings.task.space.groups) > 1)
    )
    canvas = Canvas(len(kinds) * len(shown), 2, ax, "`kind` and `output`")
    sample = findings.sample(_SAMPLES, 0, arrays=False) if "distribution" in kinds else {}
    errors = findings.kriging_errors(_DRAWN_AT, 0) if sample else {}
    for axes, (name, own) in zip(canvas.panels, product(shown, kinds), strict=True):
        if own == "sobol":
            _indices(axes, spread.sobol[name], name)
        elif name in sample:
            _density(axes, sample[name], errors[name], spread, name)
        else:
            draw_bands(axes, findings.outline(name), name)
    for axes in canvas.panels[: len(kinds)]:
        # Bands fill their panel, so their title explains them.
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8, edgecolor="none", framealpha=1)
    if output is None and len(names) > len(shown):
        canvas.note(f"The first {len(shown)} of {len(names)} responses; `output=` shows another")
    return canvas.drawn


def draw_bands(axes: Axes, outline: np.ndarray, name: str) -> None:
    entries, mean, low, high, *errors = outline  # An earlier release has stored no errors.
    axes.fill_between(entries, low, high, color=BLUE, alpha=0.15, lw=0)
    for values, colour in ((mean, ORANGE), (low, BLUE), (high, BLUE)):
        axes.plot(entries, values, color=colour, lw=1 if values is mean else 0.5)
    for values, error, colour in zip((mean, low, high), errors, (ORANGE, BLUE, BLUE), strict=False):
        ends = values - Z_95 * error, values + Z_95 * error
        axes.fill_between(entries, *ends, color=colour, alpha=0.4, lw=0)
    label(axes, "entry", name, "Mean, 1 % and 99 %" + ", with 95 % bands" * bool(errors))


def _density(axes: Axes, values: np.ndarray, errors: np.ndarray, spread: Spread, name: str) -> None:
    """The kriging `errors` have a row for each draw, and belong to the first `values`."""
    low, high = np.quantile(values, [0.001, 0.999])
    spare = 1e-6 * max(abs(low), abs(high)) or 1.0  # A constant response needs some width too.
    counts, edges = np.histogram(values, _BINS, (low - spare, high + spare))
    shares, some = counts / len(values), errors.shape[1]
    others = [np.histogram(values[:some] + own, edges)[0] / some for own in errors]
    variance = shares * (1 - shares) / len(values) + np.var(others, axis=0, ddof=1)
    draw_histogram(axes, edges, shares / np.diff(edges), np.sqrt(variance) / np.diff(edges))
    tails = [(spread.quantile(name, q), spread.quantile_error(name, q)) for q in (0.01, 0.99)]
    for value, error, colour, legend in (
        (spread.mean[name], spread.mean_error[name], ORANGE, "mean"),
        (*tails[0], GREY, "1 % tails"),
        (*tails[1], GREY, None),
    ):
        value, reach = float(value), Z_95 * float(error)
        axes.axvline(value, color=colour, lw=1, label=legend)
        axes.axvspan(value - reach, value + reach, color=colour, alpha=0.25, lw=0)
    label(axes, name, "density", "Distribution, with 95 % bands")


def _indices(axes: Axes, indices: SobolIndices, response: str) -> None:
    names = sorted(indices.total, key=lambda name: float(indices.total[name]))[-MOST_INPUTS:]
    places = np.arange(len(names))
    for values, errors, height, alpha, legend in (
        (indices.total, indices.total_error, 0.8, 0.35, "total"),
        (indices.first, indices.first_error, 0.45, 1.0, "first order"),
    ):
        shown, reach = ([float(own[name]) for name in names] for own in (values, errors))
        axes.barh(places, shown, height, color=BLUE, alpha=alpha, label=legend)
        axes.errorbar(
            shown,
            places + height - 0.45,
            xerr=Z_95 * np.array(reach),
            fmt="none",
            color="black",
            capsize=2,
            lw=1,
        )
    name_ticks(axes.yaxis, names)
    axes.set_xlim(0, 1)
    label(axes, f"share of the variance of {response}", "", "Sobol' indices, with 95 % bars")
