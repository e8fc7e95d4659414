"""Links and facets, which let a smooth process stand for a response that levels off or flips."""

import numpy as np
import pytest

from jkrig.surrogate.modes.facets import facets_of
from jkrig.surrogate.modes.jumps import JumpEvidence
from jkrig.surrogate.modes.links import linked, plateaus_of

pytestmark = pytest.mark.usefixtures("float64")
X = np.random.default_rng(0).standard_normal((80, 3))
PLANE = X @ [0.8, 0.6, 0]


@pytest.mark.parametrize("y", [np.maximum(PLANE, 0) ** 1.5, np.tanh(2 * PLANE), PLANE.clip(-1, 1)])
def test_a_link_straightens_a_response_and_gives_it_back(y):
    link, values, signs, _ = linked(X, y, [X], None)
    assert np.corrcoef(values[signs == 0], PLANE[signs == 0])[0, 1] > 0.9999
    np.testing.assert_allclose(link.response(values, np), y, atol=1e-3)


def test_a_smooth_response_gets_no_link_and_idle_inputs_make_no_plateau():
    assert linked(X, PLANE + 0.1 * X[:, 2] ** 2, [X], None) is None
    corners = X.clip(-1, 1)
    assert not plateaus_of(corners, corners[:, 0]).any()


def test_a_links_moments_are_those_of_its_draws():
    link = linked(X, PLANE.clip(-1, 1), [X], None).link
    mean, deviation = np.array([-3, -1, 0.2, 0.9]), np.array([0.1, 0.3, 1.0, 0.5])
    draws = link.response(mean + deviation * np.random.default_rng(1).normal(size=(10**5, 1)), np)
    np.testing.assert_allclose(
        link.moments(mean, deviation**2), [draws.mean(0), draws.var(0)], atol=0.005
    )


@pytest.mark.parametrize("side", [1, -1])
def test_a_corner_has_two_facets_and_a_plane_one(side):
    rng = np.random.default_rng(2)
    Z = rng.standard_normal((300, 3))
    evidence, sides = JumpEvidence([Z], Z[:, 0]), Z[:, :2] > 0.2
    found = facets_of(evidence, np.where(sides.all(axis=1), side, -side), rng)
    assert found.side == side and len(found.rows) == 2
    for rows in found.rows:  # One plane alone tells each facet's rows apart.
        assert np.mean(sides[rows] == sides.all(axis=1)[rows, None], axis=0).max() > 0.98
    assert len(facets_of(evidence, np.where(sides[:, 0], side, -side), rng).rows) == 1


@pytest.mark.parametrize("steepness", [0.5, 1.0, 2.0])
def test_the_table_gives_every_run_back(steepness):
    y = np.exp(steepness * PLANE)
    link, values, *_ = linked(X, y, [X], y.min() - 0.2 * np.ptp(y))
    np.testing.assert_allclose(link.response(values, np), y, rtol=0, atol=2e-7 * np.ptp(y))
