"""Sweeps are compared with closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import jkrig
from jkrig.questions.sweep.fragility import Fragile

FAILS = jkrig.Probability("usage", above=1)
LAWS = {"strength": stats.lognorm(0.3), "record": stats.lognorm(0.4)}
FEW = {"pga": [0.25, 0.5, 1.0, 2.0, 3.0]}


def frame(simulator=None, **design):
    def usage(p):
        return {"usage": p["pga"] * p["record"] / p["strength"] / p.get("size", 1)}

    design = {"pga": jkrig.LogRange(0.2, 4.0)} | design
    return jkrig.Problem(simulator or usage, design=design, uncertain=LAWS)


def fragility(pga):
    return stats.norm.cdf(np.log(pga) / 0.5)


def assert_holds(curve, exact):
    assert curve.success, curve.message
    assert np.all(np.abs(curve.value - exact) <= 4 * curve.error + 1e-6 * np.abs(exact))


@pytest.fixture(scope="module")
def curve():
    return jkrig.sweep(frame(), FAILS, over="pga")


def test_a_fragility_curve_and_its_fit(curve):
    assert curve.x["pga"] == pytest.approx(np.geomspace(0.2, 4, 21))
    assert_holds(curve, exact := fragility(curve.x["pga"]))
    assert curve.value == pytest.approx(exact, rel=0.05)
    assert curve.lognormal() == pytest.approx((1, 0.5, 0), abs=0.005)


def test_the_total_risk_is_cornells_closed_form(curve):
    exact, table = 1e-4 * np.exp((2.5 * 0.5) ** 2 / 2), np.array([0.01, 100])
    for hazard in lambda pga: 1e-4 * pga**-2.5, (table, 1e-4 * table**-2.5):
        total = curve.total_risk(hazard)
        assert total.value == pytest.approx(exact, rel=0.02)
        assert total.interval[0] < exact < total.interval[1] < 1.2 * exact
    law = stats.lognorm(1.2, scale=0.1)
    assert curve.total_risk(law).value == pytest.approx(stats.norm.cdf(np.log(0.1) / 1.3), rel=0.02)


def test_a_total_risk_counts_the_intensities_that_were_not_swept():
    at, law = np.linspace(0.8, 1.2, 5), stats.lognorm(0.8)
    total = Fragile(at, fragility(at), np.full(5, 1e-4)).total(law)
    within = law.expect(fragility, lb=0.8, ub=1.2)
    assert total.outside == pytest.approx(1 - within / law.expect(fragility), abs=0.01)
    # These two curves agree with the sweep, and are level or leap to 0 and 1 beyond it.
    level, leaping = within + law.sf(1.2) * np.array([fragility(1.2), 1])
    assert total.interval[0] <= level < leaping < total.interval[1]


def test_a_hazard_must_fall(curve):
    with pytest.raises(ValueError, match="must fall"):
        curve.total_risk(lambda pga: pga)
    with pytest.raises(ValueError, match="pair"):
        curve.total_risk([1.0, 2.0, 3.0])


def test_the_curve_is_drawn_and_reported(curve, tmp_path):
    assert [axes.get_yscale() for axes in curve.plot().axes] == ["linear", "log"]
    curve.report(tmp_path / "curve.html")
    assert "Lognormal fit" in (tmp_path / "curve.html").read_text()
    curve.to_csv(tmp_path / "curve.csv")
    assert len((tmp_path / "curve.csv").read_text().splitlines()) == 22


def test_survival_is_the_complement_and_other_variables_stay_put():
    holds = jkrig.Probability("usage", below=1)
    own = jkrig.sweep(frame(size=(0.5, 2.0)), holds, over=FEW, x={"size": 1.1, "pga": 1.0})
    assert_holds(own, 1 - fragility(own.x["pga"] / 1.1))
    assert set(own.simulations["size"]) == {1.1} == {own.x["size"]}
    assert own.lognormal()[:2] == pytest.approx((1.1, 0.5), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "factor"),
    [("usage", np.exp(0.125)), (jkrig.Quantile("usage", 0.99), np.exp(0.5 * stats.norm.ppf(0.99)))],
)
def test_other_measures_along_two_variables(measure, factor, tmp_path):
    sizes = {"thin": 1.0, "thick": 2.0}

    def usage(p):
        return {"usage": p["pga"] * p["record"] / p["strength"] / sizes[p["wall"]]}

    problem = frame(usage, wall=jkrig.Choice(list(sizes)))
    own = jkrig.sweep(problem, measure, over=FEW | {"wall": None})
    assert list(own.x["wall"]) == ["thin", "thick"]
    assert_holds(own, factor * np.outer(own.x["pga"], [1, 0.5]))
    own.report(tmp_path / "two.html")
    assert "thick" in (tmp_path / "two.html").read_text()
    with pytest.raises(ValueError, match="a fragility curve is"):
        own.lognormal()


@pytest.mark.slow
def test_a_collapse_that_crashes_the_solver_counts_as_failure():
    def usage(p):
        own = p["pga"] * p["record"] / p["strength"]
        return {"usage": own if own < 3 else np.nan}

    own = jkrig.sweep(frame(usage), FAILS, over=FEW)
    assert_holds(own, fragility(own.x["pga"]))


@pytest.mark.slow
def test_a_mean_over_crashes_is_no_success():
    def usage(p):
        return {"usage": p["pga"] * p["record"] if p["pga"] * p["record"] < 4 else np.nan}

    own = jkrig.sweep(frame(usage), "usage", over=FEW, budget=80)
    assert not own.success and "at pga = 3 the simulator gives no result" in own.message


@pytest.mark.slow
def test_a_mode_that_only_rare_inputs_show_is_found():
    def usage(p):
        return {"usage": max(p["pga"] * p["record"], 1 + 20 * (0.45 - p["strength"]))}

    own = jkrig.sweep(frame(usage), FAILS, over=FEW, budget=60)
    survives = stats.norm.sf(np.log(own.x["pga"]) / 0.4) * LAWS["strength"].sf(0.45)
    assert own.checks.contradicted and own.value[0] > 2e-3  # The first mode alone gives 3e-4.
    assert np.all(np.abs(own.value - (1 - survives)) < 3 * own.error)


@pytest.mark.slow
def test_a_stored_sweep_keeps_its_runs_for_other_designs(tmp_path):
    problem = frame()
    study = jkrig.Study(problem, FAILS, over=FEW, directory=tmp_path)
    while trials := study.ask():
        for trial in trials:
            study.tell(trial.id, problem.simulator(trial.inputs))
    first = study.result()
    assert_holds(first, fragility(first.x["pga"]))
    again = jkrig.sweep(problem, FAILS, over=FEW, directory=tmp_path)
    assert again.nfev == first.nfev and again.value == pytest.approx(first.value)
    other = jkrig.sweep(problem, FAILS, over={"pga": [0.3, 0.7, 1.5]}, directory=tmp_path)
    assert_holds(other, fragility(np.array([0.3, 0.7, 1.5])))
    assert np.array_equal(other.simulations["record"][: first.nfev], first.simulations["record"])
    other.report(tmp_path / "other.html")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": "pgx", "x": {"size": 1}}, "design variable"),
        ({"over": "record"}, "make it a design variable"),
        ({"over": "pga"}, "size"),
        ({"over": []}, "one or two"),
        ({"over": {"pga": 5}, "x": {"size": 1}}, "a list of values"),
        ({"over": {"pga": [1, 9]}, "x": {"size": 1}}, "outside its bounds"),
        ({"over": {"pga": np.linspace(1, 2, 200), "size": None}}, "at most 1000"),
    ],
)
def test_a_bad_grid_is_refused_before_any_run(options, message):
    problem = frame(lambda p: pytest.fail("it was run"), size=(0.5, 2.0))
    with pytest.raises(ValueError, match=message):
        jkrig.sweep(problem, FAILS, **options)


@pytest.mark.parametrize("steepness", [1.0, 2.0, 2.5])
def test_a_total_risk_allows_for_a_heavier_tail_than_the_lognormal(steepness):
    at = np.geomspace(0.2, 2, 21)
    values = stats.weibull_min(3).cdf(at)
    total = Fragile(at, values, 0.005 * values * (1 - values)).total(lambda x: x**-steepness)
    exact = special.gamma(1 - steepness / 3)
    assert total.interval[0] < exact < total.interval[1] < 1.1 * exact


def test_a_hazard_is_continued_beyond_its_table_and_may_end_in_zero(curve):
    whole, at = curve.total_risk(lambda pga: pga**-2.5), np.geomspace(0.01, 1, 9)
    short = curve.total_risk((at, at**-2.5))
    assert short.value == pytest.approx(whole.value, rel=1e-3)
    # Of a rate of 1 beyond the median, from a half to all may be failures.
    assert short.interval[1] - short.interval[0] > 0.5 and short.outside > 0.3
    ended = curve.total_risk(([*at, 1.001], [*at**-2.5, 0]))
    assert ended.value == pytest.approx(whole.value * (1 - short.outside) + 0.5, rel=0.02)


def test_a_second_order_hazard_has_its_closed_form(curve):
    share = 1 / (1 + 2 * 0.4 * 0.5**2)
    exact = np.sqrt(share) * np.exp(share * (2.5 * 0.5) ** 2 / 2)
    total = curve.total_risk(lambda pga: np.exp(-0.4 * np.log(pga) ** 2 - 2.5 * np.log(pga)))
    assert total.value == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    ("hazard", "message"),
    [
        (jkrig.distribution("lognormal", mean=1, cov=0.5), "frozen SciPy"),
        (stats.lognorm, "frozen SciPy"),
        (([1, 2, 3], [2, 1]), "equal lengths"),
        (lambda pga: np.nan, "finite"),
    ],
)
def test_a_bad_hazard_is_named(curve, hazard, message):
    with pytest.raises((TypeError, ValueError), match=message):
        curve.total_risk(hazard)
