"""Studies with integers, catalogues, labels, scales and discrete inputs."""

from itertools import product

import jax
import numpy as np
import pytest
from scipy import stats

import jkrig

slow = pytest.mark.slow
OFFSET = {"oak": 0.4, "ash": 0.0, "=elm": 0.9}
DESIGN = {
    "n": jkrig.Integer(1, 8),
    "wood": jkrig.Choice(OFFSET),
    "gauge": jkrig.Choice([0.6, 0.8, 1.5]),
}
EVERY = [dict(zip(DESIGN, x, strict=True)) for x in product(range(1, 9), OFFSET, [0.6, 0.8, 1.5])]


def loss(p):
    return {"loss": (p["n"] * p["gauge"] - 4.1) ** 2 + 0.05 * p["n"] + OFFSET[p["wood"]]}


@slow
def test_only_allowed_designs_are_simulated_and_none_twice():
    seen = []
    result = jkrig.minimize(
        jkrig.Problem(lambda p: seen.append(p) or loss(p), design=DESIGN), "loss"
    )
    assert result.success and result.x == min(EVERY, key=lambda x: loss(x)["loss"])
    assert all(x in EVERY and type(x["n"]) is int and seen.count(x) == 1 for x in seen)
    assert list(result.simulations["wood"]) == [x["wood"] for x in seen] and len(seen) < len(EVERY)


@slow
def test_a_scale_is_searched_by_its_logarithm():
    problem = jkrig.Problem(
        lambda p: {"f": (np.log10(p["c"]) + 2) ** 2}, design={"c": jkrig.LogRange(1e-5, 1e5)}
    )
    result = jkrig.minimize(problem, "f")
    assert result.success and result.x["c"] == pytest.approx(0.01, rel=0.01) and result.nfev < 30


@slow
@pytest.mark.parametrize(
    "strategy", ["ego", "frugal", jkrig.strategies.EGO(batch=4, asynchronous=True)], ids=str
)
def test_a_design_exactly_on_a_known_limit_is_allowed(strategy):
    problem = jkrig.Problem(
        lambda p: {"f": -p["a"] - 2.1 * p["b"]}, design=dict.fromkeys("ab", jkrig.Integer(0, 5))
    )
    limit = lambda x: x["a"] + 2 * x["b"] - 7  # noqa: E731
    result = jkrig.minimize(problem, "f", constraints=[limit], strategy=strategy)
    assert result.success and result.x == {"a": 1, "b": 3} and limit(result.simulations).max() == 0


@slow
@pytest.mark.lengthy
def test_a_labels_strength_and_a_continuous_size():
    strength, price = {"mild": 1.0, "alloy": 1.8}, {"mild": 1.0, "alloy": 1.5}
    problem = jkrig.Problem(
        lambda p: {"g": p["area"] * p["strength"] - p["load"]},
        design={"grade": jkrig.Choice(strength), "area": jkrig.LogRange(0.1, 10)},
        uncertain={
            "strength": lambda x: stats.lognorm(0.1, scale=strength[x["grade"]]),
            "load": stats.lognorm(0.2),
        },
        inputs=["area", "strength", "load"],
    )
    fails = jkrig.Probability("g", below=0)
    result = jkrig.minimize(
        problem, lambda x: price[x["grade"]] * x["area"], constraints=[fails <= 1e-3]
    )
    area = np.exp(stats.norm.isf(1e-3) * np.hypot(0.1, 0.2)) / 1.8
    assert result.success and result.x == {"grade": "alloy", "area": pytest.approx(area, rel=0.01)}
    assert result.function(fails)(result.x) == pytest.approx(1e-3, rel=0.1)
    slope = jax.grad(lambda p: result.optimum(measure=fails <= p)["area"])(1e-3)
    exact = -area * np.hypot(0.1, 0.2) / stats.norm.pdf(stats.norm.isf(1e-3))
    assert slope == pytest.approx(exact, rel=0.1)


