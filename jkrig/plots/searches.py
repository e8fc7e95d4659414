"""Pictures of the search for one design."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from jkrig.common.facade import inner
from jkrig.plots.canvas import BLUE, CALLS, GREEN, GREY, ORANGE, dot_size, label, panels, show_range
from jkrig.plots.convergence import draw_constraint, draw_objective
from jkrig.problem.axes import Labelled
from jkrig.running.results import Result

_MOST_VARIABLES, _MOST_CONSTRAINTS = 10, 6


def plot_result(result: Result) -> Figure:
    """The path and its trust regions for pairs of design variables, and the convergence."""
    names = list(result.x)[:_MOST_VARIABLES]
    # An odd variable out is paired with the one before it.
    pairs = [names[: i + 2][-2:] for i in range(0, len(names), 2)]
    constraints = min(len(result.constraints), _MOST_CONSTRAINTS)
    figure, grid = panels(len(pairs) + 1 + constraints)
    if len(names) == 1:
        _path_over_calls(grid[0], result, names[0])
    else:
        for axes, (a, b) in zip(grid, pairs, strict=False):
            _path_in_plane(axes, result, a, b)
        entries = grid[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    draw_objective(grid[len(pairs)], result)
    for index, axes in enumerate(grid[len(pairs) + 1 :]):
        draw_constraint(axes, result, index)
    return figure


def _path(result: Result, name: str) -> list[float]:
    axis = inner(result).task.space.axes[name]
    values = [step.x[name] for step in result.history]
    return list(map(axis.number, values)) if isinstance(axis, Labelled) else values


def _path_over_calls(axes: Axes, result: Result, name: str) -> None:
    calls = [step.nfev for step in result.history]
    axes.plot(calls, _path(result, name), "o-", ms=3, color=BLUE)
    show_range(axes, "y", inner(result).task.space.axes[name])
    label(axes, CALLS, name, "Path")


def _path_in_plane(axes: Axes, result: Result, a: str, b: str) -> None:
    space, history = inner(result).task.space, result.history
    runs = dict(zip(space.names, inner(result).data.points.T, strict=True))
    size = dot_size(len(runs[a]))
    axes.scatter(runs[a], runs[b], s=size, color=GREY, alpha=0.6, lw=0, label="simulations")
    # Discrete variables are searched over their whole range.
    regions = (step.region for step in history if step.region and not space.lattice.steps)
    for age, region in enumerate(regions):
        (left, right), (bottom, top) = region[a], region[b]
        box = Rectangle((left, bottom), right - left, top - bottom, fill=False, color=GREEN, lw=0.8)
        box.set(alpha=0.25 + 0.75 * age / len(history), label=None if age else "trust regions")
        axes.add_patch(box)
    across, up = _path(result, a), _path(result, b)
    axes.plot(across, up, "o-", ms=3, lw=1, color=BLUE, label="path")
    axes.plot(across[-1], up[-1], "*", ms=13, color=ORANGE, clip_on=False, label="result")
    show_range(axes, "x", space.axes[a])
    show_range(axes, "y", space.axes[b])
    label(axes, a, b, "Path")
