import numpy as np
import pytest

import jkrig
from jkrig.surrogate.plateaus import continued


@pytest.mark.parametrize("seed", range(8))
def test_continuing_a_plateau_changes_no_event(seed, float64):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((30, 2))
    smooth = X.sum(axis=1)
    for values in (np.maximum(smooth, 0), np.minimum(smooth, 0), smooth.round(), 0 * smooth):
        for side, fails in (("above", np.greater), ("below", np.less)):
            moved, variances = continued(jkrig.Probability("g", **{side: 0.0}), X, values, rng)
            np.testing.assert_array_equal(fails(moved, 0), fails(values, 0))
            assert moved.all() and (variances >= 0).all() and not variances[values != 0].any()
