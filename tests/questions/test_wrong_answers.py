"""Problems on which a surrogate is easily sure and wrong, each against a closed form."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS, hidden_in_a_design, linear_risk, plane, sized, tracked, traded
from reliability import HARD
from scipy.stats import gumbel_r, norm, weibull_min

import jkrig
from jkrig import strategies

slow = pytest.mark.slow


def normals(names):
    return dict.fromkeys(names, dist.Normal())


def either(*indices):
    return 1 - np.prod(norm.cdf(indices))


def right(risk, truth, accuracy=0.05):
    assert risk.success and risk.interval[0] <= truth <= risk.interval[1]
    assert risk.probability == pytest.approx(truth, rel=accuracy)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_a_steep_mode_behind_a_mild_one(seed):
    def simulator(p):
        a, b, c, d, e = p.values()
        return {"g": min(3.5 - (a + b) / 2**0.5, 20 * (3.2 + (c - d + e) / 3**0.5))}

    problem = jkrig.Problem(simulator, uncertain=normals("abcde"))
    risk = jkrig.failure_probability(problem, FAILS, seed=seed)
    right(risk, either(3.5, 3.2))
    assert risk.nfev < 110 and "return each as a response of its own" in risk.message
    assert risk.function()() == pytest.approx(either(3.5, 3.2), rel=0.06)


@slow
def test_a_mode_that_makes_predicted_failures_safe():
    risk = jkrig.failure_probability(plane(lambda u, v: max(30 * (3 - u), v - 0.5)), FAILS)
    right(risk, norm.sf(3) * norm.cdf(0.5))
    assert "greatest of" in risk.message


@slow
def test_modes_under_a_cap():
    risk = jkrig.failure_probability(plane(lambda u, v: min(1, 3.3 - u, 30 * (3.2 - v))), FAILS)
    right(risk, either(3.3, 3.2))
    assert risk.nfev < 100


@slow
@pytest.mark.lengthy
def test_a_jump_that_looks_like_a_kink():
    """RP77 of the TNO benchmark."""
    problem, event, truth = HARD["rp77"]()
    risk = jkrig.failure_probability(problem, event, seed=2)
    right(risk, truth, 0.1)
    assert "jump" in risk.message


@slow
@pytest.mark.lengthy
def test_modes_that_are_planes_in_the_normal_scores_of_skewed_inputs():
    def simulator(p):
        a, b = norm.isf(gumbel_r.sf(p["a"])), norm.ppf(weibull_min.cdf(p["b"], 3))
        return {"g": min(4.5 - (a + b) / 2**0.5, 60 * (4.6 - (a - b) / 2**0.5))}

    uncertain = {"a": dist.Gumbel(0.0, 1.0), "b": dist.Weibull(1.0, 3.0)}
    risk = jkrig.failure_probability(jkrig.Problem(simulator, uncertain=uncertain), FAILS)
    right(risk, either(4.5, 4.6))
    assert risk.nfev < 90
    slope = jax.grad(lambda at: risk.function()(uncertain={"a": dist.Gumbel(at, 1.0)}))(0.0)
    assert 0.5 < slope / risk.probability < 1.5  # A Gumbel's tail is exponential.


@slow
@pytest.mark.lengthy
def test_a_steep_mode_in_a_constraint():
    limit = FAILS <= 1e-3
    result = jkrig.minimize(hidden_in_a_design(), lambda x: x["w"], constraints=limit, seed=1)
    assert result.success and result.x["w"] == pytest.approx(3.515, abs=0.015)


@slow
@pytest.mark.lengthy
def test_a_steep_mode_along_a_front():
    strategy = strategies.ModuAim(population=20, generations=5)
    front = jkrig.pareto(hidden_in_a_design(), [lambda x: x["w"], FAILS], strategy=strategy)
    truth = [either(w, 0.9 * w) for w in front.x["w"]]
    assert front.success
    np.testing.assert_allclose(front.fun[:, 1], truth, rtol=0.2)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_old_runs_near_the_centre_do_not_replace_exploration(seed):
    u, v = np.random.default_rng(seed).uniform(-1, 1, (2, 15))
    problem = plane(lambda u, v: np.minimum(3.5 - u, 3 * (3 + v)))
    old = {"u": u, "v": v} | problem.simulator({"u": u, "v": v})
    risk = jkrig.failure_probability(problem, FAILS, data=old, seed=seed)
    right(risk, either(3.5, 3))
    first = np.hypot(*(risk.simulations[name][15:23] for name in "uv"))
    assert np.median(first) > 2


def test_old_runs_that_cover_the_inputs_save_calls():
    first = linear_risk()
    problem = plane(lambda u, v: 3 - (u + v) / 2**0.5)
    again = jkrig.failure_probability(problem, FAILS, data=first.simulations)
    right(again, norm.sf(3))
    assert again.nfev < first.nfev / 2


def well(p):
    return {"f": min(1.0, ((p["a"] - 0.8) ** 2 + (p["b"] - 0.3) ** 2) / 0.15**2)}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow_after(1)
@pytest.mark.lengthy_after(2)
def test_a_well_in_a_plateau_is_found(seed):
    result = jkrig.minimize(jkrig.Problem(well, design=dict.fromkeys("ab", (0, 1))), "f", seed=seed)
    assert result.fun < 1e-3


@pytest.mark.slow
def test_equal_responses_are_no_success():
    result = jkrig.minimize(jkrig.Problem(lambda p: {"f": 2.0}, design={"a": (0, 1)}), "f")
    assert not result.success and "the same 'f'" in result.message


def test_the_result_shows_its_checks():
    for result, inputs in ((linear_risk(), 2), (sized(), 1), (tracked(), 1), (traded(), 1)):
        assert 0 < result.checks.simulations == result.checks.agreed <= 2 * inputs + 10
        assert f"{result.checks.agreed} agreed" in repr(result)


def test_no_success_without_the_budget_for_the_checks():
    problem = plane(lambda u, v: 3 - (u + v) / 2**0.5)
    risk = jkrig.failure_probability(problem, FAILS, budget=14)
    assert risk.probability == pytest.approx(norm.sf(3), rel=0.05)
    assert not risk.success and "budget" in risk.message and "not checked" in risk.message


@pytest.mark.parametrize("edge", [4.5, 5.0])
@pytest.mark.slow_after(1)
def test_crashes_far_outside_the_likely_inputs_do_no_harm(edge):
    problem = plane(lambda u, v: np.nan if np.hypot(u, v) > edge + 0.3 else 2.5 - u)
    risk = jkrig.failure_probability(problem, FAILS)
    right(risk, norm.sf(2.5))
    assert risk.nfev < 50


@slow
@pytest.mark.lengthy
def test_crashes_that_only_the_checks_meet_still_count():
    def simulator(p):
        return {"g": np.nan if p["b"] < -3 else 3.3 - p["a"]}

    risk = jkrig.failure_probability(
        jkrig.Problem(simulator, uncertain=normals("abcd")), FAILS, budget=150
    )
    assert risk.checks.failed and (not risk.success or risk.probability > 0.85 * either(3, 3.3))
    assert risk.probability > 2 * norm.sf(3.3)


@pytest.mark.parametrize(
    "strategy",
    [
        strategies.Sequential(iterations=2, batch=25),
        strategies.AdaptiveKriging(filling_points=8, target_points=22),
        strategies.AdaptiveKriging(filling_points=8, target_points=22, with_error=False),
    ],
    ids=["sequential", "ake", "ak"],
)
@pytest.mark.slow
@pytest.mark.lengthy_after(1)
def test_an_error_counts_the_model_of_a_rough_response(strategy):
    """The mean of the sine over b is sin(a) exp(−9/2), and that of the cosine exp(−2)."""

    def simulator(p):
        a, b, c = p.values()
        return {"f": (a - 1) ** 2 + np.sin(a + 3 * b) + np.cos(2 * c)}

    problem = jkrig.Problem(simulator, design={"a": (0, 3)}, uncertain=normals("bc"))
    for seed in range(3):
        result = jkrig.minimize(problem, "f", strategy=strategy, seed=seed)
        truth = (result.x["a"] - 1) ** 2 + np.sin(result.x["a"]) * np.exp(-4.5) + np.exp(-2)
        assert abs(result.fun - truth) < 3.5 * result.error < 2


@slow
def test_sobol_indices_are_those_of_a_response_that_is_modelled_by_its_logarithm(tmp_path):
    uncertain = {"a": dist.LogNormal(0, 0.8), "b": dist.LogNormal(0, 0.4)}
    problem = jkrig.Problem(lambda p: {"s": p["a"] * p["b"]}, uncertain=uncertain)
    model = jkrig.failure_probability(problem, jkrig.Probability("s", above=8)).model
    assert model.logs["outputs"] == ["s"]
    first, total = jkrig.sobol_indices(model, problem, samples=2**16)
    np.testing.assert_allclose(
        np.ravel([*first.values(), *total.values()]), [0.731, 0.142, 0.858, 0.269], atol=0.02
    )
    jkrig.save(model, tmp_path / "model.npz")
    again = jkrig.sobol_indices(jkrig.load(tmp_path / "model.npz"), problem, samples=2**16)
    assert again.first == first
    # The model of a study that an earlier release has stored is of the logarithm, and named so.
    named = jkrig.fit(model.X, {"ln(s)": np.log(model.y[:, 0])}, kernel="blend", noise=0)
    with pytest.warns(UserWarning, match=r"indices of ln\(s\), and not of s"):
        jkrig.sobol_indices(named, problem)


@slow
@pytest.mark.lengthy
def test_the_conservative_models_that_chose_a_design_are_reachable():
    from jkrig.examples import rbdo

    problem, cost, limits, _ = rbdo.youn_choi()
    result = jkrig.minimize(problem, cost, constraints=limits, strategy="conservative_rbdo")
    inputs = problem.sample(400_000, x=result.x, seed=1)
    X = np.column_stack([inputs[name] for name in problem.inputs])
    assert list(result.conservative) == [str(limit.measure) for limit in limits]
    for model, limit, value in zip(
        result.conservative.values(), limits, result.constraints, strict=True
    ):
        fails = model(X) < 0 if limit.measure.above is None else model(X) > 0
        assert np.mean(fails) == pytest.approx(value, abs=2.5e-4)
    assert sized().conservative == {}


@slow
@pytest.mark.lengthy
def test_ranges_far_wider_than_the_answer_leave_it_no_idle_margin():
    """The response spans 5e7, and scatters by 0.1 at the best design, which costs 6.418."""
    problem = jkrig.Problem(
        lambda p: {"g": (p["u"] - 1) * (p["v"] ** 2 + 1) / 20 - 1},
        design=dict.fromkeys("ab", (0, 1000)),
        uncertain={
            "u": lambda x: dist.Normal(x["a"], 0.1),
            "v": lambda x: dist.Normal(x["b"], 0.1),
        },
        inputs=["u", "v"],
    )
    limits = [FAILS <= 1e-3]
    result = jkrig.minimize(problem, lambda x: x["a"] + x["b"], constraints=limits, budget=90)
    assert 6.35 < result.fun < (6.5 if result.success else 9)
