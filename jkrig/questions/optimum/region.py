"""A few designs stand for the trust region when the optimum is compared with its rivals."""

from typing import cast

import numpy as np

from jkrig.estimation.observed import observed_terms
from jkrig.learning.tuning import TUNING
from jkrig.measures.measure import Measure
from jkrig.numerics.types import Rng
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import ROUGH_SAMPLES, Criterion
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.questions.optimum.contenders import contenders
from jkrig.sampling.densities import sobol


def promising_runs(subproblem: Subproblem, data: Simulations, revealing: Simulations) -> np.ndarray:
    """Give the designs whose runs hint at a basin too narrow for scattered designs to find."""
    objective, good = subproblem.criteria[0], data.succeeded
    best = good.points[:0]
    if objective.integrand and not objective.is_probability:
        values = observed_terms(cast(Measure, objective.quantity), good)[:, 0]
        best = good.points[np.argsort(values)[: TUNING.leading_runs]]
    units = subproblem.task.space.units(np.vstack([best, revealing.points[: TUNING.leading_runs]]))
    return np.nan_to_num(units, nan=0.5).clip(0, 1)


def rival_designs(
    subproblem: Subproblem,
    centre: np.ndarray,
    width: float,
    basins: list[np.ndarray],
    rng: Rng,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the designs to compare, `centre` first, and their radii in the region (inf outside)."""
    dimension = len(centre)
    count = 16 * -(-(2 * dimension + 22) // 16)  # The sizes are few, since each one compiles anew.
    far = [basin for basin in basins if np.abs(basin - centre).max() > width / 4]
    spare = count - 1 - 2 * dimension - len(far)
    directions = rng.standard_normal((spare // 2, dimension))
    # The radii run from near the centre to the edge.
    radii = np.linspace(0.15, 0.8, len(directions))[:, None]
    inside = radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension), inside])
    axes = _principal_axes(subproblem.criteria[0], centre, width, rng)
    shaped = np.clip(centre + width / 2 * offsets @ axes, 0, 1)
    # A design that a bound has pushed back says nothing about the region's edge.
    moved = np.abs(shaped - centre).max(axis=1) / (width / 2)
    reach = np.minimum(np.linalg.norm(offsets, axis=1), 4 * moved)
    # The axes come from the surrogate, so other designs fill the region whatever it believes.
    filling = Box.around(centre, width).place(sobol(spare - len(inside), dimension, rng))
    reach = np.append(reach, np.abs(filling - centre).max(axis=1) / (width / 2))
    return np.vstack([shaped, filling, *far]), np.append(reach, np.full(len(far), np.inf))


def allowed_rivals(
    subproblem: Subproblem, found: list[np.ndarray], width: float, rng: Rng
) -> tuple[np.ndarray, np.ndarray]:
    """Give `rival_designs` for discrete variables. `found` holds the optima, the best first."""
    centre, free = found[0], ~subproblem.task.space.lattice.discrete
    axes = np.eye(len(centre))[free]
    offsets = np.vstack([0 * centre, *(reach * axes for reach in (1, -1, 0.3, -0.3))])
    around = np.clip(centre + width / 2 * offsets, 0, 1)
    count = 16 * -(-(len(around) + TUNING.contenders) // 16) - len(around)
    others = contenders(subproblem, found, count, rng)
    radii = np.abs(around - centre).max(axis=1) / (width / 2)
    return np.vstack([around, others]), np.append(radii, np.full(len(others), np.inf))


def _principal_axes(objective: Criterion, centre: np.ndarray, width: float, rng: Rng) -> np.ndarray:
    """Give axes that span the region, long along the objective's valleys and short across them."""
    axes = np.eye(len(centre))
    if not objective.integrand or len(centre) == 1:
        return axes
    score = objective.score(centre, ROUGH_SAMPLES, rng)
    steps = np.where(centre < 0.5, 1, -1) * width / 5
    here = score(centre)[1]
    rises = np.array([score(centre + step)[1] - here for step in np.diag(steps)])
    hessian = np.nan_to_num(rises / steps[:, None])
    curvatures, directions = np.linalg.eigh(hessian + hessian.T)
    curvatures = np.abs(curvatures).clip(TUNING.least_curvature * np.abs(curvatures).max() + 1e-300)
    return (directions * np.sqrt(curvatures.min() / curvatures)).T
