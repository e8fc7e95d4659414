"""Indices, design points and derivatives agree with closed forms, and a report can be audited."""

import re
from datetime import UTC, datetime

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jkrig
from jkrig import Probability, distribution
from jkrig.common.formulas import as_written

MOMENTS = {"r": (300.0, 30.0), "s": (150.0, 30.0)}
FAILS = Probability("usage", above=1.1)


def logs(mean, deviation):
    variance = np.log1p((deviation / mean) ** 2)
    return np.array([np.log(mean) - variance / 2, np.sqrt(variance)])


def exact(r=MOMENTS["r"], s=MOMENTS["s"], limit=1.1):
    (m_r, s_r), (m_s, s_s) = logs(*r), logs(*s)
    return stats.norm.sf((m_r + np.log(limit) - m_s) / np.hypot(s_r, s_s))


def problem(**options):
    laws = {n: distribution("lognormal", mean=m, deviation=d) for n, (m, d) in MOMENTS.items()}
    return jkrig.Problem(
        lambda p: {"usage": p["s"] / p["r"] / p.get("size", 1)}, uncertain=laws, **options
    )


@pytest.fixture(scope="module")
def risk():
    return jkrig.failure_probability(problem(units={"r": "MPa", "usage": "%"}), FAILS)


def test_a_lognormal_ratio_has_the_design_values_of_en_1990(risk):
    (point,), beta = risk.design_points, stats.norm.isf(exact())
    (m_r, s_r), (m_s, s_s) = map(logs, *zip(*MOMENTS.values(), strict=True))
    alpha = np.array([s_r, -s_s]) / np.hypot(s_r, s_s)
    assert risk.beta_interval[0] < beta < risk.beta_interval[1]
    assert (point.mode, point.probability) == ("usage > 1.1", pytest.approx(risk.probability))
    np.testing.assert_allclose([point.beta, *point.alpha.values()], [beta, *alpha], rtol=1e-3)
    np.testing.assert_allclose(
        [*point.inputs.values()], np.exp([m_r, m_s] - alpha * beta * [s_r, s_s]), rtol=1e-3
    )
    factors = np.exp((np.abs(alpha) * beta - 1.64485) * [s_r, s_s])
    np.testing.assert_allclose([*point.partial_factors().values()], factors, rtol=1e-3)
    assert point.partial_factors({"s": 150})["s"] == point.inputs["s"] / 150
    assert list(risk.sensitivity) == ["s", "r"]


def test_derivatives_are_those_of_the_closed_form(risk):
    for name, moments in MOMENTS.items():
        for key, step in zip(("mean", "deviation"), 1e-3 * np.eye(2), strict=True):
            slope = (exact(**{name: moments + step}) - exact(**{name: moments - step})) / 2e-3
            assert risk.derivatives[name][key] == pytest.approx(slope, rel=0.04)
            assert risk.elasticities[name][key] == pytest.approx(
                slope * (moments @ step) * 1e3 / exact(), rel=0.02
            )
    slope = (exact(limit=1.1001) - exact(limit=1.0999)) / 2e-4
    assert risk.derivatives["usage > 1.1"]["threshold"] == pytest.approx(slope, rel=0.04)


def test_the_report_has_them_with_units_and_the_date(risk, tmp_path):
    risk.report(tmp_path / "page.html")
    text = " ".join(re.sub(r"<[^>]+>", " ", (tmp_path / "page.html").read_text()).split())
    point = risk.design_points[0]
    for part in (
        f"Reliability index β {risk.beta:.3f}",
        f"r MPa {point.inputs['r']:.4g} {point.alpha['r']:.3f}",
        "lognormal(mean=300, deviation=30)",
        "usage in %",
        "threshold of usage &gt; 1.1",
        f"Date {datetime.now(UTC):%Y}",
    ):
        assert part in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["gamma", "weibull", "gumbel", "uniform", "scipy.lognorm", "given", "field", "array"]
)
def test_a_law_moves_within_its_family(family):
    def law(mean, deviation):
        if family == "scipy.lognorm":
            return stats.lognorm((own := logs(mean, deviation))[1], scale=np.exp(own[0]))
        return distribution(
            family if family in ("gamma", "weibull", "gumbel", "uniform") else "normal",
            mean=mean,
            deviation=deviation,
        )

    def truth(mean, deviation):
        drawn = jkrig.Problem(None, uncertain={"a": law(mean, deviation)}).sample(10**6)["a"]
        return stats.norm.sf(16 - drawn, scale=1.5).mean()

    stated = {
        "given": jkrig.Given(lambda u: dist.Normal(10 + 0 * u["b"], 2.0)),
        "field": jkrig.Field(
            dist.Normal(10.0, 2.0), np.linspace(0, 1, 5), jkrig.kernels.Gaussian(3.0)
        ),
        "array": distribution("normal", mean=[10, 3], deviation=2),
    }.get(family) or law(10, 2)
    whole = jkrig.Problem(
        lambda p: {"y": np.ravel(p["a"])[0] + p["b"]},
        uncertain={"a": stated, "b": dist.Normal(0, 1.5)},
    )
    found = jkrig.failure_probability(whole, Probability("y", above=16)).derivatives["a"]
    slopes = (truth(10.05, 2) - truth(9.95, 2)) / 0.1, (truth(10, 2.02) - truth(10, 1.98)) / 0.04
    np.testing.assert_allclose([np.ravel(own)[0] for own in found.values()], slopes, rtol=0.05)


