"""Figures and colours that all plots share."""

import sys
from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jkrig.common.names import unknown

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
