"""The next batch is chosen among candidates drawn by their contributions to the answer's error."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from jkrig.estimation.model_error import ScorePosterior
from jkrig.learning.acquisition import Rule
from jkrig.learning.batches import CANDIDATES, Pool, greedy_batch, with_mode_candidates
from jkrig.learning.levels import Allowance, Runs
from jkrig.numerics.types import Rng
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import resample

# `Needs` gives each criterion's posterior at some designs, and each design's priority for runs.
Needs = Iterable[tuple[ScorePosterior, np.ndarray]]


def refinement(
    subproblem: Subproblem,
    units: np.ndarray,
    needs: Needs,
    rule: Rule | None,
    data: Simulations,
    allowance: Allowance,
    rng: Rng,
) -> Runs:
    space, surrogate = subproblem.task.space, subproblem.surrogate
    designs, u, contributions = _pool(subproblem, units, needs)
    total = contributions.sum(axis=1)
    batches, count = [tuple(level.points[:0] for level in data.levels)], allowance.runs
    # A large batch is chosen in parts, so that each has several candidates for every choice.
    for size in np.diff([*range(0, count, CANDIDATES // 4), count]):
        order = rng.permutation(len(total))
        drawn = order[resample(total[order], CANDIDATES, rng)]
        rows, repeats = np.unique(drawn, return_counts=True)
        # A given design must stay as it is, to its last digit.
        task = subproblem.task
        points = (
            space.points(task.start, u[rows]) if task.is_fixed else space.at(designs[rows], u[rows])
        )
        importance = contributions[rows].toarray() * (repeats / total[rows])[:, None]
        points, importance = with_mode_candidates(space, surrogate, data, points, importance, rng)
        part = allowance._replace(cost=allowance.cost * size / count, runs=size)
        batches.append(
            greedy_batch(space, surrogate, Pool(points, importance), rule, part, data, rng)
        )
    return tuple(map(np.vstack, zip(*batches, strict=True)))


def _pool(
    subproblem: Subproblem, units: np.ndarray, needs: Needs
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """List every pair of a design and a sample of any criterion, with its contribution by column.

    A criterion reads few columns, so a dense table would grow with the square of their number.
    """
    designs, normals, contributions = [], [], []
    for criterion, (posterior, priorities) in zip(subproblem.criteria, needs, strict=True):
        if not criterion.integrand:
            continue
        own = posterior.contributions + 1e-12 * (posterior.contributions.max() or 1.0)
        own = own * (priorities / own.sum(axis=(1, 2)))[:, None, None]
        columns = criterion.columns(subproblem.surrogate)
        places = sparse.eye_array(len(subproblem.surrogate.sources), format="csr")[columns]
        contributions.append(sparse.csr_array(own.reshape(-1, own.shape[-1])) @ places)
        designs.append(np.repeat(units, len(posterior.u), axis=0))
        normals.append(np.tile(posterior.u, (len(units), 1)))
    return np.concatenate(designs), np.concatenate(normals), sparse.vstack(contributions, "csr")
