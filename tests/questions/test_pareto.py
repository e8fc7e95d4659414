import numpy as np
import pandas as pd
import pytest
from helpers import FAILS, resistance, tracking, traded, two_targets
from pymoo.indicators.hv import HV
from scipy.stats import norm

import jkrig
from jkrig.questions.front import dominance as fronts
from jkrig.strategies import ModuAim

SMALL = {"population": 40, "generations": 15}


def test_the_front_is_the_closed_form(tmp_path):
    front = traded()
    a = front.x["a"]
    assert front.success and (a.min(), a.max()) == pytest.approx((1, 2), abs=0.03)
    np.testing.assert_allclose(
        front.fun, np.column_stack([(a - 1) ** 2, (a - 2) ** 2]) + 0.04, atol=0.02
    )
    assert front.error.shape == front.fun.shape and (front.error > 0).all()
    assert front.knee()["a"] == pytest.approx(1.5, abs=0.05)
    assert front.compromise([4, 1])["a"] == pytest.approx(4 / 3, abs=0.05)
    front.to_csv(tmp_path / "front.csv")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "front.csv")["objective 2: E[far]"], front.fun[:, 1]
    )


@pytest.mark.parametrize(
    "options", [{"solver": "epsilon"}, {"sampling": "non_dominated", "polish": 3}], ids=str
)
@pytest.mark.slow
def test_a_constraint_cuts_the_front(options):
    limit = jkrig.Expected("near") <= 0.4
    front = jkrig.pareto(
        tracking(two_targets),
        ["near", "far"],
        constraints=[limit],
        strategy=ModuAim(**SMALL, **options),
    )
    assert (front.x["a"].min(), front.x["a"].max()) == pytest.approx((1, 1.6), abs=0.03)
    assert len(front.fun) >= 8


@pytest.mark.slow
def test_three_objectives_and_no_feasible_design():
    objectives = ["near", "far", lambda x: x["a"]]
    strategy = ModuAim(**SMALL)
    front = jkrig.pareto(tracking(two_targets), objectives, strategy=strategy)
    assert (front.x["a"].min(), front.x["a"].max()) == pytest.approx((0, 2), abs=0.03)
    empty = jkrig.pareto(
        tracking(two_targets),
        ["near", "far"],
        constraints=[jkrig.Expected("near") <= -1],
        strategy=strategy,
        budget=24,
    )
    assert not empty.success and not len(empty.fun) and "no feasible" in empty.message


@pytest.mark.parametrize("solver", ["nsga2", "epsilon"])
@pytest.mark.slow
def test_a_front_of_cost_and_risk_covers_every_decade(solver):
    strategy = ModuAim(**SMALL, solver=solver)
    objectives = [lambda x: x["a"], FAILS]
    front = jkrig.pareto(resistance(), objectives, start={"a": 1.25}, strategy=strategy)
    truth = norm.cdf((1 - front.x["a"]) / 0.2)
    np.testing.assert_allclose(front.fun[:, 1], truth, rtol=0.12)
    assert 5e-11 < truth.min() < 2e-10 and np.abs(np.diff(np.log10(truth))).max() < 2
    assert front.plot().axes[0].get_yscale() == "log"
    assert front.simulations["a"].tolist().count(1.25) == 1


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_papers_settings():
    front = jkrig.pareto(tracking(two_targets), ["near", "far"], strategy="modu_aim_paper")
    a = front.x["a"]
    assert front.success and front.nfev - front.checks.simulations == 400 and len(a) > 150
    assert (a.min(), a.max()) == pytest.approx((1, 2), abs=0.01)
    np.testing.assert_allclose(front.fun, (a[:, None] - [1, 2]) ** 2 + 0.04, atol=0.003)


def test_the_measures_of_a_front():
    front = np.array([[0.0, 1.0], [0.2, 0.4], [1.0, 0.0]])
    assert fronts.maximum_spread(front[:2], front) == pytest.approx(np.sqrt((0.04 + 0.36) / 2))
    assert fronts.dominated(np.array([[0.3, 0.4], [0.2, 0.4], [0.1, 0.9]]), front).tolist() == [
        True,
        False,
        False,
    ]
    for index, weights in enumerate(fronts.tchebycheff_weights(front)):
        assert np.argmin((weights * front).max(axis=1)) == index


@pytest.mark.parametrize("objectives", [3, 4])
def test_a_choice_by_hypervolume_is_as_good_as_the_exact_greedy_one(objectives):
    rng = np.random.default_rng(objectives)
    points = rng.dirichlet(np.ones(objectives), 150)
    volume = HV(ref_point=np.full(objectives, 1.1))
    units, exact = fronts.scaled(points, points), list(np.argmin(points, axis=0))
    while len(exact) < 15:
        exact.append(np.argmax([volume(units[[*exact, row]]) for row in range(len(units))]))
    chosen = fronts.greatest_hypervolume(points, points, 15, rng)
    assert len(set(chosen)) == 15 and set(exact[:objectives]) <= set(chosen)
    assert volume(units[chosen]) > 0.985 * volume(units[exact]) > volume(units[:15])
