"""Space-filling points make the first design, and later fill the gaps between the runs."""

import numpy as np
from scipy.special import ndtri

from jkrig.learning.tuning import TUNING
from jkrig.measures.measure import NEGLIGIBLE
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import SamplingConstraints, admissible_units, is_constrained
from jkrig.optimize.box import Box
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Task
from jkrig.sampling.densities import TAIL_REACH
from jkrig.sampling.designs import column_scales, farthest_points, space_filling

# Designs closer than this in the unit cube would make the correlation matrix singular.
_SAME_DESIGN = 1e-7


def first_size(task: Task, wanted: int, data: Simulations) -> int:
    """Give the size of a first design, `data` included. It leaves half a budget to adapt with."""
    return int(min(wanted, max(np.ceil(data.remaining / 2), len(task.space.inputs) + 2)))


def first_design(task: Task, wanted: int, data: Simulations, rng: Rng) -> np.ndarray:
    """Give what `data` lacks of a first design. Old runs count only for the points they cover."""
    count = max(first_size(task, wanted, data) - data.proposed, 0)
    if (
        task.is_follow_up
        and len(data.succeeded) >= wanted
        and not unseen_designs(task, data, TUNING.few_designs)
    ):
        count = 0  # The kriging variance and the checks tell where the earlier runs do not reach.
    # Repeats separate noise from fine detail, before the runs lie close enough to do so.
    repeats = count // TUNING.repeated if task.problem.noise else 0
    points = filling_points(task, count - repeats, rng)
    points = np.vstack([points, points[:repeats]])
    if len(old := data[: max(len(data) - data.proposed, 0)]) and count > 1:
        points = points[~_covered(task, points, old.points)]
    return points[: data.affordable(len(points))]


def unseen_designs(task: Task, data: Simulations, most: int) -> list[str]:
    """Name the design variables that the runs had at `most` so many values, and not those asked."""
    space, seen = task.space, task.space.designs(data.succeeded.points)
    given = task.start[None] if task.conditions is None else task.conditions
    asked = np.array([space.lower, space.upper]) if task.is_search else given
    return [
        space.design[place]
        for place in np.flatnonzero(space.read_designs)
        if len(own := np.unique(seen[:, place])) <= most and not np.isin(asked[:, place], own).all()
    ]


def _covered(task: Task, points: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Tell which points have an old run of their own, as near as a neighbour and as far out."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    space = task.space
    read = space.read_designs
    if task.is_fixed:  # Runs at other designs say little of this one.
        old = old[(space.designs(old) == task.start)[:, read].all(axis=1)]
        read = np.zeros_like(read)
    # A design that only moves random inputs may be unknown, so those count by their values.
    Z, known = (
        np.hstack([space.units(p)[:, read], space.normals(p, task.start)]) for p in (points, old)
    )
    Z, known = ((rows - Z.mean(axis=0)) / column_scales(Z) for rows in (Z, known))
    spacing = np.median(np.sort(cdist(Z, Z), axis=1)[:, 1])
    far = np.linalg.norm(known, axis=1) >= TUNING.old_run_reach * np.linalg.norm(
        Z, axis=1, keepdims=True
    )
    serves = far & (cdist(Z, known) <= spacing)
    rows, columns = linear_sum_assignment(serves, maximize=True)
    return np.isin(np.arange(len(points)), rows[serves[rows, columns]])


def filling_points(task: Task, count: int, rng: Rng) -> np.ndarray:
    """Give points that fill the random inputs' space and the admissible designs.

    The user's start is the first design. If the design is fixed, all points have it.
    """
    space, lattice = task.space, task.space.lattice
    designs = 0 if task.is_fixed or task.conditions is not None else len(space.design)
    unit = space_filling(count, designs + len(space.uncertain), rng)
    # Discrete variables take the middles of their strata, so that each value gets its share.
    if count and designs:
        middles = (np.floor(unit[:, :designs] * count) + 0.5) / count
        unit[:, :designs] = np.where(
            lattice.discrete, lattice.scattered(middles), unit[:, :designs]
        )
    if count and is_constrained(task):
        units = admissible_units(task, Box.whole(designs), max(TUNING.drawn, 4 * count), rng)
        spread = units[farthest_points(places := lattice.embedded(units), places[:0], count)]
        unit[:, :designs] = np.resize(spread, (count, designs))
    # Probabilities are decided in the tails. In few dimensions a design can afford to reach them.
    scale = 1 + TAIL_REACH / max(len(space.uncertain), 2) ** 0.75 if task.has_tails else 1
    u = scale * ndtri((unit[:, designs:] * count + 0.5) / (count + 1))
    x = space.from_unit(unit[:, :designs]) if designs else task.start
    if (conditions := task.conditions) is not None:  # They take turns, the farthest apart first.
        places = lattice.embedded(space.to_unit(conditions))
        order = farthest_points(places, places[:0], len(places)) if len(places) > 1 else [0]
        x = conditions[np.resize(order, count)]
    if designs and count and task.x is not None:
        x[0] = task.x
    return _with_rare_values(space, space.points(x, u), rng)


def _with_rare_values(space: InputSpace, points: np.ndarray, rng: Rng) -> np.ndarray:
    """Give runs to the likeliest unseen values of discrete inputs, of which a fit knows nothing."""
    for place, marginal in space.random.discrete.items():
        column, masses = points[:, len(space.design) + place], marginal.masses
        values = np.asarray(marginal.values)[np.argsort(-masses)[: np.sum(masses > NEGLIGIBLE)]]
        spare = np.setdiff1d(np.arange(len(column)), np.unique(column, return_index=True)[1])
        unseen = values[~np.isin(values, column)][: len(spare) // 3]
        column[rng.permutation(spare)[: len(unseen)]] = unseen
    return points


def farthest_from(
    space: InputSpace, points: np.ndarray, data: Simulations, count: int
) -> np.ndarray:
    """Choose `count` points, each the farthest from the simulations and from those before it."""
    fresh, known = space.spaced(points), space.spaced(data.asked)
    scale = column_scales(fresh)
    return points[farthest_points(fresh / scale, known / scale, count)]


def worth_simulating(
    task: Task, unit: np.ndarray, data: Simulations, limits: SamplingConstraints = ()
) -> bool:
    """Tell whether the sampling constraints admit the design, and it would repeat no run."""
    space = task.space
    nearest = np.abs(space.units(data.points) - unit).max(axis=1).min()
    allowed = all(limit(space.named(space.from_unit(unit))) <= 0 for limit in limits)
    return bool(space.uncertain or nearest > _SAME_DESIGN) and allowed
