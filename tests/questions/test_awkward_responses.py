"""Bounded tails, plateaus and large offsets, each against a closed form."""

import jax
import numpyro.distributions as dist
import pytest
from helpers import FAILS, plane, tracking
from scipy import stats

import jkrig


def loaded(strength):
    """The greatest load `a` that the strength `b` bears, with the negative load as cost."""
    problem = jkrig.Problem(
        lambda p: {"g": p["b"] - p["a"]}, design={"a": (0.0, 3.0)}, uncertain={"b": strength}
    )
    return jkrig.minimize(problem, lambda x: -x["a"], constraints=[FAILS <= 1e-3])


@pytest.mark.parametrize(
    ("strength", "truth"),
    [
        (dist.Weibull(10.0, 1.5), stats.weibull_min(1.5, scale=10)),
        (dist.Uniform(1.0, 3.0), stats.uniform(1, 2)),
    ],
    ids=["weibull", "uniform"],
)
@pytest.mark.slow
def test_a_limit_near_the_end_of_a_bounded_input(strength, truth):
    result = loaded(strength)
    assert result.success and result.nfev < 40
    assert truth.cdf(result.x["a"]) == pytest.approx(1e-3, rel=0.06)
    assert result.function()({"a": truth.ppf(1e-3)}) == pytest.approx(1e-3, rel=0.06)


@pytest.mark.parametrize(
    ("g", "event"),
    [
        (lambda u, v: max(0.0, u + v - 3), jkrig.Probability("g", above=0.0)),
        (lambda u, v: max(1.0, u + v - 2), jkrig.Probability("g", above=1.0)),
        (lambda u, v: max(0.0, 3 - u - v), jkrig.Probability("g", below=1e-9)),
    ],
    ids=["zero", "positive", "unsafe"],
)
@pytest.mark.slow
def test_a_plateau_at_the_threshold_counts_on_its_own_side(g, event):
    risk = jkrig.failure_probability(plane(g), event)
    assert risk.success and risk.nfev < 80
    assert risk.probability == pytest.approx(stats.norm.sf(3 / 2**0.5), rel=0.06)


@pytest.mark.parametrize("uncertain", [{}, {"b": dist.Normal()}], ids=["no inputs", "no effect"])
@pytest.mark.slow
def test_a_probability_that_no_random_input_moves(uncertain):
    problem = jkrig.Problem(lambda p: {"g": p["a"] - 4}, design={"a": (0, 8)}, uncertain=uncertain)
    result = jkrig.minimize(problem, lambda x: x["a"], constraints=[FAILS <= 1e-3])
    assert result.success and 4 < result.x["a"] < 4.001
    assert result.nfev - result.checks.simulations < 20


@pytest.mark.slow
def test_a_large_offset_does_not_round_a_deviation_away():
    """Above the offset, mean + 2 sd is ((a − 2)² + 2 a) / 100, which is least at a = 1."""
    problem = tracking(lambda p: {"y": 1e6 + ((p["a"] - 2) ** 2 + 5 * p["a"] * (p["b"] - 1)) / 100})
    robust = jkrig.MeanPlusDeviations("y", k=2)
    result = jkrig.minimize(problem, robust, strategy=jkrig.strategies.Frugal(check=10))
    assert result.x["a"] == pytest.approx(1, abs=0.02)
    assert result.fun - 1e6 == pytest.approx(0.03, rel=0.02)
    wider = result.function()({"a": 1.0}, measure=jkrig.MeanPlusDeviations("y", k=3))
    assert wider - 1e6 == pytest.approx(0.04, rel=0.02)


def test_a_float32_program_keeps_a_thresholds_digits():
    event = jkrig.Probability("g", below=1e6 + 0.03)
    risk = jkrig.failure_probability(plane(lambda u, v: 1e6 + 0.01 * (u + 5)), event)
    passed = jax.jit(lambda function, measure: function(measure=measure))(risk.function(), event)
    assert passed == pytest.approx(stats.norm.sf(2), rel=0.03)
