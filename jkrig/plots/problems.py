"""This plot shows a problem's uncertain inputs."""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from jkrig.common.facade import inner
from jkrig.numerics.precision import with_float64
from jkrig.plots.canvas import BLUE, FEW_VALUES, ORANGE, Canvas, Drawn, Panels, label, picks
from jkrig.problem.problem import Problem
from jkrig.problem.space import InputSpace
from jkrig.sampling.statistics import Z_95

_MOST_PAIRS, _EXAMPLES, _BINS, _DOTS = 8, 4, 50, 2048


@with_float64
def plot_problem(
    problem: Problem,
    *,
    inputs: Sequence[int | str] | int | str | None = None,
    ax: Panels | None = None,
) -> Drawn:
    """Draw the uncertain inputs' densities, bands and dependent pairs, at the middle design."""
    if not problem.uncertain:
        raise ValueError("this problem has no uncertain inputs to draw")
    space, scores = inner(problem), np.linspace(-3, 3, 201)
    names = list(space.groups)
    names = [names[place] for place in picks(names, inputs, "uncertain input")]
    pairs = _tied(space, names)[:_MOST_PAIRS] if ax is None else []
    canvas = Canvas(len(names) + len(pairs), 4, ax, "`inputs`")
    bands, points = space.ranges([-Z_95, 0.0, Z_95]), space.quantiles(scores)
    drawn = space.drawn(space.centre) if space.random.joints or pairs else points[:0]
    examples = space.table(space.drawn(space.centre, _EXAMPLES))
    for name, axes in zip(names, canvas.panels, strict=False):
        place = space.groups[name][0]
        edges, own = points[:, len(space.design) + place], space.random.discrete.get(place)
        places = getattr(problem.uncertain.get(name), "points", None)
        if places is not None and places.shape[-1] > 1:
            _map(axes, name, places.reshape(-1, places.shape[-1]), examples[name][1].ravel())
            continue
        if bands[name].ndim > 1:
            _bands(
                axes,
                name,
                bands[name].reshape(3, -1),
                examples[name].reshape(_EXAMPLES, -1),
                places,
            )
            continue
        is_discrete = space.discrete[len(space.design) + place]
        if is_discrete:
            values, counts = np.unique(drawn[:, len(space.design) + place], return_counts=True)
            values, masses = (
                (np.asarray(own.values), own.masses) if own else (values, counts / len(drawn))
            )
            shown = (values >= edges[0]) & (values <= edges[-1]) | (len(values) <= FEW_VALUES)
            axes.vlines(values[shown], 0, masses[shown], color=BLUE, lw=3)
            axes.locator_params(axis="x", integer=name in space.axes)
        elif place in space.random.in_joints:
            counts, edges = np.histogram(
                drawn[:, len(space.design) + place], _BINS, edges[[0, -1]].tolist()
            )
            axes.stairs(
                counts / len(drawn) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.5
            )
        else:
            density = np.diff(ndtr(scores)) / np.maximum(np.diff(edges), 1e-300)
            axes.fill_between((edges[1:] + edges[:-1]) / 2, density, color=BLUE, alpha=0.5, lw=0)
        axes.set_ylim(bottom=0)
        label(axes, name, "probability" if is_discrete else "density")
    for pair, axes in zip(pairs, canvas.panels[len(names) :], strict=True):
        across, up = (drawn[:_DOTS, space.names.index(name)] for name in pair)
        axes.scatter(across, up, s=3, color=BLUE, alpha=0.4, lw=0)
        label(axes, *pair)
    return canvas.drawn


def _tied(space: InputSpace, names: list[str]) -> list[tuple[str, str]]:
    """List the pairs of these inputs that a correlation or a joint law ties together."""
    ties = np.triu(np.abs(space.random.mixing @ np.transpose(space.random.mixing)), 1)
    order = np.argsort(-ties, axis=None)[: np.count_nonzero(ties)]
    pairs = [
        (space.uncertain[i], space.uncertain[j])
        for i, j in zip(*np.divmod(order, len(ties)), strict=True)
    ]
    for joint in space.random.joints:
        own = [space.uncertain[place] for place in joint.places]
        pairs += [*product(dict(joint.parents), own), *combinations(own, 2)]
    return [pair for pair in pairs if set(pair) <= set(names)]


def _bands(
    axes: Axes, name: str, quantiles: np.ndarray, examples: np.ndarray, points: np.ndarray | None
) -> None:
    along = np.arange(examples.shape[1]) if points is None else points.ravel()
    shown = np.argsort(along)[np.unique(np.linspace(0, len(along) - 1, _DOTS).astype(int))]
    low, median, high = quantiles[:, shown]
    axes.fill_between(along[shown], low, high, color=BLUE, alpha=0.25, lw=0)
    axes.plot(along[shown], examples[:, shown].T, color=BLUE, lw=0.7)
    axes.plot(along[shown], median, color=ORANGE, lw=1)
    axes.locator_params(axis="x", integer=points is None)
    label(axes, "entry" if points is None else "point", name, "Median, 95 % and draws")


def _map(axes: Axes, name: str, points: np.ndarray, values: np.ndarray) -> None:
    shown = np.random.default_rng(0).permutation(len(values))[: 4 * _DOTS]
    size = np.clip(2e4 / len(shown), 4, 150)
    dots = axes.scatter(points[shown, 0], points[shown, 1], size, values[shown], marker="s", lw=0)
    axes.figure.colorbar(dots, ax=axes)
    label(axes, "first coordinate", "second coordinate", f"A draw of {name}")
