"""All plots share these figures and colours."""

import sys
from collections.abc import Sequence
from typing import cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis as Ticks
from matplotlib.axis import XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, ScalarFormatter

from jkrig.common.names import unknown
from jkrig.problem.axes import Axis, Labelled, Steps
from jkrig.problem.lattice import Lattice
from jkrig.sampling.statistics import Z_95

FEW_VALUES = 12  # A discrete variable with at most so many values shows them all.
MOST_INPUTS, MOST_OUTPUTS = 10, 6  # A result's picture shows no more of each.
_SPARE = np.array([[-0.06], [0.06]])  # This margin keeps the first and last values off the frame.
_CROWDED = 30  # Tick labels with more characters than this, in all, are slanted.
_LONG = 1e4  # Ticks with more digits than this number has would overlap at the usual spacing.
_ROUNDING, _LEVEL = 1e-9, 0.05
PANEL = 4.0, 3.3  # Inches
CALLS = "simulator calls"
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#8a8a8a"

Panels = Axes | Sequence[Axes] | np.ndarray
Drawn = Figure | Panels


class Canvas:
    """A `Canvas` holds the panels of one picture: those of a new figure, or the caller's own."""

    def __init__(self, count: int, columns: int, ax: Panels | None, remedy: str = "") -> None:
        """The `remedy` names the options that make the picture one panel."""
        self.given, self.figure = ax, None
        if ax is None:
            self.figure, self.panels = _new_figure(count, min(count, columns))
            return
        self.panels = list(np.ravel(np.asarray(ax, dtype=object)))
        if not all(isinstance(axes, Axes) for axes in self.panels):
            raise TypeError(f"ax must be matplotlib's Axes, or a list of them; not {ax!r:.80}")
        if len(self.panels) != count:
            advice = f", or choose one with {remedy}" * bool(remedy and count > 1)
            raise ValueError(
                f"this plot has {count} panel{'s' * (count > 1)}, and `ax` {len(self.panels)}: "
                f"give as many{advice}"
            )

    def legend(self, columns: int) -> None:
        """Show the first panel's legend, for all the panels."""
        entries = self.panels[0].get_legend_handles_labels()
        if self.figure:
            place: dict = {"loc": "outside lower center", "ncols": columns}
            self.figure.legend(*entries, fontsize=8, frameon=False, **place)
        else:
            self.panels[0].legend(*entries, fontsize=8)

    def note(self, text: str) -> None:
        if self.figure:
            self.figure.suptitle(text, fontsize=10)

    @property
    def drawn(self) -> Drawn:
        return cast(Drawn, self.figure or self.given)


def _new_figure(count: int, columns: int) -> tuple[Figure, list[Axes]]:
    rows, (width, height) = -(-count // columns), PANEL
    figure, grid = plt.subplots(
        rows, columns, figsize=(width * columns, height * rows), layout="constrained", squeeze=False
    )
    if "matplotlib_inline" in sys.modules:
        plt.close(figure)  # A notebook shows the returned figure, and would show an open one again.
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def kinds_shown(kind: str | None, kinds: tuple[str, ...]) -> tuple[str, ...]:
    if kind is not None and kind not in kinds:
        raise ValueError(f"kind must be one of {list(kinds)}, not {kind!r}")
    return (kind,) if kind else kinds


def label(axes: Axes, x: object, y: object, title: str = "", rounding: float = _ROUNDING) -> None:
    """Label a finished panel. Users' names are text, never TeX, and ticks have no offset.

    A range below the share `rounding` of its values is noise, and is drawn as level.
    """
    axes.set_xlabel(str(x), parse_math=False)
    axes.set_ylabel(str(y), parse_math=False)
    if x is CALLS:
        axes.locator_params(axis="x", integer=True)
    ends = axes.get_xlim()
    size, span = np.abs(ends).max(), np.ptp(ends)
    is_long = size > _LONG or max(size, 1.0) > _LONG * span / 100
    if is_long and isinstance(axes.xaxis.get_major_locator(), AutoLocator):
        axes.locator_params(axis="x", nbins=3)
    axes.set_title(title, fontsize=10, parse_math=False)
    for ticks, limit in ((axes.xaxis, axes.set_xlim), (axes.yaxis, axes.set_ylim)):
        if isinstance(formatter := ticks.get_major_formatter(), ScalarFormatter):
            formatter.set_useOffset(False)
            low, high = ticks.get_data_interval()
            if 0 <= high - low < rounding * abs(high):
                limit(high - _LEVEL * abs(high), high + _LEVEL * abs(high))


def draw_histogram(
    axes: Axes, edges: np.ndarray, heights: np.ndarray, errors: np.ndarray, legend: str = ""
) -> None:
    """Draw a histogram, with the 95 % band that its heights' standard `errors` give."""
    axes.stairs(heights, edges, fill=True, color=BLUE, alpha=0.3, label=legend)
    low, high = np.maximum(heights - Z_95 * errors, 0), heights + Z_95 * errors
    axes.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.45, lw=0)
    axes.set_ylim(bottom=0)


def dot_size(count: int) -> float:
    """Give the marker area for each of `count` scattered points."""
    return min(14.0, max(3.0, 1500 / max(count, 1)))


def pick(names: Sequence[str], given: int | str, kind: str) -> int:
    """Give the position of a name, or a valid position as it is."""
    if isinstance(given, int | np.integer) and 0 <= given < len(names):
        return int(given)
    if given not in names:
        raise ValueError(unknown(kind, given, names))
    return names.index(given)


def picks(
    names: Sequence[str], given: Sequence[int | str] | int | str | None, kind: str
) -> list[int]:
    """Give the positions of one name or several, and by default of all."""
    listed = range(len(names)) if given is None else np.ravel(np.array(given, object))
    if not len(listed):
        raise ValueError(f"choose at least one {kind} of {list(names)}")
    return list(dict.fromkeys(pick(names, own, kind) for own in listed))


def name_ticks(axis: Ticks, labels: Sequence[object]) -> None:
    """Put a category's labels on the ticks at 0, 1, 2 and so on."""
    crowded = isinstance(axis, XAxis) and len("".join(map(str, labels))) > _CROWDED
    slanted: dict = {"rotation": 30, "ha": "right"} if crowded else {}
    axis.set_ticks(range(len(labels)), list(map(str, labels)), parse_math=False, **slanted)


def show_range(axes: Axes, side: str, axis: Axis) -> None:
    """Give the "x" or the "y" side a design variable's range and scale."""
    ends = Lattice((axis,)).stretched(np.array([[0.0], [1.0]]) + _SPARE * isinstance(axis, Steps))
    scale = "log" if axis.logarithmic else "linear"
    axes.set(**{f"{side}scale": scale, f"{side}lim": tuple(ends.ravel())})
    ticks = axes.xaxis if side == "x" else axes.yaxis
    if isinstance(axis, Labelled):
        name_ticks(ticks, axis.values)
    elif isinstance(axis, Steps) and axis.count <= FEW_VALUES and not axis.logarithmic:
        values = axis.at(np.arange(axis.count, dtype=float))
        if np.diff(values).min() >= np.ptp(values) / FEW_VALUES:
            ticks.set_ticks(values)
