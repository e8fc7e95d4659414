"""These plots show a calibration: its posterior by pairs, and its fit to the measurements."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes

from jkrig.common.facade import inner
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Json
from jkrig.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    Drawn,
    Panels,
    draw_histogram,
    kinds_shown,
    label,
    picks,
)
from jkrig.questions.posterior.evidence import fits_of
from jkrig.questions.posterior.findings import PosteriorFindings
from jkrig.questions.posterior.result import Calibrated
from jkrig.sampling.statistics import Z_95

_MOST_NAMES, _BINS, _DOTS = 6, 40, 3000
_SIDE = 2.3  # Inches


@with_float64
def plot_posterior(
    found: Calibrated,
    *,
    inputs: Sequence[int | str] | int | str | None = None,
    kind: str | None = None,
    ax: Panels | None = None,
) -> Drawn:
    """Draw a corner plot of the best informed `inputs`, or the fit to the measurements."""
    findings = cast(PosteriorFindings, inner(found))
    if kinds_shown(kind, ("corner", "fit"))[0] == "fit":
        fits = fits_of(findings)
        canvas = Canvas(len(fits), 3, ax)
        for axes, own in zip(canvas.panels, fits, strict=True):
            draw_fit(axes, own)
        return canvas.drawn
    posterior, rng = findings.posterior, np.random.default_rng(0)
    names = [*findings.task.space.uncertain, *posterior.likelihood.names]
    u = posterior.some(8 * _DOTS)
    drawn, prior = map(posterior.likelihood.table, (u, rng.standard_normal(u.shape)))
    gains = u.var(axis=0) + u.mean(axis=0) ** 2 - np.log(u.var(axis=0) + 1e-300)
    shown = (
        sorted(np.argsort(-gains)[:_MOST_NAMES])
        if inputs is None
        else picks(names, inputs, "parameter")
    )
    canvas = Canvas(len(shown) ** 2, len(shown), ax, "`inputs`")
    ends = np.quantile(drawn, [0.001, 0.999], axis=0)
    ends += np.outer([-0.1, 0.1], np.ptp(ends, axis=0) + 1e-9 * np.abs(ends[0]) + 1e-300)
    for place, axes in enumerate(canvas.panels):
        row, column = divmod(place, len(shown))
        up, across = shown[row], shown[column]
        if column > row:
            axes.set_axis_off()
            continue
        if column == row:
            _marginal(axes, drawn[:, up], prior[:, up], ends[:, up], len(posterior.chains))
        else:
            axes.scatter(drawn[::8, across], drawn[::8, up], s=3, color=BLUE, alpha=0.3, lw=0)
            axes.set_ylim(*ends[:, up])
        axes.set_xlim(*ends[:, across])
        axes.locator_params(nbins=3)
        axes.tick_params(labelbottom=row == len(shown) - 1, labelleft=column == 0 < row)
        label(axes, names[across] * (row == len(shown) - 1), names[up] * (column == 0 < row))
    if canvas.figure:
        canvas.figure.set_size_inches(side := max(_SIDE * len(shown), 4), side)
    canvas.legend(2)
    if len(shown) < len(names) and inputs is None:
        canvas.note(f"The {len(shown)} best informed of {len(names)}; `inputs=` shows others")
    return canvas.drawn


def _marginal(
    axes: Axes, drawn: np.ndarray, prior: np.ndarray, ends: np.ndarray, runs: int
) -> None:
    """The draws come from so many independent `runs` of the sampler, one after another."""
    edges = np.linspace(ends[0], ends[1], _BINS + 1)
    after, before = (np.histogram(own, edges)[0] / len(own) for own in (drawn, prior))
    each = [np.histogram(own, edges)[0] / len(own) for own in np.array_split(drawn, runs)]
    errors = np.std(each, axis=0) / np.sqrt(max(runs - 1, 1))
    draw_histogram(
        axes, edges, after, errors, "posterior" + ", with the sampler's 95 %" * (runs > 1)
    )
    axes.stairs(before, edges, color=GREY, baseline=None, label="prior")
    axes.set_yticks([])


def draw_pair(axes: Axes, pair: Json) -> None:
    across, up = pair["draws"]
    axes.scatter(across, up, s=6, color=BLUE, alpha=0.4, lw=0)
    axes.locator_params(nbins=4)
    label(axes, pair["names"][0], pair["names"][1], "Draws of the posterior")


def draw_fit(axes: Axes, fit: Json) -> None:
    along, mean, low, high = np.array(fit["band"])
    if fit["is_line"]:
        axes.fill_between(along, low, high, color=BLUE, alpha=0.3, lw=0)
        axes.plot(along, mean, color=BLUE, lw=1)
    else:
        axes.errorbar(
            along, mean, np.abs([mean - low, high - mean]), fmt="_", color=BLUE, capsize=5
        )
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    places, values, errors = np.array(fit["dots"])
    axes.errorbar(places, values, Z_95 * errors, fmt=".", color=ORANGE, elinewidth=0.7, zorder=3)
    label(axes, fit["along"], fit["name"], "Measured and predicted, with 95 %")
