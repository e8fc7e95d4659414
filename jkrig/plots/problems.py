"""A picture of a problem's uncertain inputs."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr

from jkrig.common.facade import inner
from jkrig.numerics.precision import with_float64
from jkrig.plots.canvas import BLUE, label, panels
from jkrig.problem.problem import Problem


@with_float64
def plot_problem(problem: Problem) -> Figure:
    """The density of each uncertain input, at the middle design."""
    if not problem.uncertain:
        raise ValueError("this problem has no uncertain inputs to draw")
    scores = np.linspace(-3, 3, 201)
    points = inner(problem).quantiles(scores)
    figure, grid = panels(len(problem.uncertain), 4)
    for axes, name, edges in zip(
        grid, problem.uncertain, points.T[len(problem.design) :], strict=True
    ):
        density = np.diff(ndtr(scores)) / np.maximum(np.diff(edges), 1e-300)
        axes.fill_between((edges[1:] + edges[:-1]) / 2, density, color=BLUE, alpha=0.5, lw=0)
        axes.set_ylim(bottom=0)
        label(axes, name, "density")
    return figure
