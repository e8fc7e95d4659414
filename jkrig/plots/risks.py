"""Pictures of a failure probability."""

from typing import Any, cast

import jax
import numpy as np

from jkrig.kriging.precision import with_float64
from jkrig.plots.canvas import BLUE, ORANGE, label, panels, pick
from jkrig.plots.convergence import draw_objective
from jkrig.problem.chances import Event
from jkrig.problem.surrogate import Integrand
from jkrig.problem.training import observed_terms
from jkrig.running.results import Risk

_MOST_DOTS = 5000
_GRID = 128


@with_float64
def plot_risk(risk: Risk, *, inputs: Any = None) -> Any:
    """The limit state with the simulations, in the plane of two `inputs`; and the convergence."""
    task, data = risk._task, risk._data
    problem, names = task.problem, list(task.problem.uncertain)
    fails = observed_terms(task.measures[0], data)[:, 0] > 0.5
    u = problem._normals(data.points)
    # The plane passes through the likeliest failure seen, along the inputs that drive it.
    likeliest = u[np.lexsort((np.linalg.norm(u, axis=1), ~fails))[0]]
    shown = sorted(np.argsort(-np.abs(likeliest))[:2])
    if inputs is not None:
        if isinstance(inputs, str) or len(set(inputs)) != 2:
            raise ValueError(f"inputs must be two of {names}, not {inputs!r}")
        shown = [pick(names, name, "uncertain input") for name in inputs]

    figure, (plane, last) = panels(2)
    sides = [(names[index], data.points[:, len(problem.design) + index]) for index in shown]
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
            plane.scatter(x[rows][:_MOST_DOTS], y[rows][:_MOST_DOTS], s=10, zorder=3, **style)
    label(plane, across, up, "Limit state" + " (a slice; samples projected)" * (len(names) > 2))
    plane.legend(fontsize=8)
    draw_objective(last, risk)
    return figure


@jax.jit
def _margin(integrand: Integrand, x: jax.Array, u: jax.Array) -> jax.Array:
    """Positive in failure, and continuous, so that its zero is a smooth line."""
    surrogate = integrand.surrogate
    X = surrogate.inputs(x, u)
    margin, _ = cast(Event, integrand.measure)._margins(surrogate.predict(X))
    return (
        margin
        if surrogate.crashes is None
        else jax.numpy.maximum(margin, surrogate.crashes._decide(X))
    )


def _limit_state(
    axes: Any, risk: Risk, through: np.ndarray, shown: list[int], reach: float
) -> None:
    problem, report = risk._task.problem, risk._report
    mixing = np.asarray(problem._random.mixing)
    scores = np.tile(through @ mixing.T, (_GRID**2, 1))
    line = np.linspace(-reach, reach, _GRID)
    scores[:, shown] = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    u = np.linalg.solve(mixing, scores.T).T
    if report.surrogate:
        level = _margin(Integrand.of(report.surrogate, risk._task.measures[0]), report.x, u)
    elif report.classifier:
        level = report.classifier.decision(u)
    else:
        return
    level = np.reshape(level, (_GRID, _GRID))
    if level.min() < 0 < level.max():
        values = problem._points(report.x, u)[:, len(problem.design) :]
        x, y = values[:, shown].T.reshape(2, _GRID, _GRID)
        axes.contourf(x, y, level, [0, np.inf], colors=ORANGE, alpha=0.12)
        axes.contour(x, y, level, [0], colors="black", linewidths=1)
