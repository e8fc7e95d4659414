"""Contenders are allowed designs that may beat the best, if the surrogate misjudges them.

Among discrete designs the optimum seldom rests on a constraint. Its rivals are not the designs
around it, but better ones anywhere that seem to break a constraint narrowly.
"""

import numpy as np

from jkrig.estimation.sample_average import Linearisation
from jkrig.learning.tuning import TUNING
from jkrig.numerics.types import Rng
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.subproblem import Subproblem
from jkrig.sampling.densities import sobol

_SAMPLES = 256


def contenders(subproblem: Subproblem, found: list[np.ndarray], count: int, rng: Rng) -> np.ndarray:
    """Give up to `count` contenders, the likeliest first.

    `found` holds the search's optima, the best first.
    """
    space, centre = subproblem.task.space, found[0]
    lattice, criteria = space.lattice, subproblem.criteria
    near = lattice.mutated(
        lattice.mutated(np.resize(found, (TUNING.drawn_contenders, len(centre))), rng), rng
    )
    anywhere = lattice.scattered(sobol(TUNING.drawn_contenders, len(centre), rng))
    drawn = np.stack([near, anywhere], axis=1).reshape(-1, len(centre))
    pool = np.vstack([*found, lattice.neighbours(centre), drawn])
    pool = pool[np.sort(np.unique(pool, axis=0, return_index=True)[1])]

    # Known functions rule most of them out for free.
    xs, worse = space.from_unit(pool), np.zeros(len(pool))
    for criterion in (c for c in criteria if not c.integrand):
        exact = criterion.estimator(1, rng)
        scores = np.array([criterion.scale(exact(x)) for x in xs])
        worse += scores > max(scores[0], 0) if criterion.constraint else scores >= scores[0]
    kept = np.argsort(worse[1:] > 0, kind="stable")[
        : max(count, min(TUNING.screened_contenders, np.sum(worse == 0)))
    ]
    units, doubt = pool[1:][kept], 1e6 * (worse[1:][kept] > 0)

    for criterion in subproblem.simulated:
        scores, deviations = _rough(criterion, np.vstack([centre, units]), rng)
        bar = max(scores[0], 0.0) if criterion.constraint else scores[0]
        doubt += np.maximum((scores[1:] - bar) / (deviations[1:] + 1e-3) + TUNING.optimism, 0) ** 2
    return units[np.argsort(doubt, kind="stable")[:count]]


def _rough(criterion: Criterion, units: np.ndarray, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Give the scores, and their kriging deviations if all samples' errors went the same way."""
    score = criterion.score(units[0], _SAMPLES, rng)

    def judged(linear: Linearisation) -> tuple[float, float]:
        slopes = np.nan_to_num(linear.slopes * score.scale.slope(linear.estimate))
        return score.scale(linear.estimate), np.sum(np.abs(slopes) * linear.deviations)

    linearised = score.estimator.linearised  # type: ignore[attr-defined]
    scores, deviations = np.transpose(list(map(judged, linearised(score.space.from_unit(units)))))
    return scores, deviations
