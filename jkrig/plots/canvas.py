"""Figures and colours that all plots share."""

import sys
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis as Ticks
from matplotlib.axis import XAxis
from matplotlib.figure import Figure

from jkrig.common.names import unknown
from jkrig.problem.axes import Axis, Labelled, Steps
from jkrig.problem.lattice import Lattice

_MOST_TICKS = 12
_SPARE = np.array([[-0.06], [0.06]])  # So that the first and last values are off the frame
_CROWDED = 30  # Characters along one panel
CALLS = "simulator calls"
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#8a8a8a"


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure, grid = plt.subplots(
        rows, columns, figsize=(4.0 * columns, 3.3 * rows), layout="constrained", squeeze=False
    )
    if "matplotlib_inline" in sys.modules:
        plt.close(figure)  # A notebook shows the returned figure, and would show an open one again.
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def label(axes: Axes, x: object, y: object, title: str = "") -> None:
    """Users' names are text, never TeX."""
    axes.set_xlabel(str(x), parse_math=False)
    axes.set_ylabel(str(y), parse_math=False)
    if x is CALLS:
        axes.locator_params(axis="x", integer=True)
    axes.set_title(title, fontsize=10, parse_math=False)


def dot_size(count: int) -> float:
    """The area for each of `count` scattered points."""
    return min(14.0, max(3.0, 1500 / max(count, 1)))


def pick(names: Sequence[str], given: int | str, kind: str) -> int:
    """The position of a name, or a position as it is."""
    if isinstance(given, int) and 0 <= given < len(names):
        return given
    if given not in names:
        raise ValueError(unknown(kind, given, names))
    return names.index(given)


def name_ticks(axis: Ticks, labels: Sequence[object]) -> None:
    """For a category, whose labels are at 0, 1, 2 and on."""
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
    elif isinstance(axis, Steps) and axis.count <= _MOST_TICKS and not axis.logarithmic:
        values = axis.at(np.arange(axis.count, dtype=float))
        if np.diff(values).min() >= np.ptp(values) / _MOST_TICKS:
            ticks.set_ticks(values)
