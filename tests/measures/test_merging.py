import numpy as np
import pytest

from jkrig.measures.merging import merged
from jkrig.measures.prediction import Role


@pytest.mark.parametrize("role", [Role.LEAST, Role.GREATEST, Role.BRANCH], ids=lambda r: r.name)
def test_merged_modes_have_the_moments_of_their_draws(role, float64):
    rng = np.random.default_rng(0)
    mean, deviation = rng.normal(size=(6, 4)), rng.uniform(0, 1, (6, 4))
    deviation[0] = 0
    if role != Role.BRANCH:  # Two are padding, which never governs.
        mean[:, 2:] = role * 1e6
    draws = mean + deviation * rng.standard_normal((200_000, 6, 4))
    if role == Role.BRANCH:
        response = np.where(draws[..., 2] > 0, draws[..., 0], draws[..., 1])
    else:
        response = role * np.min(role * draws, axis=-1)
    moments = merged(role, mean, deviation**2)
    np.testing.assert_allclose(moments, [response.mean(0), response.var(0)], atol=0.01)
