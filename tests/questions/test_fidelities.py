"""Studies with cheaper simulators, judged by closed forms."""

import numpy as np
import pytest
from helpers import FAILS, parabola, plane, tracking, two_targets
from scipy import integrate, optimize, stats

import jkrig
from jkrig.strategies import ActiveLearning, Frugal, ModuAim

pytestmark = pytest.mark.slow


def margin(u, v):
    return 3 + 0.6 * np.sin(2 * v) - u


RISK = integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(margin(0, v)), -9, 9)[0]


def ripples(a, b):
    return np.sin(4 * a) * np.cos(3 * b) + 0.3 * (a - 1) ** 2


def expected_ripples(a):
    return np.sin(4 * a) * np.cos(3) * np.exp(-0.18) + 0.3 * (a - 1) ** 2


BEST = optimize.minimize_scalar(expected_ripples, bounds=(0, 1), method="bounded").fun


def level(function, name, cost=0.05):
    return jkrig.Fidelity(lambda p: {name: function(*p.values())}, cost=cost)


def noise(seed=0):
    rng = np.random.default_rng(seed)
    return lambda *_: rng.standard_normal()


def rippled(*cheaper, **options):
    levels = [level(function, "loss") for function in cheaper]
    return tracking(lambda p: {"loss": ripples(**p)}, cheaper=levels, **options)


def biased(a, b):
    """Its optimum is in another basin."""
    return 0.8 * ripples(a, b) - 0.5 * a + b


def counts(result):
    return np.bincount(result.simulations["fidelity"])


def test_a_risk_is_that_of_the_full_simulator_at_less_cost():
    """The level's own risk is twenty times as large."""
    cheap = level(lambda u, v: 0.9 * margin(u, v) - 1 + 0.1 * v, "g")
    risk = jkrig.failure_probability(plane(margin, cheaper=[cheap]), FAILS)
    assert risk.success and risk.probability == pytest.approx(RISK, rel=0.1)
    full, coarse = counts(risk)
    assert risk.nfev == full + coarse and risk.cost == pytest.approx(full + 0.05 * coarse)
    assert risk.checks.simulations <= full
    assert risk.cost < jkrig.failure_probability(plane(margin), FAILS).cost


@pytest.mark.parametrize(
    ("cheaper", "left_out"),
    [((biased,), []), ((noise(),), [0]), ((noise(1), biased), [0]), ((lambda a, b: np.nan,), [0])],
    ids=["optimum elsewhere", "noise", "one of each", "always failing"],
)
@pytest.mark.lengthy_after(1)
def test_an_optimum_is_that_of_the_full_simulator(cheaper, left_out):
    result = jkrig.minimize(rippled(*cheaper), "loss")
    assert result.success and expected_ripples(result.x["a"]) < BEST + 0.01
    assert result.fun == pytest.approx(BEST, abs=0.02)
    assert [i for i in range(2) if f"cheaper[{i}]" in result.message] == left_out


def test_runs_of_a_useless_level_do_not_enlarge_the_batches():
    problem = plane(margin, cheaper=[level(noise(), "g", cost=0.5)])
    strategy = ActiveLearning(initial=38, tolerance=1e-4, limit=55)
    risk = jkrig.failure_probability(problem, FAILS, strategy=strategy)
    first, second = (step.nfev for step in risk.history[:2])
    assert np.sum(risk.simulations["fidelity"][first:second] == 0) == 38 // 10


def test_a_deterministic_optimum_is_a_full_run():
    def full(p):
        return {"f": ripples(p["a"], 1)}

    cheaper = [level(lambda a: biased(a, 1), "f")]
    result = jkrig.minimize(jkrig.Problem(full, design={"a": (0, 3)}, cheaper=cheaper), "f")
    assert result.success and result.fun == full(result.x)["f"]
    assert result.fun < ripples(np.linspace(0, 3, 9999), 1).min() + 1e-3


def test_a_front_is_that_of_the_full_simulator():
    def shifted(p):
        return {name: 2 * value + p["a"] for name, value in two_targets(p).items()}

    problem = tracking(two_targets, cheaper=[jkrig.Fidelity(shifted, cost=0.1)])
    front = jkrig.pareto(problem, ["near", "far"], strategy=ModuAim(population=40, generations=15))
    assert front.success and counts(front)[1]
    assert (front.x["a"].min(), front.x["a"].max()) == pytest.approx((1, 2), abs=0.05)


@pytest.mark.lengthy
def test_propagation_is_of_the_full_simulator():
    spread = jkrig.propagate(rippled(biased), x={"a": 0.4})
    assert spread.success and spread.mean["loss"] == pytest.approx(expected_ripples(0.4), abs=2e-3)


@pytest.mark.lengthy
def test_labels_and_counts():
    def full(p):
        return {"f": ripples(p["n"] / 5, p["b"]) + {"x": 0.5, "y": 0, "z": 0.3}[p["kind"]]}

    problem = jkrig.Problem(
        full,
        design={"n": jkrig.Integer(0, 15), "kind": jkrig.Choice(["x", "y", "z"])},
        uncertain={"b": stats.norm(1, 0.2)},
        cheaper=[jkrig.Fidelity(lambda p: {"f": 2 * full(p)["f"] - p["b"]}, cost=0.05)],
    )
    result = jkrig.minimize(problem, "f")
    assert result.success and result.x == {"n": 2, "kind": "y"}


