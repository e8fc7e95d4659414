"""A slice of the scoreboard, and the answers that it judges by."""

from dataclasses import replace

import numpy as np
import pytest
from generated import FULL, System, generated
from restating import Restatement
from scipy.stats import multivariate_normal
from scoreboard import scored


def flat_and_normal(seed):
    system = System(np.random.default_rng(seed), replace(FULL, dimensions={4: 1}))
    return system if (system.normal or system.in_scores) and 1 < system.count < 4 else None


def test_the_known_answers_of_planes_are_the_multivariate_normal_ones():
    systems = [system for system in map(flat_and_normal, range(12)) if system]
    assert len(systems) >= 2
    for system in systems:
        system.curvatures[:], system.resistances[:] = 0, 2.0 + 0.2 * np.arange(system.count)
        normals = np.array([axes[:, 0] for axes in system.axes])
        law = multivariate_normal(cov=normals @ normals.T, seed=0)
        law.abseps = 1e-8  # The lowest SciPy does not take it as an argument.
        truth = 1 - law.cdf(system.resistances) if system.series else law.cdf(-system.resistances)
        assert system.probability(samples=200_000)[0] == pytest.approx(truth, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [500, 503, 507])
def test_a_generated_problem_ends_in_a_right_success(seed):
    run = scored(generated(seed, replace(FULL, dimensions={2: 1, 3: 1})), seed, Restatement())
    assert run["success"] and run["right"], run
