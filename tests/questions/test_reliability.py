import re
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import FAILS, linear_risk, plane, resistance
from scipy.integrate import quad
from scipy.stats import norm

import jkrig
from jkrig import strategies
from jkrig.examples.reliability import CASES
from jkrig.questions.risk.rules import ExpectedFeasibility


def holds(risk, truth, accuracy=0.1):
    assert risk.success and risk.interval[0] <= truth <= risk.interval[1]
    assert risk.probability == pytest.approx(truth, rel=accuracy)


def test_a_linear_limit_state():
    holds(linear_risk(), norm.cdf(-3), 0.03)
    holds(jkrig.failure_probability(resistance(), FAILS, x={"a": 2.04}), norm.cdf(-5.2), 0.05)


@pytest.mark.parametrize("criterion", ["variance", "u", "eff"])
@pytest.mark.slow
@pytest.mark.lengthy
def test_four_separate_regions(criterion):
    case = CASES["four_branch"]()
    strategy = strategies.ActiveLearning(criterion=criterion)
    risks = [jkrig.failure_probability(*case[:2], strategy=strategy, seed=s) for s in range(6)]
    for risk in risks:
        holds(risk, case.probability, 0.05)
    assert np.median([risk.nfev for risk in risks]) < 50


@pytest.mark.slow
def test_a_parallel_system():
    problem = jkrig.Problem(dict, uncertain=plane(None).uncertain)
    both = jkrig.Probability("u", above=2.0) & jkrig.Probability("v", below=-1.5)
    holds(jkrig.failure_probability(problem, both), norm.sf(2) * norm.sf(1.5))


def test_always_and_never():
    assert jkrig.failure_probability(
        plane(lambda u, v: -1 - u * u), FAILS
    ).probability == pytest.approx(1)
    for g in (lambda u, v: 50 + u, lambda u, v: 1.0):
        risk = jkrig.failure_probability(plane(g), FAILS)
        assert risk.probability < 1e-10 <= risk.interval[1] < 0.3
        assert "below" in risk.message
        assert risk.nfev < 40


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_crash_never_counts_as_safe():
    problem = plane(lambda u, v: np.nan if v > 1.5 else 3 - u)
    risks = [jkrig.failure_probability(problem, FAILS, budget=80, seed=s) for s in range(5)]
    errors = [abs(risk.probability / (1 - norm.cdf(1.5) * norm.cdf(3)) - 1) for risk in risks]
    assert np.median(errors) < 0.07 and max(errors) < 0.2 and "failed" in risks[0].message
    share = re.search(
        r"(\d+) % of the probability is where the simulator gives no", risks[0].message
    )
    assert int(share[1]) > 90


@pytest.mark.parametrize("sampler", ["monte_carlo", "subset", "auto"])
def test_samplers_on_the_simulator_itself(sampler):
    problem = plane(lambda u, v: 2.5 - u, vectorized=True)
    risk = jkrig.failure_probability(
        problem, FAILS, strategy=strategies.DirectSampling(sampler=sampler), budget=40_000
    )
    holds(risk, norm.sf(2.5), 0.15)
    assert risk.model is None and risk.nfev <= 40_000


@pytest.mark.parametrize("estimator", ["classifier", "kriging"])
@pytest.mark.slow
def test_the_classifier_guides_reliability(estimator):
    g = (
        (lambda u, v: 1.0 - 2 * (u + v > 2))
        if estimator == "classifier"
        else (lambda u, v: 2 - u - v)
    )
    risk = jkrig.failure_probability(
        plane(g), FAILS, strategy=strategies.Decomposition(iterations=6, estimator=estimator)
    )
    holds(risk, norm.sf(2**0.5))


def test_one_class_is_no_success():
    risk = jkrig.failure_probability(
        plane(lambda u, v: 1.0), FAILS, strategy=strategies.Decomposition(iterations=2)
    )
    assert not risk.success and "one class" in risk.message


def test_expected_feasibility_is_its_integral():
    integral = quad(lambda g: (1.4 - abs(g)) * norm.pdf(g, 0.5, 0.7), -1.4, 1.4, points=[0])[0]
    one = SimpleNamespace(margin=np.array([0.5]), margin_std=np.array([0.7]), chance=1.0)
    assert ExpectedFeasibility()(one)[0] == pytest.approx(integral)
