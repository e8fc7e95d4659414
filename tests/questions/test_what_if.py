"""What-ifs are compared with closed forms, and must pay only for runs that they lack."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import jkrig
from jkrig.storage.export import write_csv

FAILS = jkrig.Probability("usage", above=1)
LAWS = {"load": stats.lognorm(0.2), "fy": stats.lognorm(0.15)}


def usage(p):
    return {"usage": p["load"] / (p["fy"] * p["area"]), "sag": p["load"] / p["area"] ** 2}


def tie(simulator=usage, **options):
    return jkrig.Problem(simulator, design={"area": (1.0, 5.0)}, uncertain=LAWS, **options)


def exact(area=2.0, load=1.0, spread=0.25, threshold=1.0):
    return stats.norm.sf(np.log(threshold * area / load) / spread)


def assert_right(risk, truth):
    assert risk.success, risk.message
    assert abs(risk.probability - truth) <= 3 * risk.error <= 0.2 * min(truth, 1 - truth)


@cache
def assessed():
    return jkrig.failure_probability(tie(), FAILS, x={"area": 2.0}, budget=90)


@cache
def designed():
    limits = [FAILS <= 1e-3, jkrig.Expected("sag") <= 1]
    return jkrig.minimize(tie(), lambda x: x["area"], constraints=limits)


def test_a_small_change_costs_a_few_checks_and_keeps_all_runs():
    first = assessed()
    risk = first.what_if(uncertain={"load": stats.lognorm(0.2, scale=1.03)})
    assert_right(risk, exact(load=1.03))
    assert 0 < risk.nfev <= 6 and risk.checks.simulations == risk.nfev
    assert np.array_equal(risk.simulations["load"][: first.nfev], first.simulations["load"])


@pytest.mark.parametrize(
    ("change", "truth"),
    [
        ({"threshold": 1.6}, exact(threshold=1.6)),
        ({"threshold": {"usage > 1": 0.3}}, exact(threshold=0.3)),
        ({"x": {"area": 3.0}}, exact(area=3.0)),
        ({"correlation": {("load", "fy"): 0.5}}, exact(spread=0.0325**0.5)),
        ({"measure": jkrig.Probability("sag", above=0.5)}, exact(spread=0.2)),
    ],
)
@pytest.mark.slow
def test_each_kind_of_change(change, truth):
    assert_right(assessed().what_if(**change), truth)


@pytest.mark.slow
def test_a_mode_that_only_the_new_law_reaches_is_found_and_never_assumed_away():
    def margin(p):
        return {"g": min(3 - p["a"], 4 * (7 - p["b"]))}

    problem = jkrig.Problem(margin, uncertain={"a": stats.norm(), "b": stats.norm()})
    first = jkrig.failure_probability(problem, jkrig.Probability("g", below=0))
    assert first.simulations["b"].max() < 7
    wider = {"b": stats.norm(2, 2)}
    assert not first.what_if(uncertain=wider, budget=0).success
    assert_right(first.what_if(uncertain=wider), 1 - stats.norm.cdf(3) * stats.norm.cdf(2.5))


@pytest.mark.parametrize("size", [0.8, 1.2])
@pytest.mark.slow
def test_modes_at_another_design_cost_no_more_than_a_new_study(size):
    def branches(p):
        total, gap = (p["a"] + p["b"]) / 2**0.5, (p["a"] - p["b"]) / 2**0.5
        return {"usage": max(abs(total), abs(gap)) / 3 / p["size"]}

    laws = dict.fromkeys("ab", stats.norm())
    problem = jkrig.Problem(branches, design={"size": (0.5, 2)}, uncertain=laws)
    first = jkrig.failure_probability(problem, FAILS, x={"size": 1.0})
    risk = first.what_if(x={"size": size}, budget=int(1.5 * first.nfev))
    assert_right(risk, 1 - (1 - 2 * stats.norm.sf(3 * size)) ** 2)


@pytest.mark.parametrize(
    "law", [stats.uniform(0.5, 1), stats.lognorm(0.4), stats.poisson(1), stats.norm(-3, 0.5)]
)
@pytest.mark.slow
def test_old_runs_may_lie_outside_the_new_laws_range(law):
    laws = {"a": stats.norm(), "b": stats.norm(1, 1)}
    problem = jkrig.Problem(lambda p: {"g": 4 - p["a"] - 0.3 * p["b"] ** 2}, uncertain=laws)
    first = jkrig.failure_probability(problem, jkrig.Probability("g", below=0))
    values = law.ppf((np.arange(10**6) + 0.5) / 10**6)
    assert_right(first.what_if(uncertain={"b": law}), stats.norm.sf(4 - 0.3 * values**2).mean())


@pytest.mark.slow
def test_a_field_with_another_law_reads_the_old_runs_by_their_values():
    def field(mean):
        points = np.linspace(0, 1, 20)
        return jkrig.Field(stats.norm(mean, 1), points, jkrig.kernels.Gaussian(1.0))

    def margin(p):
        return {"g": 2.5 - p["load"][10]}

    problem = jkrig.Problem(margin, uncertain={"load": field(0)})
    first = jkrig.failure_probability(problem, jkrig.Probability("g", below=0))
    assert_right(first.what_if(uncertain={"load": field(0.5)}), stats.norm.sf(2))


@pytest.mark.slow
def test_after_a_search_a_design_is_assessed_or_the_search_repeated():
    result, heavier = designed(), {"load": stats.lognorm(0.2, scale=1.1)}
    risk = result.what_if(x=result.x, uncertain=heavier)
    assert_right(risk, exact(result.x["area"], load=1.1))
    assert risk.nfev < result.nfev / 2
    again = result.what_if(uncertain=heavier, measure=FAILS <= 1e-4)
    best = 1.1 * np.exp(0.25 * stats.norm.isf(1e-4))
    assert again.success and again.x["area"] == pytest.approx(best, rel=0.01)
    sag = result.what_if(x={"area": 4.0}, index="sag")
    assert sag.success and sag.value == pytest.approx([np.exp(0.02) / 16], rel=0.01)


@pytest.mark.slow
def test_sweeps_distributions_and_fronts_are_asked_again_too():
    curve = jkrig.sweep(tie(), FAILS, over={"area": [1.0, 1.5, 2.0]}).what_if(threshold=1.1)
    assert curve.value == pytest.approx(exact(curve.x["area"], threshold=1.1), rel=0.05)
    with pytest.raises(ValueError, match="'area' is swept"):
        curve.what_if(x={"area": 2})
    spread = jkrig.propagate(tie(), {"area": 2.0}).what_if(x={"area": 1.0})
    assert spread.success and spread.mean["sag"] == pytest.approx(np.exp(0.02), rel=0.005)
    front = jkrig.pareto(tie(), [lambda x: x["area"], "sag"])
    heavier = front.what_if(uncertain={"load": stats.lognorm(0.2, scale=2)})
    assert heavier.fun[:, 1] == pytest.approx(2 * np.exp(0.02) / heavier.x["area"] ** 2, rel=0.02)


@pytest.mark.slow
def test_a_stored_studys_what_ifs_resume_and_share_their_runs(tmp_path):
    first = jkrig.failure_probability(tie(), FAILS, x={"area": 2.0}, directory=tmp_path)
    other = first.what_if(x={"area": 2.5})
    same = first.what_if(x={"area": 2.5})
    assert np.array_equal(same.simulations["load"], other.simulations["load"])
    for earlier in first, other:
        later = earlier.what_if(x={"area": 2.4}, threshold=1 + earlier.nfev / 1000, budget=0)
        assert len(later.simulations["load"]) == first.nfev + other.nfev
    assert len([*tmp_path.glob("what-if/*")]) == 3


SCALE = [1.0]


def scaled(p):
    return {"usage": SCALE[0] * usage(p)["usage"]}


@pytest.mark.slow
def test_a_simulator_that_has_changed_since_a_stored_study_is_refused(tmp_path, monkeypatch):
    first = jkrig.failure_probability(tie(scaled), FAILS, x={"area": 2.0}, directory=tmp_path)
    monkeypatch.setitem(globals(), "SCALE", [2.0])
    with pytest.raises(jkrig.StorageError, match="same_simulator"):
        first.what_if(threshold=1.1)


def test_runs_by_hand_answer_as_far_as_they_reach():
    study = jkrig.Study(tie(None), FAILS, x={"area": 2.0}, data=assessed().simulations, budget=0)
    risk = study.result().what_if(threshold=1.05)
    assert not risk.success and risk.interval[0] < exact(threshold=1.05) < risk.interval[1]
    with pytest.raises(ValueError, match="all runs so far have the same 'area'"):
        study.result().what_if(x={"area": 2.1})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"uncertain": {"lode": stats.norm()}}, "did you mean 'load'"),
        ({"x": {"aera": 2}}, "did you mean 'area'"),
        ({"threshold": {"stress": 2}}, "unknown event 'stress'"),
        ({"measure": FAILS <= 0.1}, "has a limit"),
        ({"measure": jkrig.Probability("stress", above=1)}, "not kept the response"),
        ({"data": {}}, "takes no `data`"),
        ({"treshold": 2}, "unknown option 'treshold'"),
    ],
)
def test_a_slip_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        assessed().what_if(**change)


@pytest.mark.slow
@pytest.mark.lengthy_after(1)
@pytest.mark.parametrize("seed", [1, 0, 2])
def test_a_mode_in_a_gap_among_the_old_probes_is_found(seed):
    problem = jkrig.Problem(
        lambda p: {"g": min(3 - p["a"], 30 * (5.3 + p["b"]))},
        uncertain=dict.fromkeys("abcd", stats.norm()),
    )
    first = jkrig.failure_probability(problem, jkrig.Probability("g", below=0), seed=seed)
    for mean, deviation in (-2, 1), (-2.6, 1), (0, 1.6):
        risk = first.what_if(uncertain={"b": stats.norm(mean, deviation)})
        assert_right(risk, 1 - stats.norm.cdf([3, (5.3 + mean) / deviation]).prod())


def test_a_response_may_have_the_name_of_an_input(tmp_path):
    problem = tie(lambda p: {"load": usage(p)["usage"]})
    event, x = jkrig.Probability("load", above=1), {"area": 2.0}
    first = jkrig.failure_probability(problem, event, x=x)
    assert_right(first.what_if(threshold=1.02), exact(threshold=1.02))
    write_csv(first.simulations, tmp_path / "runs.csv")
    again = jkrig.failure_probability(problem, event, x=x, data=tmp_path / "runs.csv", budget=0)
    assert again.probability == pytest.approx(exact(), rel=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"treshold": 2}, "did you mean 'threshold'"),
        ({"uncertain": {"fy": stats.norm([1, 2])}}, r"shape \(\) in the runs"),
    ],
)
def test_a_what_if_that_the_runs_cannot_serve_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        assessed().what_if(**changes)
