"""These plots show a failure probability."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes

from jkrig.common.facade import inner
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.observed import observed_terms
from jkrig.estimation.sample_average import margins_at
from jkrig.numerics.precision import with_float64
from jkrig.plots.canvas import BLUE, ORANGE, Canvas, Drawn, Panels, kinds_shown, label, pick
from jkrig.plots.convergence import draw_objective
from jkrig.questions.risk.question import Risk
from jkrig.sampling.statistics import Z_95

_MOST_DOTS = 5000
_GRID = 128


@with_float64
def plot_risk(
    risk: Risk,
    *,
    inputs: Sequence[int | str] | None = None,
    kind: str | None = None,
    ax: Panels | None = None,
) -> Drawn:
    """Draw the limit state and the simulations in the plane of two `inputs`, and convergence."""
    # With no uncertain inputs, all scatter is the simulator's own.
    kinds = kinds_shown(
        kind, ("limit_state",) * bool(inner(risk).task.space.uncertain) + ("convergence",)
    )
    canvas = Canvas(len(kinds), 3, ax, "`kind`")
    if "limit_state" in kinds:
        _plane(canvas.panels[0], risk, inputs)
    if "convergence" in kinds:
        draw_objective(canvas.panels[-1], risk)
    return canvas.drawn


def _plane(plane: Axes, risk: Risk, inputs: Sequence[int | str] | None) -> None:
    task, data = inner(risk).task, inner(risk).data
    space, names = task.space, list(task.space.uncertain)
    fails = (observed_terms(task.measures[0], data)[:, int(task.is_yield)] > 0.5) | data.failed
    u = space.normals(data.points)
    # The plane passes through the likeliest failure seen, along the inputs that drive it.
    likeliest = u[np.lexsort((np.linalg.norm(u, axis=1), ~fails))[0]]
    shown = sorted(np.argsort(-np.abs(likeliest))[:2])
    if inputs is not None:
        if isinstance(inputs, str) or len(set(inputs)) != 2:
            raise ValueError(f"inputs must be two of {names}, not {inputs!r}")
        shown = [pick(names, name, "uncertain input") for name in inputs]

    sides = [(names[index], data.points[:, len(space.design) + index]) for index in shown]
    if len(shown) == 1:
        sides.append((task.responses[0], data.responses[task.responses[0]]))
    else:
        _limit_state(plane, risk, likeliest, shown, max(4.0, np.abs(u[:, shown]).max() + 0.3))
    (across, x), (up, y) = sides
    for rows, style in (
        (~fails, {"color": BLUE, "label": "safe"}),
        (fails & ~data.failed, {"color": ORANGE, "label": "unsafe"}),
        (data.failed, {"color": "black", "marker": "x", "label": "no result"}),
    ):
        if rows.any():
            plane.scatter(
                x[rows][:_MOST_DOTS], y[rows][:_MOST_DOTS], s=10, zorder=3, **cast(dict, style)
            )
    label(plane, across, up, "Limit state" + " (a slice; samples projected)" * (len(names) > 2))
    plane.legend(fontsize=8)


def _limit_state(
    axes: Axes, risk: Risk, through: np.ndarray, shown: list[int], reach: float
) -> None:
    task, answer = inner(risk).task, inner(risk).answer
    scores = np.tile(task.space.scores(through), (_GRID**2, 1))
    line = np.linspace(-reach, reach, _GRID)
    scores[:, shown] = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    u = task.space.from_scores(scores)
    if answer.surrogate:
        event = Integrand.of(answer.surrogate, task.measures[0], is_yield=task.is_yield)
        margins = margins_at(event.unsafe(), answer.x, u)
        level, reach_95 = margins.system(), Z_95 * np.sqrt(margins.variance)
        ends = [margins._replace(mean=margins.mean + s * reach_95).system() for s in (-1, 1)]
    elif answer.boundary:
        level, ends = answer.boundary.decisions(u), []  # A classifier has no error.
    else:
        return
    level = level.reshape(_GRID, _GRID)
    if level.min() < 0 < level.max():
        values = task.space.points(answer.x, u)[:, len(answer.x) :]
        x, y = values[:, shown].T.reshape(2, _GRID, _GRID)
        axes.contourf(x, y, level, [0, np.inf], colors=ORANGE, alpha=0.12)
        axes.contour(x, y, level, [0], colors="black", linewidths=1)
        for end in (own.reshape(level.shape) for own in ends if own.min() < 0 < own.max()):
            axes.contour(x, y, end, [0], colors="black", linewidths=0.6, linestyles=":")
        if ends:
            axes.plot([], [], "k:", lw=0.6, label="95 % band")
