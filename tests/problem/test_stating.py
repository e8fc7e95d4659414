import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS, linear_risk, resistance, tracking
from scipy import stats

import jkrig
from jkrig.common.facade import inner

HIGH = jkrig.Probability("g", above=2e6)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: FAILS or HIGH, r"join events with \| and &"),
        (lambda: FAILS and HIGH, r"join events with \| and &"),
        (lambda: -FAILS, "opposite event"),
        (lambda: jkrig.Probability("g", above=True), "must be a number"),
        (lambda: jkrig.Problem(None, design=[(0, 1)]), "design must be a dict"),
        (lambda: jkrig.Problem(None, design={"a": 3.0}), "constant belongs in the simulator"),
        (lambda: tracking(correlation=0.5), "correlation must be a dict"),
        (lambda: jkrig.Problem(None, uncertain={"b": 3.0}), "constant belongs in the simulator"),
        (lambda: jkrig.Problem(None, uncertain={"b": dist.Normal}), "call Normal with"),
        (lambda: jkrig.Problem(None, uncertain={"b": stats.norm(0, 0)}), "must be positive"),
        (lambda: jkrig.Problem(None, uncertain={"b": stats.norm}), "call norm with its parameters"),
        (lambda: jkrig.Problem(None, uncertain={"b": dist.LogNormal(2e6, 3e5)}), "the logarithm"),
        (lambda: jkrig.Study(tracking(), "loss", constraints=[lambda x: x["a"] < 1]), "a - b"),
        (lambda: jkrig.Study(tracking(), FAILS, x={"a": 1}, start={"a": 2}), "no `start`"),
        (lambda: jkrig.Study(tracking(), [FAILS, "loss"], x={"a": 1}), "one failure probability"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_a_likely_slip_in_units_gets_a_warning():
    with pytest.warns(UserWarning, match="median 3.75e\\+108.*logarithm"):
        jkrig.Problem(None, uncertain={"strength": dist.LogNormal(250.0, 0.07)})
    with pytest.warns(UserWarning, match="= 1500 is outside its bounds"):
        jkrig.Study(resistance(), FAILS, x={"a": 1500})


def test_problems_and_measures_read_as_they_were_written():
    assert "median 1, 95 % within 0.608 to 1.392" in repr(tracking())
    assert repr((HIGH | FAILS) < 1e-3) == "(P(g > 2e+06) | P(g < 0)) <= 0.001"
    assert repr(jkrig.Probability("g", above=1234567.5) > 0.5) == "P(g > 1234567.5) >= 0.5"
    assert linear_risk().fun == linear_risk().probability


@pytest.mark.slow
def test_a_negated_measure_is_maximised():
    """The margin's mean less two deviations is a − 0.4 a − a² / 4, which is greatest at 1.2."""
    problem = tracking(lambda p: {"margin": p["a"] * p["b"] - p["a"] ** 2 / 4})
    worst_case = jkrig.MeanPlusDeviations("margin", k=-2)
    result = jkrig.minimize(problem, -worst_case)
    assert (result.x["a"], result.fun) == pytest.approx((1.2, -0.36), abs=0.03)
    twice = -worst_case
    assert repr(-twice) == repr(worst_case) and repr(-jkrig.Expected("margin")) == "E[-margin]"


def test_tabulated_inputs_follow_each_rows_design(float64):
    problem = jkrig.Problem(
        None, design={"a": (1, 5)}, uncertain={"b": lambda x: dist.Gamma(x["a"], 2.0)}
    )
    x, u = np.array([[3.0], [1.5], [3.0]]), np.array([[-1.0], [0.5], [2.0]])
    points = inner(problem).points(x, u)
    expected = stats.gamma(x, scale=0.5).ppf(stats.norm.cdf(u))
    np.testing.assert_allclose(points[:, 1:], expected, rtol=1e-6)
    np.testing.assert_allclose(inner(problem).normals(points), u, atol=1e-6)
