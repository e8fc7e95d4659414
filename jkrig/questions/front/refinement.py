"""New simulations go around the designs of a front that have not converged."""

from typing import cast

import numpy as np
from scipy.spatial.distance import cdist

from jkrig.estimation.population import Population
from jkrig.estimation.sample_average import pointwise
from jkrig.learning.acquisition import Acquisition, Candidates, Rule
from jkrig.learning.batches import CANDIDATES, Pool, greedy_batch
from jkrig.learning.levels import Allowance, Runs, open_levels
from jkrig.learning.tuning import TUNING
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import are_new
from jkrig.problem.simulations import Simulations
from jkrig.questions.front.dominance import dominated, representatives, spans, tchebycheff_weights
from jkrig.questions.front.predictive import Designs, Predictive
from jkrig.sampling.classifier import train
from jkrig.sampling.densities import sobol


class Clustering(Acquisition):
    """`Clustering`, the default rule, gives one run to each of a batch's `count` clusters.

    The kriging variance alone would draw the runs outwards, and more of them would be needed.
    """

    def __init__(self, count: int) -> None:
        self.count, self.centres = count, np.empty(0)

    def __call__(self, candidates: Candidates) -> np.ndarray:
        places, taken = candidates.places, candidates.taken
        if not len(self.centres):  # Each run that is still out serves a cluster too.
            self.centres = places[representatives(places, self.count + len(taken), candidates.rng)]
        gaps = cdist(self.centres, taken).min(axis=1, initial=np.inf)
        if not gaps.any():  # Every centre has a run, and so repeats average the noise.
            return candidates.reduction
        return -np.linalg.norm(places - self.centres[np.argmax(gaps)], axis=1)


def _around(front: Designs, moving: np.ndarray, count: int, rng: Rng) -> tuple:
    """Draw designs from a kernel density on the `moving` members, and give each one's member."""
    size, dimension = front.units.shape
    members = rng.choice(np.flatnonzero(moving) if moving.any() else size, count)
    bandwidth = (front.units.std(axis=0) * size ** (-1 / (dimension + 4))).clip(
        TUNING.least_bandwidth
    )
    units = front.units[members] + bandwidth * rng.standard_normal((count, dimension))
    return np.clip(units, 0, 1), members


def _non_dominated(predictive: Predictive, front: Designs, count: int, rng: Rng) -> tuple:
    """Draw designs that a classifier puts on the front's side, and give the nearest members."""
    dimension = front.units.shape[1]
    objectives = predictive.objectives(front)
    others = predictive(sobol(256, dimension, rng))
    slack = TUNING.nearly_optimal * spans(objectives)
    good = ~dominated(predictive.objectives(others), objectives, slack)
    labels = np.append(np.ones(len(objectives), bool), good & (predictive.violation(others) == 0))
    candidates = sobol(16 * count, dimension, rng)
    s = train(np.vstack([front.units, others.units]), labels).decisions(candidates)
    units = rng.permutation(candidates[s >= min(-1.0, np.sort(s)[-count])])[:count]
    return units, np.argmin(np.sum((units[:, None] - front.units) ** 2, axis=2), axis=1)


def _owners(predictive: Predictive, front: Designs, members: np.ndarray, rng: Rng) -> np.ndarray:
    """Choose the criterion whose density gives each candidate its θ (Eq. 10).

    A constraint counts only if it is nearly active.
    """
    weights = tchebycheff_weights(predictive.objectives(front))
    activity = np.exp(-0.5 * (front.scores[:, predictive.count :] / TUNING.front_active) ** 2)
    simulated = [population is not None for population in predictive.populations]
    shares = (np.hstack([weights, activity]) + 1e-3)[members] * simulated
    return np.argmax(np.log(shares + 1e-300) + rng.gumbel(size=shares.shape), axis=1)


def refined_front(
    predictive: Predictive,
    data: Simulations,
    sampling: str,
    rule: Rule | None,
    rng: Rng,
    allowance: Allowance,
    front: Designs,
    moving: np.ndarray,
) -> Runs:
    """Choose runs among the third of the candidates with the largest predicted error."""
    subproblem, space = predictive.subproblem, predictive.subproblem.task.space
    surrogate, count = subproblem.surrogate, int(allowance.cost)
    size = max(CANDIDATES, 12 * count)
    if sampling == "around":
        units, members = _around(front, moving, size, rng)
        units = space.lattice.mutated(units, rng)
    else:
        units, members = _non_dominated(predictive, front, size, rng)
    owners = _owners(predictive, front, members, rng)
    points, priority = np.zeros((size, len(space.names))), np.zeros(size)
    for index in np.unique(owners):
        population = cast(Population, predictive.populations[index])
        own = np.flatnonzero(owners == index)
        # Each candidate takes its θ from the integrand at its own member of the front.
        own = own[np.argsort(members[own], kind="stable")]
        rows, counts = np.unique(members[own], return_counts=True)
        xs = space.from_unit(front.units[rows])
        points[own] = space.at(
            units[own], population.integrand_draws(xs, counts, predictive.size, rng)
        )
        error = pointwise(population.integrand, points[own])[1].sum(axis=1)
        # Ranks are free of units, and so compare across criteria.
        priority[own] = (np.argsort(np.argsort(error)) + 1) / len(error)
    if crashes := surrogate.crashes:
        priority -= crashes.decisions(space.model_inputs(points)) > 0
    priority -= 2 * ~are_new(subproblem.task, points, data)
    pool = Pool.even(points[np.argsort(-priority)[: size // 3]], surrogate)
    # Only the default of `greedy_batch` weighs what a run tells against its level's cost.
    has_levels = allowance.cheap and len(open_levels(surrogate, data)) > 1
    rule = rule or (None if has_levels else Clustering(count))
    return greedy_batch(space, surrogate, pool, rule, allowance, data, rng)