@slow
@pytest.mark.lengthy
def test_a_front_of_discrete_designs():
    def price(x):
        return x["n"] * x["gauge"] * {"oak": 0.7, "ash": 1.0, "=elm": 2.0}[x["wood"]]

    problem = jkrig.Problem(
        lambda p: {"sag": p["load"] * (1 + OFFSET[p["wood"]]) / (p["n"] * p["gauge"] ** 2)},
        design=DESIGN,
        uncertain={"load": stats.gamma(20, scale=0.05)},
    )
    front = jkrig.pareto(problem, ["sag", price])
    values = np.array([(problem.simulator(x | {"load": 1})["sag"], price(x)) for x in EVERY])
    true = [
        x
        for x, v in zip(EVERY, values, strict=True)
        if not np.any((values <= v).all(1) & (values < v).any(1))
    ]
    found = [dict(zip(front.x, row, strict=True)) for row in zip(*front.x.values(), strict=True)]
    assert front.success and front.knee() in true
    assert sum(x in found for x in true) >= 0.9 * len(true) and len(found) <= 1.1 * len(true)


@slow
@pytest.mark.parametrize(
    "strategy", [None, jkrig.strategies.DirectSampling(sampler="monte_carlo")], ids=str
)
def test_a_risk_with_a_discrete_input(strategy):
    def simulator(p):
        assert p["cracks"].dtype == int and set(p["wood"]) == {"oak"}
        return {"g": 4 + OFFSET[p["wood"][0]] - 0.5 * p["cracks"] - p["load"]}

    uncertain = {"cracks": stats.poisson(2), "load": stats.norm()}
    problem = jkrig.Problem(simulator, design=DESIGN, uncertain=uncertain, vectorized=True)
    risk = jkrig.failure_probability(
        problem, jkrig.Probability("g", below=0), x=EVERY[0], strategy=strategy
    )
    true = stats.poisson(2).expect(lambda k: stats.norm.sf(4.4 - 0.5 * k))
    assert risk.success and risk.interval[0] < true < risk.interval[1] and risk.x == EVERY[0]


@slow
def test_a_study_by_hand_is_stored_with_its_labels(tmp_path):
    old = {"n": [2, 3], "wood": ["=elm", "oak"], "gauge": [0.8, 1.37], "loss": [7.25, -5.0]}

    def study(design=DESIGN):
        return jkrig.Study(jkrig.Problem(None, design=design), "loss", data=old, directory=tmp_path)

    for trial in study().ask():
        assert trial.inputs in EVERY
        study().tell(trial.id, loss(trial.inputs))
    result = study().result()
    assert result.x in EVERY and list(result.simulations["wood"][:2]) == old["wood"]
    with pytest.raises(jkrig.StorageError, match="design"):
        study(DESIGN | {"wood": jkrig.Choice(["ash", "oak", "=elm"])})


@pytest.mark.parametrize("name", ["ake", "conservative_rbdo", "sequential", "decomposition"])
@pytest.mark.parametrize(
    ("stated", "measure", "feature"),
    [
        ({"design": DESIGN}, "loss", "Integer or Choice"),
        ({"uncertain": {"k": stats.poisson(2)}}, "loss", "discrete uncertain"),
        ({"noise": "random"}, "loss", "noise='random'"),
        ({}, jkrig.Quantile("loss", 0.9), "Quantile"),
    ],
)
def test_a_papers_method_says_what_it_cannot_take_before_any_run(name, stated, measure, feature):
    usual = {"design": {"a": (0, 1)}, "uncertain": {"b": stats.norm()}}
    with pytest.raises(ValueError, match=f"cannot take {feature}.*'frugal'"):
        jkrig.minimize(jkrig.Problem(pytest.fail, **usual | stated), measure, strategy=name)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"n": 2.5}, "whole number"), ({"wood": "oaks"}, "mean 'oak'"), ({"gauge": 0.7}, "none of")],
)
def test_a_design_that_is_not_allowed_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        jkrig.minimize(jkrig.Problem(loss, design=DESIGN), "loss", start=EVERY[0] | change)
