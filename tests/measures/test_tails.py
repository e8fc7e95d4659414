"""Quantiles and superquantiles, against closed forms."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import differences
from scipy import stats

import jkrig
from jkrig.measures.measure import performance_of
from jkrig.numerics.pytree import with_fields
from jkrig.sampling.densities import Mixture

slow = pytest.mark.slow
_measure = jax.jit(lambda tail, terms, weights: tail.measure(terms, weights))


def exact(frozen, measure):
    """Of a measure of the response itself."""
    quantile = frozen.ppf(float(measure.level))
    if isinstance(measure, jkrig.Quantile):
        return quantile
    return frozen.expect(lb=quantile, conditional=True)


@pytest.mark.parametrize("kind", [jkrig.Quantile, jkrig.Superquantile])
@pytest.mark.parametrize("level", [0.02, 0.5, 0.95, 1 - 1e-6])
@pytest.mark.parametrize("logged", [0.0, 1.0])
@pytest.mark.slow_after(4)
def test_samples_with_a_normal_error_each(float64, kind, level, logged):
    u, weights, _ = Mixture.normal(1, 2.5).draw(8192, np.random.default_rng(0))
    true = exact(stats.lognorm(0.5, scale=np.e) if logged else stats.norm(1, 0.5), kind("y", level))
    for sign, measure in ((1, kind("y", level)), (-1, -kind("y", level))):
        tail = with_fields(performance_of(measure), logged=np.array(logged))
        terms = np.column_stack([sign * (1 + 0.4 * u), np.full(len(u), 0.3**2)])
        assert _measure(tail, terms, weights) == pytest.approx(sign * true, rel=2e-3, abs=1e-3)


@pytest.mark.parametrize("level", [0, 1, 95, [0.1, 0.9], "high"])
def test_a_level_is_one_probability(level):
    with pytest.raises((ValueError, TypeError)):
        jkrig.Quantile("y", level)


def sized(p):
    return {"stress": p["load"] / p["area"]}


LOAD = stats.lognorm(0.3, scale=2.0)
PROBLEM = jkrig.Problem(sized, design={"area": (1.0, 9.0)}, uncertain={"load": LOAD})


@slow
@pytest.mark.parametrize(
    "measure", [jkrig.Quantile("stress", 0.9999), jkrig.Superquantile("stress", 0.95)], ids=str
)
@pytest.mark.lengthy_after(1)
def test_as_a_constraint_and_as_a_function(float64, measure):
    result = jkrig.minimize(PROBLEM, lambda x: x["area"], constraints=[measure <= 1])
    true = exact(LOAD, measure)
    assert result.success and result.x["area"] == pytest.approx(true, rel=5e-3)
    H, kind, level = result.function(), type(measure), float(measure.level)

    def value(numbers):
        uncertain = {"load": dist.LogNormal(np.log(2), numbers[1])}
        return H(
            numbers[:1], measure=kind("stress", 1 - numbers[2] * (1 - level)), uncertain=uncertain
        )

    def closed(numbers):
        own = kind("stress", 1 - numbers[2] * (1 - level))
        return exact(stats.lognorm(numbers[1], scale=2.0), own) / numbers[0]

    at = np.array([true, 0.3, 1.0])
    np.testing.assert_allclose(jax.grad(value)(at), differences(closed, at, 1e-3), rtol=0.03)


@slow
def test_a_low_quantile_is_maximised():
    problem = jkrig.Problem(
        lambda p: {"gain": p["a"] * (3 + p["b"]) - p["a"] ** 2},
        design={"a": (0.0, 2.0)},
        uncertain={"b": stats.norm(0, 0.5)},
    )
    result = jkrig.minimize(problem, -jkrig.Quantile("gain", 0.05))
    best = (3 + 0.5 * stats.norm.ppf(0.05)) / 2
    assert result.success and result.x["a"] == pytest.approx(best, abs=0.02)
    assert result.fun == pytest.approx(-(best**2), rel=0.01)


@slow
@pytest.mark.lengthy
def test_a_hidden_mode_is_not_missed_in_a_tail():
    problem = jkrig.Problem(
        lambda p: {"y": max(p["a"], 30 * (p["b"] - 2.6)) - p["d"]},
        design={"d": (0.0, 30.0)},
        uncertain=dict.fromkeys("ab", stats.norm()),
    )
    limit = jkrig.Quantile("y", 0.999) <= 0
    result = jkrig.minimize(problem, lambda x: x["d"], constraints=[limit], budget=120)
    risk = 1 - stats.norm.cdf(result.x["d"]) * stats.norm.cdf(2.6 + result.x["d"] / 30)
    assert risk == pytest.approx(1e-3, rel=0.15)


@slow
def test_a_front_with_a_tail():
    objectives = jkrig.Superquantile("stress", 0.9), lambda x: x["area"]
    strategy = jkrig.strategies.ModuAim(population=30, generations=10)
    front = jkrig.pareto(PROBLEM, objectives, strategy=strategy)
    true = exact(LOAD, jkrig.Superquantile("stress", 0.9)) / front.x["area"]
    assert front.success and np.ptp(front.x["area"]) > 7.9
    np.testing.assert_allclose(front.fun[:, 0], true, rtol=0.01)
