"""New simulations around the designs of a front that have not converged."""

from functools import partial

import numpy as np

from jkrig.sampling.chunks import in_chunks
from jkrig.sampling.classifier import decisions, train
from jkrig.sampling.densities import sobol
from jkrig.strategies.modu_aim import fronts
from jkrig.strategies.modu_aim.search import Designs, Predictive
from jkrig.strategies.parts.uncertainty import linearised


def around(front: Designs, moving: np.ndarray, count: int, rng: np.random.Generator) -> tuple:
    """Designs from a kernel density on the `moving` members, and the member behind each."""
    size, dimension = front.units.shape
    members = rng.choice(np.flatnonzero(moving) if moving.any() else size, count)
    bandwidth = np.maximum(front.units.std(axis=0) * size ** (-1 / (dimension + 4)), 0.08)
    units = front.units[members] + bandwidth * rng.standard_normal((count, dimension))
    return np.clip(units, 0, 1), members


def non_dominated(
    predictive: Predictive, front: Designs, count: int, rng: np.random.Generator
) -> tuple:
    """Designs that a classifier puts on the front's side, and the member nearest to each."""
    dimension = front.units.shape[1]
    objectives = predictive.objectives(front)
    others = predictive(sobol(256, dimension, rng))
    slack = 0.03 * fronts.spans(objectives)
    good = ~fronts.dominated(predictive.objectives(others), objectives, slack)
    labels = np.append(np.ones(len(objectives), bool), good & (predictive.violation(others) == 0))
    candidates = sobol(16 * count, dimension, rng)
    s = decisions(train(np.vstack([front.units, others.units]), labels), candidates)
    units = rng.permutation(candidates[s >= min(-1.0, np.sort(s)[-count])])[:count]
    return units, np.argmin(np.sum((units[:, None] - front.units) ** 2, axis=2), axis=1)


def _owners(
    predictive: Predictive, front: Designs, members: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Whose density gives each candidate its θ (Eq. 10). A constraint counts if nearly active."""
    weights = fronts.tchebycheff_weights(predictive.objectives(front))
    activity = np.exp(-4 * front.scores[:, predictive.count :] ** 2)
    simulated = [goal.integrand is not None for goal in predictive.goals.entries]
    shares = (np.hstack([weights, activity]) + 1e-3)[members] * simulated
    return np.argmax(np.log(shares + 1e-300) + rng.gumbel(size=shares.shape), axis=1)


def refinement(
    predictive: Predictive,
    front: Designs,
    units: np.ndarray,
    members: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The third of the candidates with the largest predicted error, thinned by clustering."""
    goals, problem = predictive.goals, predictive.goals.task.problem
    owners = _owners(predictive, front, members, rng)
    points = np.zeros((len(units), len(problem._names)))
    priority = np.zeros(len(units))
    for index in np.unique(owners):
        goal = goals.entries[index]
        own = owners == index
        density = goal.density if goal.density and goal.is_chance else goal.proposal()
        u = rng.permutation(density.draw(int(own.sum()), rng).u)
        u = np.resize(u, (own.sum(), u.shape[1]))
        points[own] = problem._points(problem._from_unit(units[own]), u)
        X = points[own][:, problem._columns]
        _, slopes, deviations = in_chunks(partial(linearised, goal.integrand), X)
        error = np.sum(np.abs(slopes[:, 0]) * deviations, axis=1)
        priority[own] = (np.argsort(np.argsort(error)) + 1) / len(error)  # Ranks, free of units
    if crashes := goals.surrogate.crashes:
        priority -= decisions(crashes, points[:, problem._columns]) > 0
    points = points[np.argsort(-priority)[: len(points) // 3]]
    return points[fronts.representatives(points[:, problem._columns], count, rng)]
