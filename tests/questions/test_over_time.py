"""The risk up to each time is compared with closed forms."""

import numpy as np
import pytest
from scipy import stats

import jkrig

YEARS = np.arange(1, 41)
LAWS = {"rate": stats.lognorm(0.3), "shock": stats.norm()}
WORN, HIT = jkrig.Probability("wear", above=80), jkrig.Probability("peak", above=2.5)


def aging(p):
    return {
        "wear": p["rate"] * YEARS,
        "peak": p["shock"] * np.exp(-((YEARS - 10.0) ** 2)),
        "one": 1,
    }


def worn(limit=80):
    return stats.norm.sf(np.log(limit / YEARS) / 0.3)


def hit():
    return stats.norm.sf(2.5) * (YEARS >= 10)


def assert_holds(own, exact):
    counts = exact > exact[-1] / 100
    assert own.probability[counts] == pytest.approx(exact[counts], rel=0.1)
    assert np.all(np.abs(own.probability - exact) <= 3 * own.error)
    assert np.all(own.error[counts] < 0.25 * exact[counts]) and np.all(
        np.diff(own.probability) >= 0
    )


def test_the_risk_rises_to_the_studys_own_and_is_drawn_with_its_band(tmp_path):
    risk = jkrig.failure_probability(jkrig.Problem(aging, uncertain=LAWS), WORN)
    own = risk.over_time(YEARS)
    assert_holds(own, worn())
    assert own.probability[-1] == risk.probability and "by 40" in repr(own)
    axes = own.plot(kind="linear").axes[0]
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == own.interval[1][-1]
    risk.report(page := tmp_path / "page.html")
    assert "The risk up to each time" in page.read_text(encoding="utf-8")
    with pytest.raises(ValueError, match="times must be 40 rising numbers"):
        risk.over_time(YEARS[::-1])


@pytest.mark.parametrize(
    ("event", "exact"),
    [
        (WORN | HIT, 1 - (1 - worn()) * (1 - hit())),
        (jkrig.Probability("wear", above=40) & HIT, worn(40) * hit()),
        (jkrig.Probability("wear", above=25), worn(25)),
        (
            jkrig.Probability("wear", above=np.where(YEARS > 30, np.inf, 60)),
            worn(60).clip(0, worn(60)[29]),
        ),
        (jkrig.Probability("peak", below=-2.5), hit()),
    ],
    ids=["series", "parallel", "likely", "limits", "below"],
)
@pytest.mark.slow
def test_kinds_of_event(event, exact):
    risk = jkrig.failure_probability(jkrig.Problem(aging, uncertain=LAWS), event)
    assert_holds(risk.over_time(), exact)


@pytest.mark.slow
def test_a_constraint_on_several_places_over_time():
    def places(p):
        return {"wear": np.outer(p["rate"] * YEARS, [0.5, 1.0, 0.7]) / p["size"]}

    problem = jkrig.Problem(places, design={"size": (0.5, 3)}, uncertain=LAWS)
    result = jkrig.minimize(problem, lambda x: x["size"], constraints=[WORN <= 1e-3])
    assert_holds(result.reliability().over_time(), worn(80 * result.x["size"]))


def test_an_event_of_a_number_has_no_times():
    problem = jkrig.Problem(lambda p: {"g": p["shock"]}, uncertain=LAWS)
    risk = jkrig.failure_probability(problem, jkrig.Probability("g", above=2), budget=12)
    with pytest.raises(ValueError, match="no event over time"):
        risk.over_time()