def test_a_noisy_simulator():
    rng = np.random.default_rng(0)
    problem = plane(
        lambda u, v: margin(u, v) + 0.05 * rng.standard_normal(),
        noise="numerical",
        cheaper=[level(lambda u, v: margin(u, v) - 1, "g")],
    )
    risk = jkrig.failure_probability(problem, FAILS, budget=120)
    assert risk.interval[0] < RISK < risk.interval[1] < 2 * RISK


def test_only_the_full_simulator_need_give_derivatives():
    def full(p):
        slope = 2 * (p["a"] - p["b"])
        return parabola(p), {"loss": {"a": slope, "b": -slope}}

    cheaper = [level(lambda a, b: (a - b) ** 2 + a, "loss")]
    result = jkrig.minimize(tracking(full, gradients=True, cheaper=cheaper), "loss")
    assert result.success and result.x["a"] == pytest.approx(1, abs=0.02)
    assert result.njev <= counts(result)[0] and "failed" not in result.message


def test_asynchronous_workers():
    def g(u, v):  # Workers cannot import this file.
        return 3 + 0.6 * np.sin(2 * v) - u

    problem = plane(g, cheaper=[level(lambda u, v: g(u, v) - 1, "g")])
    strategy = ActiveLearning(asynchronous=True)
    risk = jkrig.failure_probability(problem, FAILS, strategy=strategy, workers=2)
    assert risk.success and risk.probability == pytest.approx(RISK, rel=0.1) and counts(risk)[1]


@pytest.mark.parametrize("budget", [3, 9, 16])
def test_the_budget_limits_the_cost(budget):
    result = jkrig.minimize(rippled(biased), "loss", budget=budget)
    assert budget - 1 < result.cost <= budget and not result.success


def test_ask_and_tell_names_each_trials_level(tmp_path):
    problem = tracking(None, cheaper=[jkrig.Fidelity(None, cost=0.05)])
    options = {"directory": tmp_path, "strategy": Frugal(batch=6)}
    told = []
    while trials := (study := jkrig.Study(problem, "loss", **options)).ask():
        for trial in trials:
            study.tell(trial.id, {"loss": (ripples, biased)[trial.fidelity](**trial.inputs)})
            told.append(trial.fidelity)
    result = study.result()
    assert result.success and expected_ripples(result.x["a"]) < BEST + 0.01
    assert result.simulations["fidelity"].tolist() == told and any(told)


def test_a_study_resumes_gains_a_level_and_seeds_another(tmp_path):
    calls = []

    def counted(a, b):
        calls.append((a, b))
        return biased(a, b)

    first = jkrig.minimize(rippled(), "loss", directory=tmp_path, budget=12)
    jkrig.minimize(rippled(counted), "loss", directory=tmp_path, budget=16)
    result = jkrig.minimize(rippled(counted), "loss", directory=tmp_path)
    assert result.success and expected_ripples(result.x["a"]) < BEST + 0.01
    assert counts(result)[1] == len(calls) == len(set(calls)) > 0
    np.testing.assert_array_equal(result.simulations["a"][:12], first.simulations["a"])
    with pytest.raises(jkrig.StorageError, match="cheaper"):
        jkrig.minimize(rippled(), "loss", directory=tmp_path)

    again = jkrig.minimize(rippled(biased), "loss", data=result.simulations)
    assert again.success and again.cost < result.cost
    with pytest.warns(UserWarning, match="cheap runs of `data` are left out"):
        alone = jkrig.minimize(rippled(), "loss", data=result.simulations)
    assert alone.success and expected_ripples(alone.x["a"]) < BEST + 0.01


@pytest.mark.slow
def test_a_deterministic_search_keeps_a_good_level_and_ends_sooner_for_it():
    def branin(p):
        x, y = 15 * p["a"] - 5, 15 * p["b"]
        valley = y - 5.1 / (4 * np.pi**2) * x**2 + 5 / np.pi * x - 6
        return {"f": valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10}

    level = jkrig.Fidelity(lambda p: {"f": 0.8 * branin(p)["f"] - 20 * p["a"]}, cost=0.05)
    design = dict.fromkeys("ab", (0, 1))
    one, two = (
        jkrig.minimize(jkrig.Problem(branin, design=design, cheaper=own), "f")
        for own in ([], [level])
    )
    assert two.success and two.fun == pytest.approx(5 / (4 * np.pi), abs=2e-3)
    assert two.cost < 0.85 * one.cost and "leaves out" not in two.message


def test_a_good_level_is_not_lost_to_the_errors_of_its_own_model():
    """Currin's pair. Eight cheap runs mispredict the seventh full one, which is not their fault."""

    def currin(a, b):
        ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
        return np.expm1(-0.5 / max(b, 1e-9)) * ratio

    def blurred(a, b):
        return np.mean([currin(a + i, b + j) for i in (-0.05, 0.05) for j in (-0.05, 0.05)])

    problem = jkrig.Problem(
        lambda p: {"f": currin(**p)},
        design=dict.fromkeys("ab", (0, 1)),
        cheaper=[level(blurred, "f", cost=0.1)],
    )
    result = jkrig.minimize(problem, "f", budget=12, seed=4)
    assert result.fun < currin(13 / 60, 0) + 0.3 and "leaves out" not in result.message
