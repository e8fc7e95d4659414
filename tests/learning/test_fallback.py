"""A study whose surrogate keeps being contradicted ends with runs that correct its values."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jkrig
from jkrig.strategies import Frugal, Propagation

NORMALS = {"u": dist.Normal(), "v": dist.Normal()}


def creeping(last):
    """Give a simulator that creeps up by 50 until its `last` call, against each surrogate."""
    calls = []

    def simulator(p):
        calls.append(p)
        return {"y": np.sin(2 * p["u"]) + p["v"] + min(len(calls), last) ** 3 / last**3 * 50}

    return simulator


@pytest.mark.slow
@pytest.mark.parametrize("end", [{"budget": 60}, {"strategy": Propagation(limit=60)}])
def test_a_contradicted_spread_is_that_of_its_random_runs(end):
    spread = jkrig.propagate(jkrig.Problem(creeping(45), uncertain=NORMALS), **end)
    assert not spread.success and spread.nfev == 60
    assert "keep contradicting" in spread.message and "in 15 calls" in spread.message
    # The surrogate's runs lie near 13 on average, and the random ones near 50.
    assert abs(spread.mean["y"] - 50) < min(2 * spread.mean_error["y"], 12)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", range(3))
def test_a_sound_surrogate_keeps_its_whole_budget(seed):
    problem = jkrig.Problem(
        lambda p: {"y": np.sin(p["u"]) * np.cos(p["v"]) + 0.5 * p["u"]}, uncertain=NORMALS
    )
    spread = jkrig.propagate(problem, budget=40, strategy=Propagation(tolerance=1e-5), seed=seed)
    assert not spread.success and "checked on the simulator" not in spread.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "exact"),
    [
        (jkrig.Quantile("y", 0.9), np.exp(0.3 * stats.norm.ppf(0.9))),
        (jkrig.Superquantile("y", 0.9), np.exp(0.045) * stats.norm.sf(0.9816) / 0.1),
        (2 * jkrig.Expected("y") + jkrig.Quantile("y", 0.9), 2 * np.exp(0.045) + 1.4688),
    ],
)
def test_the_check_corrects_tails_and_sums(measure, exact):
    calls = []

    def simulator(p):
        calls.append(p)
        return {"y": np.exp(0.3 * p["u"] + (p["a"] - 1) ** 2) * (1.5 if len(calls) > 100 else 1)}

    problem = jkrig.Problem(simulator, design={"a": (0.0, 3.0)}, uncertain={"u": dist.Normal()})
    search = jkrig.minimize(problem, measure)
    calls[:] = [None] * (100 - search.nfev)  # The simulator then changes as the check begins.
    result = jkrig.minimize(problem, measure, strategy=Frugal(check=100))
    truth = 1.5 * exact * np.exp((result.x["a"] - 1) ** 2)
    assert abs(result.fun - truth) < 3 * result.error < 0.1 * truth
