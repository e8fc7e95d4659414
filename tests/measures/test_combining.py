"""Sums, functions of inputs and targets, against closed forms."""

import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS, resistance, tracking
from scipy.optimize import minimize_scalar
from scipy.stats import lognorm, norm

import jkrig
from jkrig import Expected, Probability, Quantile
from jkrig.common.facade import inner

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def least(function, low=0, high=3):
    return minimize_scalar(function, bounds=(low, high), method="bounded")


def test_a_sum_shows_itself_as_it_was_written():
    def price(x):
        return x["a"]

    assert repr(2 * Expected("y") + Quantile("y", 0.9) + price) == "2 * E[y] + Q0.9[y] + price(x)"
    assert repr(price - (FAILS - 1) / 4) == "-0.25 * P(g < 0) + price(x) + 0.25"
    assert repr(sum([Expected("y"), Expected("z")]) == 3) == "E[y] + E[z] == 3"
    assert repr(np.float64(3) * FAILS <= 2) == "3 * P(g < 0) <= 2"
    assert repr(Expected("y") <= price) == "E[y] - price(x) <= 0"
    assert FAILS == FAILS and Expected("g") != FAILS and {FAILS: 1}[FAILS]


@pytest.mark.parametrize(
    ("slip", "error", "words"),
    [
        (lambda: FAILS * FAILS, TypeError, "scales by one number"),
        (lambda: FAILS + "cost", TypeError, r"write Expected\('cost'\)"),
        (lambda: np.inf * FAILS, ValueError, "must be finite"),
        (lambda: Probability(lambda r: r["a"] > r["b"], above=0), ValueError, "truth value"),
        (lambda: FAILS == 2, ValueError, "between 0 and 1"),
        (lambda: jkrig.minimize(resistance(), FAILS + (lambda x: x["c"])), ValueError, "name 'c'"),
        (lambda: jkrig.minimize(resistance(), Expected(lambda r: r["b"])), ValueError, "simulator"),
    ],
)
def test_a_slip_is_named(slip, error, words):
    with pytest.raises(error, match=words):
        slip()


def test_a_function_does_not_take_a_label_for_a_number():
    problem = jkrig.Problem(pytest.fail, design={"grade": jkrig.Choice(["mild", "cast"])})
    with pytest.raises(ValueError, match="'grade', which is a label"):
        jkrig.minimize(problem, Expected(lambda r: r["y"] * (r["grade"] == "mild")))


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_mean_a_quantile_and_a_cost_that_jax_cannot_trace():
    problem = tracking(lambda p: {"loss": (p["a"] - p["b"]) ** 2, "y": p["b"] / (1 + p["a"])})
    total = 2 * Expected("loss") + Quantile("y", 0.9) + (lambda x: math.sqrt(1 + x["a"]))
    best = least(
        lambda a: 2 * ((a - 1) ** 2 + 0.04) + norm.ppf(0.9, 1, 0.2) / (1 + a) + (1 + a) ** 0.5
    )
    result = jkrig.minimize(problem, total)
    assert result.success and result.x["a"] == pytest.approx(best.x, abs=0.02)
    assert result.fun == pytest.approx(best.fun, abs=min(3 * result.error, 0.01))


@pytest.mark.slow
def test_a_cost_with_the_expected_cost_of_a_rare_failure(tmp_path):
    def total(price):
        return (lambda x: x["a"]) + price * FAILS

    def best(price):
        return least(lambda a: a + price * norm.cdf((1 - a) / 0.2), 1.2)

    result = jkrig.minimize(resistance(), total(1e5), directory=tmp_path / "study")
    assert result.success and result.x["a"] == pytest.approx(best(1e5).x, abs=0.01)
    assert result.fun == pytest.approx(best(1e5).fun, abs=0.01)
    moved = jax.jit(lambda price: result.optimum(measure=total(price))["a"])(1e6)
    assert moved == pytest.approx(best(1e6).x, abs=0.02)
    result.report(tmp_path / "report.html")
    assert "100000 times the probability that g" in (tmp_path / "report.html").read_text()
    with pytest.raises(jkrig.StorageError, match="objectives"):
        jkrig.minimize(resistance(), total(1e6), directory=tmp_path / "study")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "value"),
    [
        (1e3 * FAILS <= 1.35, 1.35),
        (1 - FAILS >= 1 - 0.00135, 1 - 0.00135),
        (FAILS == 0.00135, 0.00135),
    ],
    ids=str,
)
def test_a_risk_is_held_however_it_is_scaled(limit, value):
    result = jkrig.minimize(resistance(), lambda x: x["a"], constraints=[limit])
    assert result.success and result.x["a"] == pytest.approx(1.6, abs=0.01)
    assert result.constraints[0] == pytest.approx(value, abs=0.1 * min(value, abs(1 - value)))


def section(**options):
    """ln(stress / fy) is normal, with the mean ln(1 / area) and the deviation 0.25."""
    uncertain = {"load": dist.LogNormal(0.0, 0.2), "fy": dist.LogNormal(0.0, 0.15)}
    simulator = options.pop("simulator", lambda p: {"stress": p["load"] / p["area"]})
    return jkrig.Problem(simulator, design={"area": (1, 4)}, uncertain=uncertain, **options)


