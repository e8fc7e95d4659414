"""This plot shows a problem's uncertain inputs."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from jkrig.common.facade import inner
from jkrig.numerics.precision import with_float64
from jkrig.plots.canvas import BLUE, FEW_VALUES, Canvas, Drawn, Panels, label, picks
from jkrig.problem.problem import Problem


@with_float64
def plot_problem(
    problem: Problem,
    *,
    inputs: Sequence[int | str] | int | str | None = None,
    ax: Panels | None = None,
) -> Drawn:
    """Draw the density of each uncertain input, at the middle design."""
    if not problem.uncertain:
        raise ValueError("this problem has no uncertain inputs to draw")
    scores = np.linspace(-3, 3, 201)
    points = inner(problem).quantiles(scores)
    names = list(problem.uncertain)
    places = picks(names, inputs, "uncertain input")
    canvas = Canvas(len(places), 4, ax, "`inputs`")
    discrete, columns = inner(problem).random.discrete, points.T[len(problem.design) :]
    for place, axes in zip(places, canvas.panels, strict=True):
        name, edges = names[place], columns[place]
        if own := discrete.get(place):
            values, masses = np.asarray(own.values), own.masses
            shown = (values >= edges[0]) & (values <= edges[-1]) | (len(values) <= FEW_VALUES)
            axes.vlines(values[shown], 0, masses[shown], color=BLUE, lw=3)
            axes.locator_params(axis="x", integer=name in inner(problem).axes)
        else:
            density = np.diff(ndtr(scores)) / np.maximum(np.diff(edges), 1e-300)
            axes.fill_between((edges[1:] + edges[:-1]) / 2, density, color=BLUE, alpha=0.5, lw=0)
        axes.set_ylim(bottom=0)
        label(axes, name, "probability" if own else "density")
    return canvas.drawn
