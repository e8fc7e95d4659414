"""The next batch: candidates are drawn where most is at stake, and it removes the most of that."""

import numpy as np

from jkrig.problem.measures import Measure
from jkrig.sampling.densities import resample
from jkrig.strategies.frugal.evidence import Evidence
from jkrig.strategies.parts.batches import CANDIDATES, greedy_batch


def refinement(evidence: Evidence, count: int, rng: np.random.Generator) -> np.ndarray:
    problem, surrogate = evidence.goals.task.problem, evidence.goals.surrogate
    designs, u, stakes = _pool(evidence)
    total = stakes.sum(axis=1)
    batches = [np.empty((0, len(problem._names)))]
    # A large batch is chosen in parts, so that each has several candidates for every choice.
    for size in np.diff([*range(0, count, CANDIDATES // 4), count]):
        order = rng.permutation(len(total))
        drawn = order[resample(total[order], CANDIDATES, rng)]
        rows, repeats = np.unique(drawn, return_counts=True)
        points = problem._points(problem._from_unit(designs[rows]), u[rows])
        shares = stakes[rows] * (repeats / total[rows])[:, None]
        batches.append(points[greedy_batch(surrogate, points[:, problem._columns], shares, size)])
    return np.vstack(batches)


def _pool(evidence: Evidence) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every pair of a design and a sample of any goal, with its stake in each channel."""
    goals = evidence.goals
    designs, normals, stakes = [], [], []
    by_goal = zip(goals.entries, evidence.doubts, evidence.priorities(), strict=True)
    for goal, doubt, priorities in by_goal:
        if not isinstance(goal.quantity, Measure):
            continue
        own = doubt.stakes + 1e-12 * (doubt.stakes.max() or 1.0)
        own = own * (priorities / own.sum(axis=(1, 2)))[:, None, None]
        places = [
            [c == mine for c in goals.surrogate.channels] for mine in goal.quantity._channels()
        ]
        stakes.append(own.reshape(-1, own.shape[-1]) @ np.array(places))
        designs.append(np.repeat(evidence.designs, len(doubt.u), axis=0))
        normals.append(np.tile(doubt.u, (len(evidence.designs), 1)))
    return np.concatenate(designs), np.concatenate(normals), np.concatenate(stakes)