YIELDS = Probability(lambda r: r["stress"] - r["fy"], above=0)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "options",
    [
        {"inputs": ["area", "load"]},
        {},
        {"inputs": ["area", "load"], "simulator": lambda p: {"stress": p["load"] / p["area"], **p}},
        {"simulator": lambda p: {"stress": 2 * p["load"] / p["area"], "fy": 2 * p["fy"]}},
    ],
    ids=["ignored input", "plain", "echo", "a response of the same name"],
)
def test_resistance_against_load_needs_no_wrapper(options):
    risk = jkrig.failure_probability(section(**options), YIELDS, x={"area": np.exp(0.75)})
    assert risk.success and risk.probability == pytest.approx(norm.cdf(-3), rel=0.05)


@pytest.mark.slow
@pytest.mark.lengthy
def test_functions_read_the_design_the_inputs_and_arrays():
    problem = section(simulator=lambda p: {"s": p["load"] / p["area"] * np.array([0.2, 1, 0.5])})
    event = Probability(lambda r: jnp.max(r["s"]) - r["fy"], above=0)
    weight = Expected(lambda r: r["area"] * r["fy"])
    result = jkrig.minimize(problem, weight, constraints=[event <= norm.cdf(-3)])
    assert result.success and result.x["area"] == pytest.approx(np.exp(0.75), rel=0.01)
    assert result.fun == pytest.approx(np.exp(0.75 + 0.15**2 / 2), rel=0.01)


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_function_keeps_the_skew_of_real_noise():
    rng = np.random.default_rng(0)
    problem = jkrig.Problem(
        lambda p: {"y": np.exp(0.1 * p["u"] + 0.5 * rng.standard_normal())},
        uncertain={"u": dist.Normal(), "limit": dist.Normal(3.0, 0.01)},
        inputs=["u"],
        noise="random",
    )
    risk = jkrig.failure_probability(
        problem, Probability(lambda r: r["y"] - r["limit"], above=0), budget=400
    )
    # A normal with the same two moments would give a fourteenth of it.
    true = lognorm.sf(3, 0.26**0.5)
    assert risk.interval[0] < true < risk.interval[1] and risk.probability > true / 2


def two_knobs(**options):
    """On the target a + b = 3, the mean plus variance a² + 2 b² is least at (2, 1)."""
    return jkrig.Problem(
        lambda p: {"y": p["a"] + p["b"] + 0.3 * p.get("u", 0), "z": p["a"] ** 2 + 2 * p["b"] ** 2},
        design={"a": (0, 4), "b": (0, 4)},
        **options,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sign", "uncertain"), [(1, {"u": dist.Normal()}), (-1, {"u": dist.Normal()}), (1, None)]
)
@pytest.mark.lengthy
def test_a_target_is_held_from_either_side(sign, uncertain):
    """Maximised, the objective pulls the other way, and to a bound."""
    problem, goal = two_knobs(uncertain=uncertain), sign * Expected("z")
    result = jkrig.minimize(problem, goal, constraints=[Expected("y") == 3])
    assert result.success and result.constraints == pytest.approx([3], abs=0.005)
    assert list(result.x.values()) == pytest.approx([2, 1] if sign > 0 else [0, 3], abs=0.03)
    slope = jax.grad(lambda t: result.optimum(measure=Expected("y") == t)["b"])(3.0)
    assert slope == pytest.approx(1 / 3 if sign > 0 else 1, abs=0.02)


@pytest.mark.slow
def test_a_target_out_of_reach_is_no_success():
    result = jkrig.minimize(two_knobs(), "z", constraints=[Expected("y") == 9])
    assert not result.success and "E[y] == 9 (it is 8" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("relation", [operator.eq, operator.ge])
def test_a_limit_is_kept_on_a_response_that_spans_decades(relation):
    problem = jkrig.Problem(lambda p: {"h": np.exp(p["a"])}, design={"a": (-5, 12)})
    limit = relation(Expected("h"), 2)
    result = jkrig.minimize(problem, lambda x: x["a"], constraints=[limit], strategy="frugal")
    assert result.success and np.exp(result.x["a"]) == pytest.approx(2, rel=0.005)


@pytest.mark.slow
def test_a_target_is_not_met_where_the_simulator_crashes():
    problem = tracking(lambda p: {"y": p["a"] if p["a"] < 1.6 else np.nan})
    result = jkrig.minimize(problem, lambda x: x["a"], constraints=[Expected("y") == 2], budget=40)
    assert not result.success


@pytest.mark.slow
def test_a_front_of_a_sum_keeps_a_target():
    objectives = [Expected("z") + (lambda x: x["a"]), lambda x: x["a"]]
    front = jkrig.pareto(
        two_knobs(uncertain={"u": dist.Normal()}), objectives, constraints=[Expected("y") == 3]
    )
    a, b = front.x["a"], front.x["b"]
    assert front.success and len(a) > 10 and a.min() < 0.05
    assert a.max() == pytest.approx(11 / 6, abs=0.05) and a + b == pytest.approx(3, abs=0.01)
    assert front.fun[:, 0] == pytest.approx(a**2 + 2 * b**2 + a, rel=0.01)


def test_a_measure_is_told_from_one_that_differs_only_in_its_numbers():
    low, high = (Probability(YIELDS.quantity.function, above=b) for b in (0, 1))
    study = jkrig.Study(section(), lambda x: x["area"], constraints=[low <= 0.1, high <= 0.01])
    assert [inner(study).task.index_of(own) for own in (low, high)] == [1, 2]
