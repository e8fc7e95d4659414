"""The same question gets the same answer, however it is put."""

import numpy as np
import numpyro.distributions as dist
import pytest
from generated import SMALL, generated
from helpers import FAILS, plane
from restated import KINDS
from restating import Restatement
from scipy.stats import norm
from scoreboard import scored

import jkrig

HOLDS = jkrig.Probability("g", above=0.0)
IN_OTHER_TERMS = {"negated": True, "units": True, "offsets": True, "renamed": True}
# Between them they have every call, route and restatement. A seed's last digit gives the call.
SLICE = [
    (0, Restatement(complement=True, array_of_one=True, **IN_OTHER_TERMS)),
    (3, Restatement(several_margins=True, reordered=True, resumed=True, route="study file")),
    (0, Restatement(after_similar=True, scipy=True, idle_input=True, route="ask and tell")),
    (5, Restatement(complement=True, **IN_OTHER_TERMS)),
    (5, Restatement(as_quantile=True, route="study file")),
    (6, Restatement(resumed=True, **IN_OTHER_TERMS)),
    (8, Restatement(route="ask and tell", **IN_OTHER_TERMS)),
    (9, Restatement(complement=True, **IN_OTHER_TERMS)),
]


@pytest.mark.parametrize(("seed", "how"), SLICE, ids=str)
@pytest.mark.slow_after(1)
@pytest.mark.lengthy_after(1)
def test_a_restated_problem_ends_in_a_right_success(seed, how):
    run = scored(generated(seed, SMALL, KINDS), seed, how)
    assert run["success"] and run["right"], run


@pytest.mark.slow
def test_a_yield_leaves_the_scrap_that_the_risk_gives():
    problem = jkrig.Problem(
        lambda p: {"g": min(4 - p["a"], 50 * (2.9 + p["b"]))},
        uncertain=dict.fromkeys("abc", dist.Normal()),
    )
    good, scrap = jkrig.failure_probability(problem, HOLDS), 1 - norm.cdf(4) * norm.cdf(2.9)
    assert good.success and 1 - good.probability == pytest.approx(scrap, rel=0.05)
    assert good.interval[0] <= 1 - scrap <= good.interval[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2001, 2011], ids=["mild", "steep"])
@pytest.mark.lengthy_after(1)
def test_a_mode_that_fails_just_before_another_is_found(seed):
    how = Restatement(negated=True, idle_input=seed == 2011)
    run = scored(generated(seed, SMALL, KINDS), seed, how)
    assert run["success"] and run["ratio"] == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "limit", [HOLDS >= 0.999, jkrig.Quantile("g", 1e-3) >= 0], ids=["yield", "quantile"]
)
@pytest.mark.lengthy
def test_a_restated_constraint_meets_the_hidden_mode(limit):
    problem = jkrig.Problem(
        lambda p: {"g": min(p["w"] - p["a"], 50 * (0.8 * p["w"] + p["b"]))},
        design={"w": (2, 6)},
        uncertain=dict.fromkeys("ab", dist.Normal()),
    )
    result = jkrig.minimize(problem, lambda x: x["w"], constraints=[limit])
    scrap = 1 - norm.cdf(result.x["w"]) * norm.cdf(0.8 * result.x["w"])
    assert result.success and scrap == pytest.approx(1e-3, rel=0.1) and result.nfev < 120


@pytest.mark.slow
def test_a_crash_counts_against_a_yield():
    problem = plane(lambda u, v: 3.3 - u if v < 2.5 else np.nan)
    good, scrap = jkrig.failure_probability(problem, HOLDS), 1 - norm.cdf(3.3) * norm.cdf(2.5)
    assert good.success and 1 - good.probability == pytest.approx(scrap, rel=0.12)


@pytest.mark.slow
def test_where_an_event_may_be_a_risk_or_a_yield_its_interval_allows_for_both():
    problem = plane(lambda u, v: 0.1 - u if v < 1.5 else np.nan)
    # The usual tolerance would allow four times the error that is asserted.
    strategy = jkrig.strategies.ActiveLearning(tolerance=0.02)
    found = jkrig.failure_probability(problem, HOLDS, strategy=strategy)
    held = norm.cdf(0.1) * norm.cdf(1.5)
    assert found.interval == pytest.approx((held, held + norm.sf(1.5)), abs=0.025)
    assert "towards the event" in found.message


@pytest.mark.slow
@pytest.mark.parametrize("event", [FAILS, HOLDS], ids=["risk", "yield"])
def test_direct_sampling_resolves_the_rarer_side(event):
    problem = plane(lambda u, v: 4 - u, vectorized=True)
    found = jkrig.failure_probability(problem, event, strategy="direct")
    rarer = min(found.probability, 1 - found.probability)
    assert found.success and rarer == pytest.approx(norm.sf(4), rel=0.2)


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_quantile_of_a_discrete_response_is_one_of_its_values():
    problem = jkrig.Problem(
        lambda p: {"cost": 3 * p["n"] + p["n"] ** 2 / 2}, uncertain={"n": dist.Poisson(1.2)}
    )
    spread = jkrig.propagate(problem)
    quantiles = [spread.quantile("cost", level) for level in (0.1, 0.5, 0.9, 0.99)]
    assert spread.success and quantiles == pytest.approx([0, 3.5, 13.5, 20], abs=0.01)


@pytest.mark.slow
def test_a_plateau_that_another_measure_reads_too_is_no_failure():
    problem = jkrig.Problem(
        lambda p: {"excess": max(0.0, p["b"] - p["a"])},
        design={"a": (0, 4)},
        uncertain={"b": dist.Normal()},
    )
    limits = [jkrig.Probability("excess", above=0) <= 0.01, jkrig.Expected("excess") <= 1]
    result = jkrig.minimize(problem, lambda x: x["a"], constraints=limits)
    assert norm.sf(result.x["a"]) == pytest.approx(0.01, rel=0.15)