@pytest.mark.slow
def test_each_mode_of_a_system_has_its_point_and_its_probability():
    stated = jkrig.Problem(
        lambda p: {"x": p["a"], "y": p["b"], "z": p["a"] * p["a"]},
        uncertain=dict.fromkeys("ab", dist.Normal()),
    )
    both = Probability("x", above=1.5) & Probability("y", below=-2)
    points = jkrig.failure_probability(stated, both | Probability("z", above=9)).design_points
    found = {tuple(np.round([*own.inputs.values()], 1).tolist()): own for own in points}
    assert found.keys() == {(1.5, -2), (3, 0), (-3, 0)}
    assert found[1.5, -2].mode == "x > 1.5 and y < -2"
    assert found[1.5, -2].probability == pytest.approx(stats.norm.sf([1.5, 2]).prod(), rel=0.06)
    assert found[3, 0].probability == pytest.approx(stats.norm.sf(3), rel=0.06)


@pytest.mark.slow
def test_a_yield_and_the_order_of_correlated_inputs_change_no_factor():
    def point(order, event):
        stated = jkrig.Problem(
            lambda p: {"g": 4 - p["a"] - 0.5 * p["b"]},
            uncertain=dict.fromkeys(order, dist.Normal()),
            correlation={("a", "b"): 0.5},
        )
        return jkrig.failure_probability(stated, event).design_points[0]

    fails, holds = point("ab", Probability("g", below=0)), point("ba", Probability("g", above=0))
    assert fails.beta == pytest.approx(4 / np.sqrt(1.75), rel=1e-3) == -holds.beta
    np.testing.assert_allclose([*fails.scores.values()], np.array([1.25, 1]) * 4 / 1.75, rtol=1e-3)
    expected = -np.array([1, 0.5]) / np.hypot(1, 0.5)
    np.testing.assert_allclose(
        [[fails.alpha[n], -holds.alpha[n]] for n in "ab"], np.c_[expected, expected], rtol=1e-3
    )


@pytest.mark.slow
def test_a_limit_may_be_an_index_and_the_report_shows_formulas_and_old_runs(tmp_path):
    (tmp_path / "old.csv").write_text("size,r,s,usage\n1,300,150,0.5\n2,250,200,0.4\n")
    event = Probability(lambda r: jnp.log(r["usage"]), above=0)
    result = jkrig.minimize(
        problem(design={"size": (0.5, 3)}),
        lambda x: 2 * x["size"],
        constraints=[event.beta >= 3.8],
        data=tmp_path / "old.csv",
    )
    (m_r, s_r), (m_s, s_s) = map(logs, *zip(*MOMENTS.values(), strict=True))
    assert result.x["size"] == pytest.approx(np.exp(m_s - m_r + 3.8 * np.hypot(s_r, s_s)), rel=3e-3)
    own = result.reliability()
    assert own.beta == pytest.approx(3.8, abs=0.02) == own.design_points[0].beta
    result.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text().replace("&#39;", "'")
    for part in (
        "2 * x['size']",
        "f(usage) = jnp.log(r['usage'])",
        "2, from old.csv (SHA-256",
        "3.800",
    ):
        assert part in page
    assert str(tmp_path) not in page


def test_a_function_is_shown_as_it_was_written():
    def area(x):
        """Its docstring is left out."""
        return x["w"] * x["d"]

    def longer(x):
        y = x["w"]
        return y + 1

    first, second = (lambda x: x["a"] + 1), (lambda x: -x["b"])
    found = list(map(as_written, (area, longer, first, second, abs, eval("lambda x: x"))))
    assert found == ["x['w'] * x['d']", "", "x['a'] + 1", "-x['b']", "", ""]
    assert as_written((lambda: [lambda x: x["a"] / 2])()[0]) == "x['a'] / 2"


@pytest.mark.slow
@pytest.mark.parametrize("is_joint", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_strength_that_follows_the_load_is_still_a_resistance(is_joint, sign):
    means, deviations = np.array([300.0, sign * 150.0, 5.0]), np.array([15.0, 45.0, 1.0])
    matrix = np.array([[1, sign * 0.6, 0.3], [sign * 0.6, 1, sign * 0.4], [0.3, sign * 0.4, 1]])
    joint = dist.MultivariateNormal(means, matrix * np.outer(deviations, deviations))

    def margin(p):
        r, s, _ = np.hstack([*p.values()])
        return {"g": r - sign * s}

    laws = dict(zip(("r", "s", "t"), map(stats.norm, means, deviations), strict=True))
    stated = (
        jkrig.Problem(margin, uncertain={"all": joint})
        if is_joint
        else jkrig.Problem(margin, uncertain=laws, correlation=matrix)
    )
    (point,) = jkrig.failure_probability(stated, Probability("g", below=0)).design_points
    alpha = np.array([15, -sign * 45, 0]) / np.hypot(15, 45)
    np.testing.assert_allclose(np.hstack([*point.alpha.values()]), alpha, atol=1e-3)
    # The variance of r - s is 1440, and its covariance with r is -180.
    design = 300 + 150 * 180 / 1440
    factors = (300 - 1.645 * 15) / design, design / (150 + 1.645 * 45), np.nan
    np.testing.assert_allclose(np.hstack([*point.partial_factors().values()]), factors, rtol=5e-3)


def test_a_characteristic_value_must_fit_its_input(risk):
    (point,) = risk.design_points
    for given, message in (np.nan, "must be finite"), ([1, 2], "shape"):
        with pytest.raises(ValueError, match=message):
            point.partial_factors({"r": given})
    assert np.isnan(point.partial_factors({"r": -3})["r"])
