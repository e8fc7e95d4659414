"""These acquisitions of the literature choose runs by a limit state's margin."""

import numpy as np
from scipy.special import ndtr

from jkrig.learning.acquisition import Acquisition, Candidates


class LeastSure(Acquisition):
    """`LeastSure` takes the least of Echard's U, the distance to the limit state in deviations."""

    def __call__(self, candidates: Candidates) -> np.ndarray:
        assert candidates.margin is not None
        return candidates.chance / (np.abs(candidates.margin) / candidates.margin_std + 1e-3)


class ExpectedFeasibility(Acquisition):
    """`ExpectedFeasibility` is E[max(0, 2σ − |g|)] (Bichon et al. 2008).

    It is computed as a second difference of E[max(0, g)].
    """

    def __call__(self, candidates: Candidates) -> np.ndarray:
        margin, deviation = np.array([candidates.margin, candidates.margin_std])
        z = -np.abs(margin) / deviation + np.array([[2.0], [0.0], [-2.0]])
        excesses = z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        return candidates.chance * deviation * ([1, -2, 1] @ excesses)
