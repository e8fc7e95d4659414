"""The next batch is chosen among candidates drawn by their contributions to the answer's error."""

from collections.abc import Iterable
from typing import NamedTuple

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


class Offer(NamedTuple):
    """An `Offer` lists pairs of a design and a sample, with each one's contribution by column.

    A criterion reads few columns, so a dense table would grow with the square of their number.
    """

    units: np.ndarray
    u: np.ndarray
    contributions: sparse.csr_array

    @classmethod
    def joined(cls, offers: Iterable["Offer"]) -> "Offer":
        units, u, contributions = zip(*offers, strict=True)
        return cls(np.concatenate(units), np.concatenate(u), sparse.vstack(contributions, "csr"))


def refinement(
    subproblem: Subproblem,
    units: np.ndarray,
    needs: Needs,
    rule: Rule | None,
    data: Simulations,
    allowance: Allowance,
    rng: Rng,
) -> Runs:
    return batch_among(subproblem, offer_of(subproblem, units, needs), rule, data, allowance, rng)


def batch_among(
    subproblem: Subproblem,
    offer: Offer,
    rule: Rule | None,
    data: Simulations,
    allowance: Allowance,
    rng: Rng,
) -> Runs:
    space, surrogate = subproblem.task.space, subproblem.surrogate
    designs, u, contributions = offer
    total = contributions.sum(axis=1)
    batches, count = [tuple(level.points[:0] for level in data.levels)], allowance.runs
    # A large batch is chosen in parts, so that each has several candidates for every choice.
    for size in np.diff([*range(0, count, CANDIDATES // 4), count]):
        order = rng.permutation(len(total))
        drawn = order[resample(total[order], CANDIDATES, rng)]
        rows, repeats = np.unique(drawn, return_counts=True)
        points = subproblem.task.points_at(designs[rows], u[rows])
        importance = contributions[rows].toarray() * (repeats / total[rows])[:, None]
        points, importance = with_mode_candidates(space, surrogate, data, points, importance, rng)
        part = allowance._replace(cost=allowance.cost * size / count, runs=size)
        batches.append(
            greedy_batch(space, surrogate, Pool(points, importance), rule, part, data, rng)
        )
    return tuple(map(np.vstack, zip(*batches, strict=True)))


def offer_of(subproblem: Subproblem, units: np.ndarray, needs: Needs) -> Offer:
    """Offer every sample of any criterion at each of these designs."""
    offers = []
    for criterion, (posterior, priorities) in zip(subproblem.criteria, needs, strict=True):
        if not criterion.integrand:
            continue
        own = posterior.contributions + 1e-12 * (posterior.contributions.max() or 1.0)
        own = own * (priorities / own.sum(axis=(1, 2)))[:, None, None]
        columns = criterion.columns(subproblem.surrogate)
        places = sparse.eye_array(len(subproblem.surrogate.sources), format="csr")[columns]
        designs, u = np.repeat(units, len(posterior.u), 0), np.tile(posterior.u, (len(units), 1))
        offers.append(Offer(designs, u, sparse.csr_array(own.reshape(-1, own.shape[-1])) @ places))
    return Offer.joined(offers)
