"""Responses with plateaus, jumps, penalties, bounds and shared noise, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import jkrig

pytestmark = pytest.mark.slow
TWO = dict.fromkeys("ab", stats.norm())


def snap_through(a, b):
    return 3.2 - b - 8 * (a > 1.5 and b < -1.5)


def permanent_set(a, b):
    return 0.35 - max(0, a + 0.08 * b**2 - 2.4) ** 1.5


def rp110(a, b):
    return min(0.85 - 0.1 * a if a <= 3.5 else 4 - a, 2.3 - b if b <= 2 else 0.5 - 0.1 * b)


def resonance(a, b):
    ratio = np.exp(0.1 * (a - 3.7))
    return 0.5 - 0.06 / np.hypot(1 - ratio**2, 0.06 * ratio)


def between(low, high):
    return stats.norm.sf(low) - stats.norm.sf(high)


# The resonance passes its limit between the roots of a quadratic in the squared ratio.
PEAK = 3.7 + 5 * np.log(np.sort(np.roots([1, 0.06**2 - 2, 1 - 0.12**2])))
# Each case has its margin, its number of rotated inputs, its probability and its most calls.
RISKS = {
    "permanent set": (permanent_set, 4, 2.611e-3, 99),
    "snap-through": (snap_through, 2, stats.norm.sf(3.2) + stats.norm.sf(1.5) ** 2, 150),
    "pass or fail": (
        lambda a, b: 1 - 2 * (a > 3 or b > 2.8),
        3,
        1 - np.prod(stats.norm.cdf([3, 2.8])),
        150,
    ),
    "saturation": (lambda a, b: np.tanh(2 * (3 - a)), 4, stats.norm.sf(3), 99),
    "band": (lambda a, b: abs(a - 3.3) - 0.15, 6, between(3.15, 3.45), 150),
    "resonance": (resonance, 8, between(*PEAK), 200),
    "RP110": (rp110, 2, 1 - np.prod(stats.norm.cdf([4, 5])), 400),
}


@pytest.mark.parametrize("name", RISKS)
@pytest.mark.lengthy_after(3)
def test_a_rough_risk_is_right(name):
    margin, inputs, truth, calls = RISKS[name]
    axes = np.linalg.qr(np.random.default_rng(1).standard_normal((inputs, 2)))[0]
    uncertain = {f"u{i}": stats.norm() for i in range(inputs)}
    problem = jkrig.Problem(
        lambda p: {"g": margin(*(list(p.values()) @ axes))}, uncertain=uncertain
    )
    risk = jkrig.failure_probability(problem, jkrig.Probability("g", below=0), budget=calls)
    assert risk.success and risk.interval[0] < truth < risk.interval[1]
    assert risk.probability == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("threshold", [2, 2.5])
@pytest.mark.lengthy_after(1)
def test_a_count_fails_from_the_step_above_its_threshold(threshold):
    problem = jkrig.Problem(lambda p: {"n": max(0, np.floor(p["a"] + p["b"]))}, uncertain=TWO)
    risk = jkrig.failure_probability(problem, jkrig.Probability("n", above=threshold), budget=100)
    assert risk.success and risk.interval[0] < stats.norm.sf(3 / 2**0.5) < risk.interval[1]


def test_a_solvers_rounding_is_no_staircase():
    uncertain = dict.fromkeys("abcd", stats.norm())
    problem = jkrig.Problem(
        lambda p: {"s": round(200 + 10 * sum(p.values()), 1)}, uncertain=uncertain
    )
    risk = jkrig.failure_probability(problem, jkrig.Probability("s", above=260), budget=60)
    assert risk.success and risk.probability == pytest.approx(stats.norm.sf(3.0025), rel=0.05)


@pytest.mark.lengthy
def test_a_quantile_may_be_held_to_a_plateau_at_zero():
    problem = jkrig.Problem(
        lambda p: {"set": max(0, p["a"] + p["b"] - p["x"])}, design={"x": (0, 6)}, uncertain=TWO
    )
    limits = [jkrig.Quantile("set", 0.99) <= 0]
    result = jkrig.minimize(problem, lambda x: x["x"], constraints=limits, budget=100)
    assert result.success and result.x["x"] == pytest.approx(
        2**0.5 * stats.norm.ppf(0.99), abs=0.05
    )


def test_a_penalty_beyond_the_first_design_counts_in_a_mean():
    def simulator(p):
        return {"cost": p["w"] + 500 * max(0, p["a"] - p["w"])}

    problem = jkrig.Problem(simulator, design={"w": (2.3, 5)}, uncertain=TWO)
    result, best = jkrig.minimize(problem, "cost"), stats.norm.isf(1 / 500)
    assert result.success and result.x["w"] == pytest.approx(best, abs=0.02)
    assert result.fun == pytest.approx(500 * stats.norm.pdf(best), abs=0.01)


def test_a_plateau_is_kept_in_a_spread():
    problem = jkrig.Problem(lambda p: {"y": max(0, 0.8 * p["a"] + 0.6 * p["b"] - 1)}, uncertain=TWO)
    spread, mean = jkrig.propagate(problem), stats.norm.pdf(1) - stats.norm.sf(1)
    assert spread.success and spread.mean["y"] == pytest.approx(mean, abs=3e-4)
    assert 0 <= spread.table()["1 %"][0] < 1e-6 and 0 <= spread.quantile("y", 0.5) < 1e-6
    assert spread.sample(20_000)["y"].min() >= 0


def test_the_bands_of_a_decay_are_positive():
    times, laws = np.linspace(0, 6, 25), dict.fromkeys("ck", stats.lognorm(0.3))
    problem = jkrig.Problem(lambda p: {"y": p["c"] * np.exp(-p["k"] * times)}, uncertain=laws)
    spread, rng = jkrig.propagate(problem), np.random.default_rng(0)
    c, k = np.exp(0.3 * rng.standard_normal((2, 200_000, 1)))
    low = spread.quantile("y", 0.01)
    assert spread.success and low.min() > 0 and spread.sample(20_000)["y"].min() > 0
    np.testing.assert_allclose(low, np.quantile(c * np.exp(-k * times), 0.01, axis=0), 0.03, 3e-4)


def test_noise_that_two_responses_share_makes_them_fail_together():
    rng = np.random.default_rng(0)

    def simulator(p):
        z = rng.standard_normal()
        return {"f": 2.5 - 0.5 * p["a"] - z, "g": 2.5 - 0.5 * p["b"] - z}

    problem = jkrig.Problem(simulator, uncertain=TWO, noise="random")
    both = jkrig.Probability("f", below=0) & jkrig.Probability("g", below=0)
    low, high = jkrig.failure_probability(problem, both, budget=120).interval
    truth = stats.multivariate_normal([2.5, 2.5], [[1.25, 1], [1, 1.25]]).cdf([0, 0])
    assert truth / 5 < low < truth < high < 5 * truth


@pytest.mark.lengthy
@pytest.mark.parametrize("seed", range(4))
def test_a_corner_that_a_far_probe_has_met_is_followed_inwards(seed):
    """A tilted plane could explain that probe, and leave out four fifths of the risk."""
    axes = np.linalg.qr(np.random.default_rng(seed).standard_normal((6, 3)))[0]

    def simulator(p):
        a, b, c = list(p.values()) @ axes
        return {"g": 3.8 - c - 12 * (a > 2.1 and b > 2.1)}

    problem = jkrig.Problem(simulator, uncertain={f"u{i}": stats.norm() for i in range(6)})
    risk = jkrig.failure_probability(problem, jkrig.Probability("g", below=0), seed=seed)
    truth = stats.norm.sf(3.8) + stats.norm.sf(2.1) ** 2
    assert risk.success and risk.probability == pytest.approx(truth, rel=0.15)


@pytest.mark.slow
def test_runs_in_a_rare_penalty_do_not_loosen_a_means_tolerance():
    def simulator(p):
        return {"loss": 0.02 * p["w"] + 2.0 * (p["a"] + p["b"] > np.sqrt(2) * (2.3 + 2 * p["w"]))}

    uncertain = dict.fromkeys("abcdef", stats.norm())
    problem = jkrig.Problem(simulator, design={"w": (0.0, 1.0)}, uncertain=uncertain)
    result, w = jkrig.minimize(problem, "loss", budget=300), np.linspace(0, 1, 1001)
    curve = 0.02 * w + 2 * stats.norm.sf(2.3 + 2 * w)
    assert np.interp(result.x["w"], w, curve) < 1.1 * curve.min()
