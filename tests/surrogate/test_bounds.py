import numpy as np

from jkrig.surrogate.bounds import Bounds

# The columns are positive, negative, of both signs, and between two plateaus.
BOUNDS = Bounds.of(np.array([[1, -1, -1, 2], [2, -2, 1, 2], [3, -3, 2, 5], [4, -4, 3, 5.0]]))


def test_an_error_beyond_a_bound_is_brought_back():
    values = np.array([[-0.1, 0.1, -7, 1.9], [9, -9, 9, 5.1]])
    expected = [[0.1, -0.1, -7, 2], [9, -9, 9, 5]]
    np.testing.assert_allclose(BOUNDS.kept(values, np.array(0.1)), expected)


def test_noise_may_pass_a_sign_but_no_plateau():
    kept = BOUNDS.kept(np.array([-0.1, 0.1, -7, 1.9]), np.array(1e-3), noise=0.1)
    np.testing.assert_array_equal(kept, [-0.1, 0.1, -7, 2])


def test_a_bound_that_the_runs_have_merely_not_reached_gives_way():
    values = np.array([-0.1, 0.1, -7, 1.9])
    np.testing.assert_array_equal(BOUNDS.kept(values, np.array(1e-3)), values)


def test_nothing_passes_a_plateau_but_a_staircase_may_go_on():
    rows = np.array([[1, 1, 1, 1.5, 2.25, 3.5, 4], [1, 1, 2, 2, 2, 3, 4]]).T
    kept = Bounds.of(rows).kept(np.array([-5.0, -5.0]), np.full(2, 0.01))
    assert kept.tolist() == [1, -5]
