"""Probes cover the supposed failure modes that would matter, and no others."""

import tracemalloc

import numpy as np
import pytest

from jkrig.learning.checks.covering import failure_modes, greedy_cover, representatives


def probes(chances_at, seed):
    rng = np.random.default_rng(seed)
    candidates = rng.uniform(-4.5, 4.5, (2048, 2))
    cover = failure_modes(3.5, np.zeros((1, 2)), candidates, chances_at, rng)
    return candidates[greedy_cover([cover], 40)[0]]


@pytest.mark.parametrize("seed", range(4))
def test_known_failure_saves_probes_and_hides_no_mode_that_matters(seed):
    def beside_two_modes(u):
        return 1.0 * (np.abs(u[:, 0]) < 3)

    chosen = probes(beside_two_modes, seed)
    assert beside_two_modes(chosen).all()
    assert len(chosen) <= len(probes(lambda u: np.ones(len(u)), seed))
    # By sampling: every plane that adds a tenth to the known probability holds a probe.
    u = np.random.default_rng(seed).standard_normal((500_000, 2))
    rare = u[np.linalg.norm(u, axis=1) > 2.9]
    safe, tried = beside_two_modes(rare) > 0, 0
    for angle in np.linspace(0, 2 * np.pi, 60):
        axis = np.array([np.cos(angle), np.sin(angle)])
        for index in (3.0, 3.2, 3.4):
            if np.sum(safe & (rare @ axis > index)) > 0.1 * np.sum(~safe):
                tried += 1
                assert np.any(chosen @ axis > index), (angle, index)
    assert tried > 60


def test_the_representatives_of_many_risks_need_little_memory():
    centres = np.array([[-3.0, 0.0], [0.0, 3.0], [3.0, 0.0]])
    points = np.repeat(centres, 3000, axis=0) + np.random.default_rng(0).normal(0, 0.1, (9000, 2))
    tracemalloc.start()
    chosen = representatives(points, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # All their distances would take 650 MB.
    np.testing.assert_allclose(chosen[np.argsort(chosen[:, 0])], centres, atol=0.5)
