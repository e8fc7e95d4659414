"""These plots show the search for one design."""

from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from jkrig.common.facade import inner
from jkrig.plots.canvas import (
    BLUE,
    CALLS,
    GREEN,
    GREY,
    MOST_INPUTS,
    MOST_OUTPUTS,
    ORANGE,
    Canvas,
    Drawn,
    Panels,
    dot_size,
    kinds_shown,
    label,
    show_range,
)
from jkrig.plots.convergence import draw_constraint, draw_objective
from jkrig.problem.axes import Labelled
from jkrig.questions.optimum.result import Result


def plot_result(result: Result, *, kind: str | None = None, ax: Panels | None = None) -> Drawn:
    """Draw the path and its trust regions for pairs of design variables, and the convergence."""
    names = list(result.history[-1].x)[:MOST_INPUTS]
    # An odd variable out is paired with the one before it.
    pairs = [names[: i + 2][-2:] for i in range(0, len(names), 2)]
    path = _path_in_plane if len(names) > 1 else _path_over_calls
    constraints = range(len(result.constraints))[:MOST_OUTPUTS]
    drawings: dict[str, list[tuple]] = {
        "path": [(path, *pair) for pair in pairs],
        "convergence": [(draw_objective,)],
        "constraints": [(draw_constraint, index) for index in constraints],
    }
    kinds = kinds_shown(kind, tuple(name for name, own in drawings.items() if own))
    shown = [drawing for name in kinds for drawing in drawings[name]]
    canvas = Canvas(len(shown), 3, ax, "`kind`" * (not kind))
    for axes, (draw, *arguments) in zip(canvas.panels, shown, strict=True):
        draw(axes, result, *arguments)
    if "path" in kinds and len(names) > 1:
        canvas.legend(4)
    return canvas.drawn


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
