"""Points that fill the space: the first design, and candidates under sampling constraints."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from jkrig.numerics.types import Rng
from jkrig.optimize.box import Box
from jkrig.problem.measures import ProbabilityMeasure
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Task
from jkrig.sampling.densities import TAIL_REACH, sobol
from jkrig.sampling.designs import column_scales, farthest_points, space_filling

SamplingConstraints = Sequence[Callable[[dict[str, float]], float]]

# Tries at filling a box whose sampling constraints admit little of it.
_TRIES = 20
# Designs closer than this in the unit cube would make the correlation matrix singular.
_SAME_DESIGN = 1e-7


def first_size(task: Task, wanted: int, data: Simulations) -> int:
    """The size of a first design, `data` included. It leaves half of a budget to adapt with."""
    return int(min(wanted, max(np.ceil(data.remaining / 2), len(task.space.inputs) + 2)))


def first_design(task: Task, wanted: int, data: Simulations, rng: Rng) -> np.ndarray:
    """What `data` lacks of a first design."""
    return filling_points(task, data.affordable(first_size(task, wanted, data) - len(data)), rng)


def filling_points(task: Task, count: int, rng: Rng) -> np.ndarray:
    """Over the design space with the user's start, or at the fixed design; and over θ."""
    space = task.space
    designs = 0 if task.kind == "failure_probability" else len(space.design)
    unit = space_filling(count, designs + len(space.uncertain), rng)
    # Probabilities are decided in the tails. In few dimensions a design can afford to reach them.
    tails = any(isinstance(measure, ProbabilityMeasure) for measure in task.measures)
    scale = 1 + TAIL_REACH / max(len(space.uncertain), 2) ** 0.75 if tails else 1
    u = scale * ndtri((unit[:, designs:] * count + 0.5) / (count + 1))
    x = space.from_unit(unit[:, :designs]) if designs else task.start
    if designs and count and task.x is not None:
        x[0] = task.x
    return space.points(x, u)


def farthest_from(
    space: InputSpace, points: np.ndarray, data: Simulations, count: int
) -> np.ndarray:
    """`count` of the points, each the farthest from the simulations and from those before it."""
    fresh, known = space.model_inputs(points), space.model_inputs(data.points)
    scale = column_scales(fresh)
    return points[farthest_points(fresh / scale, known / scale, count)]


def _admissible(space: InputSpace, unit: np.ndarray, limits: SamplingConstraints) -> bool:
    return all(limit(space.named(space.from_unit(unit))) <= 0 for limit in limits)


def admissible_designs(
    space: InputSpace, box: Box, limits: SamplingConstraints, count: int, rng: Rng
) -> np.ndarray:
    """Designs in the box at which no sampling constraint is positive."""
    kept = []
    for _ in range(_TRIES):
        units = box.place(sobol(count, len(box.lower), rng))
        kept += [unit for unit in units if _admissible(space, unit, limits)]
        if len(kept) >= count // 4:
            break
    if not kept:
        raise ValueError("the sampling constraints leave no design to simulate")
    return np.array(kept)


def worth_simulating(
    space: InputSpace, unit: np.ndarray, data: Simulations, limits: SamplingConstraints = ()
) -> bool:
    """Whether the design is admissible, and would not repeat a simulation."""
    nearest = np.abs(space.units(data.points) - unit).max(axis=1).min()
    return bool(space.uncertain or nearest > _SAME_DESIGN) and _admissible(space, unit, limits)
