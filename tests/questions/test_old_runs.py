"""A study of very many old runs fits a part of them, and loses nothing that the others show."""

import numpy as np
import pytest
from helpers import FAILS, plane
from scipy.stats import norm

import jkrig
from jkrig.learning.tuning import TUNING

pytestmark = pytest.mark.slow


def old_runs(g, count):
    u, v = np.random.default_rng(0).uniform(-4, 4, (2, count))
    return {"u": u, "v": v, "g": g(u, v)}


@pytest.mark.lengthy
def test_runs_that_the_others_predict_are_kept_but_not_fitted():
    def g(u, v):
        return np.sinh(0.3 * (3 - 0.6 * u - 0.8 * v))

    risk = jkrig.failure_probability(plane(g), FAILS, data=old_runs(g, 2000))
    assert risk.success and risk.probability == pytest.approx(norm.sf(3), rel=0.03)
    assert len(risk.model.X) < 500 and len(risk.simulations["g"]) == 2000 + risk.nfev


def test_a_dip_that_a_few_old_runs_have_met_is_in_the_model(monkeypatch):
    monkeypatch.setitem(vars(TUNING), "old_runs_fitted", (20, 40, 80, 160))

    def g(u, v):
        return 3 + u - 0.5 * np.exp(-((u - 1) ** 2 + v**2) / 0.1)

    data = old_runs(g, 400)
    model = jkrig.failure_probability(plane(g), FAILS, data=data, budget=4).model
    in_dip = 3 + data["u"] - data["g"] > 0.02
    points = {name: data[name][in_dip] for name in "uv"}
    assert 3 < in_dip.sum() < 20 and len(model.X) < 200
    np.testing.assert_allclose(np.ravel(model.mean(points)), data["g"][in_dip], atol=0.01)
