"""The search for failure modes, on responses whose modes are known."""

import numpy as np
import pytest

from jkrig.surrogate.modes.evidence import Evidence
from jkrig.surrogate.modes.partition import partition, searched


def found(Z, y, rng):
    evidence = Evidence([Z], y / y.std())
    return searched(evidence, partition(evidence, np.zeros(len(y), int)), 4, rng)


@pytest.mark.parametrize("seed", range(6))
def test_each_row_goes_to_the_mode_that_governs_it(seed, float64):
    rng = np.random.default_rng(seed)
    Z = rng.standard_normal((120, 4))
    bowl = 0.05 * Z[:, 3] ** 2
    modes = np.column_stack([1 - Z[:, 0] + bowl, 8 * (0.8 + Z[:, 1]), 40 * (1 - Z[:, 2] + bowl)])
    labels = found(Z, modes.min(axis=1), rng).labels
    assert labels.max() == 2 and len(set(zip(labels, modes.argmin(axis=1), strict=True))) == 3


@pytest.mark.parametrize("seed", range(4))
def test_a_smooth_response_stays_whole(seed):
    rng = np.random.default_rng(seed)
    Z = rng.standard_normal((60, 3))
    y = 3 - Z[:, 0] - 0.2 * Z[:, 1] ** 2 + 0.3 * np.sin(Z[:, 2])
    assert len(found(Z, y, rng).modes) == 1


def test_one_row_far_below_a_plane_begins_a_mode():
    rng = np.random.default_rng(0)
    Z = np.vstack([rng.standard_normal((20, 5)), [0, 4, 0, 0, 0]])
    labels = found(Z, np.minimum(3 - Z[:, 0], 50 * (3.9 - Z[:, 1])), rng).labels
    assert np.flatnonzero(labels != labels[0]).tolist() == [20]
