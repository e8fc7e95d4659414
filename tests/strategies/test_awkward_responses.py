"""Bounded tails, plateaus and large offsets, each against a closed form."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS, plane, tracking
from scipy import stats

import jkrig
from jkrig.common.facade import inner
from jkrig.optimize.box import Box
from jkrig.optimize.filling import filling_points
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.surrogate.plateaus import continued
from jkrig.surrogate.updating import Fitter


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
def test_a_limit_near_the_end_of_a_bounded_input(strength, truth):
    result = loaded(strength)
    assert result.success and result.nfev < 40
    assert truth.cdf(result.x["a"]) == pytest.approx(1e-3, rel=0.06)
    assert result.function()({"a": truth.ppf(1e-3)}) == pytest.approx(1e-3, rel=0.06)


@pytest.mark.parametrize("start", [0.9, 0.01], ids=["always safe", "always failing"])
def test_a_search_finds_the_edge_of_a_cliff(start, float64):
    """The probability is 1 below a = 0.3 and 0 above 0.300001, and has no slope at the start."""
    problem = jkrig.Problem(
        None, design={"a": (0, 1)}, uncertain={"b": dist.Uniform(0.3, 0.300001)}
    )
    task = Task.of("minimize", problem, [lambda x: x["a"]], [FAILS <= 1e-3], None, 0)
    rng = np.random.default_rng(0)
    points = filling_points(task, 12, rng)
    data = Simulations(points, {"g": points @ [1, -1]}, np.zeros(12, bool))
    subproblem = Subproblem.of(task, Fitter(task).fit(data, None, rng)[0], data)
    unit = np.array([start])
    (found,) = subproblem.adapted(unit, rng).optima(Box.whole(1), [unit], 2048, rng)
    assert not found.violation and 0.300001 <= found.point[0] < 0.300005


@pytest.mark.parametrize(
    ("g", "event"),
    [
        (lambda u, v: max(0.0, u + v - 3), jkrig.Probability("g", above=0.0)),
        (lambda u, v: max(1.0, u + v - 2), jkrig.Probability("g", above=1.0)),
        (lambda u, v: max(0.0, 3 - u - v), jkrig.Probability("g", below=1e-9)),
    ],
    ids=["zero", "positive", "unsafe"],
)
def test_a_plateau_at_the_threshold_counts_on_its_own_side(g, event):
    risk = jkrig.failure_probability(plane(g), event)
    assert risk.success and risk.nfev < 80
    assert risk.probability == pytest.approx(stats.norm.sf(3 / 2**0.5), rel=0.06)


def test_a_plateau_that_another_measure_reads_gets_a_warning():
    problem = tracking(lambda p: {"damage": max(0.0, p["b"] - p["a"])})
    limit = jkrig.Probability("damage", above=0.0) <= 0.01
    with pytest.warns(UserWarning, match="under a second name"):
        jkrig.minimize(problem, "damage", constraints=[limit], budget=12)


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


def test_tabulated_inputs_follow_each_rows_design(float64):
    problem = jkrig.Problem(
        None, design={"a": (1, 5)}, uncertain={"b": lambda x: dist.Gamma(x["a"], 2.0)}
    )
    x, u = np.array([[3.0], [1.5], [3.0]]), np.array([[-1.0], [0.5], [2.0]])
    points = inner(problem).points(x, u)
    expected = stats.gamma(x, scale=0.5).ppf(stats.norm.cdf(u))
    np.testing.assert_allclose(points[:, 1:], expected, rtol=1e-6)
    np.testing.assert_allclose(inner(problem).normals(points), u, atol=1e-6)
