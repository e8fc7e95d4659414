"""Pictures of a study's result."""

from itertools import combinations
from typing import Any

import jax
import numpy as np

from jkrig.kriging.precision import with_float64
from jkrig.plots.canvas import BLUE, GREEN, GREY, ORANGE, label, panels, pick
from jkrig.problem.measures import Chance
from jkrig.problem.surrogate import Integrand
from jkrig.problem.training import observed_terms
from jkrig.running.results import Front, Result, Risk


def _convergence(axes: Any, result: Result | Risk) -> None:
    calls, values = np.array([(h.nfev, h.fun) for h in result.history]).T
    lower, upper = np.array(
        [h.interval or (h.fun - 1.96 * h.error, h.fun + 1.96 * h.error) for h in result.history]
    ).T
    objective = result._task.objectives[0]
    axes.fill_between(calls, lower, upper, color=BLUE, alpha=0.2, lw=0)
    axes.plot(calls, values, "o-", ms=3, color=BLUE)
    if isinstance(objective, Chance) and values.min() > 0:
        axes.set_yscale("log")
        axes.set_ylim(values.min() / 3, min(3 * values.max(), 1.5))
    name = str(objective)
    label(
        axes,
        "simulator calls",
        name if len(name) < 32 else "objective",
        "Convergence" + ", with 95 % band" * bool(np.any(upper > lower)),
    )


def plot_result(result: Result) -> Any:
    """The path and its trust regions for pairs of design variables, and the convergence."""
    from matplotlib.patches import Rectangle

    design, history = result._task.problem.design, result.history
    names = list(design)[:10]
    pairs = [
        (names[min(i, len(names) - 2)], names[min(i + 1, len(names) - 1)])
        for i in range(0, len(names), 2)
    ]
    figure, (*maps, last) = panels(len(pairs) + 1)
    for axes, (a, b) in zip(maps, pairs, strict=True):
        if a == b:  # One variable: its path over the calls
            axes.plot([h.nfev for h in history], [h.x[a] for h in history], "o-", ms=3, color=BLUE)
            axes.set_ylim(design[a])
            label(axes, "simulator calls", a, "Path")
            continue
        axes.scatter(
            result.simulations[a],
            result.simulations[b],
            s=4,
            color=GREY,
            alpha=0.4,
            lw=0,
            label="simulations",
        )
        for age, region in enumerate(h.region for h in history if h.region):
            (left, right), (bottom, top) = region[a], region[b]
            box = Rectangle(
                (left, bottom), right - left, top - bottom, fill=False, color=GREEN, lw=0.8
            )
            box.set(
                alpha=0.25 + 0.75 * age / len(history), label="trust regions" if not age else None
            )
            axes.add_patch(box)
        axes.plot(
            [h.x[a] for h in history],
            [h.x[b] for h in history],
            "o-",
            ms=3,
            lw=1,
            color=BLUE,
            label="path",
        )
        axes.plot(result.x[a], result.x[b], "*", ms=13, color=ORANGE, clip_on=False, label="result")
        axes.set(xlim=design[a], ylim=design[b])
        label(axes, a, b, "Path")
    if len(names) > 1:
        figure.legend(
            *maps[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
        )
    _convergence(last, result)
    return figure


def plot_front(front: Front) -> Any:
    """For each pair of objectives, the front with its errors over the earlier fronts."""
    objectives = front._task.objectives
    pairs = list(combinations(range(len(objectives)), 2))
    figure, grid = panels(len(pairs))
    for axes, (i, j) in zip(grid, pairs, strict=True):
        for age, earlier in enumerate(front.history[:-1]):
            shade = str(0.85 - 0.5 * age / len(front.history))
            axes.scatter(
                earlier.fun[:, i],
                earlier.fun[:, j],
                s=5,
                color=shade,
                label=None if age else "earlier fronts",
            )
        x, y = front.fun[:, i], front.fun[:, j]
        axes.errorbar(
            x,
            y,
            front.error[:, j],
            front.error[:, i],
            "o",
            ms=2.5,
            lw=0.4,
            color=BLUE,
            label=f"after {front.nfev} calls",
        )
        label(axes, objectives[i], objectives[j], "Pareto front, with standard errors")
    grid[0].legend(fontsize=8, frameon=False)
    return figure


@with_float64
def plot_risk(risk: Risk, *, inputs: Any = None) -> Any:
    """The limit state with the simulations, in the plane of two `inputs`; and the convergence."""
    task, data = risk._task, risk._data
    problem = task.problem
    event = task.measures[0]
    points = data.points
    fails = observed_terms(event, data)[:, 0] > 0.5
    u = problem._normals(points)
    # The plane passes through the likeliest failure seen, along the inputs that drive it.
    likeliest = u[np.lexsort((np.linalg.norm(u, axis=1), ~fails))[0]]
    names = list(problem.uncertain)
    shown = (
        [pick(names, n, "uncertain input") for n in inputs]
        if inputs
        else sorted(np.argsort(-np.abs(likeliest))[:2])
    )
    figure, (plane, last) = panels(2)
    columns = [len(problem.design) + index for index in shown]
    vertical = points[:, columns[1]] if len(shown) > 1 else data.responses[task.responses[0]]
    for rows, colour, name in ((~fails, BLUE, "safe"), (fails, ORANGE, "failed")):
        plane.scatter(
            points[rows, columns[0]][:5000],
            vertical[rows][:5000],
            s=10,
            color=colour,
            label=name,
            zorder=3,
        )
    if len(shown) > 1:
        _limit_state(plane, risk, likeliest, shown, u)
    label(
        plane,
        names[shown[0]],
        names[shown[1]] if len(shown) > 1 else task.responses[0],
        "Limit state" + " (a slice; samples projected)" * (len(names) > 2),
    )
    plane.legend(fontsize=8)
    _convergence(last, risk)
    return figure


def _limit_state(
    axes: Any, risk: Risk, through: np.ndarray, shown: list[int], seen: np.ndarray
) -> None:
    problem = risk._task.problem
    report = risk._report
    size = 128
    reach = max(4.0, np.abs(seen[:, shown]).max() + 0.3)
    scores = np.tile(through @ np.asarray(problem._random.mixing).T, (size * size, 1))
    scores[:, shown] = np.stack(
        np.meshgrid(*[np.linspace(-reach, reach, size)] * 2), axis=-1
    ).reshape(-1, 2)
    u = np.linalg.solve(np.asarray(problem._random.mixing), scores.T).T
    if report.surrogate:
        integrand = Integrand.of(report.surrogate, risk._task.measures[0])
        level = np.asarray(jax.jit(Integrand.at)(integrand, report.x, u)[0][:, 0]) - 0.5
    elif report.classifier:
        level = np.asarray(report.classifier.decision(u))
    else:
        return
    if level.min() < 0 < level.max():
        x, y = problem._points(report.x, u)[:, len(problem.design) + np.array(shown)].T.reshape(
            2, size, size
        )
        axes.contourf(x, y, level.reshape(size, size), [0, np.inf], colors=ORANGE, alpha=0.12)
        axes.contour(x, y, level.reshape(size, size), [0], colors="black", linewidths=1)
