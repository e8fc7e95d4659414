"""Each estimate that is drawn has a band, whose width is that of the result's own errors."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS, plane, sized, traded
from matplotlib.figure import Figure
from scipy.stats import norm

import jkrig
from jkrig.common.facade import inner
from jkrig.plots.canvas import label
from jkrig.report import charts
from jkrig.running.record import Record

Z = norm.ppf(0.975)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def ends(band, at):
    corners = np.vstack([path.vertices for path in band.get_paths()])
    own = [corners[corners[:, 0] == place, 1] for place in at]
    return np.array([list(map(np.min, own)), list(map(np.max, own))])


def around(values, errors):
    return np.array([values - Z * errors, values + Z * errors])


def test_a_constraint_has_its_band_at_every_step():
    result = sized()
    (axes,) = result.plot(kind="constraints").axes
    steps = [(s.nfev, s.constraints[0], s.constraint_errors[0]) for s in result.history]
    calls, values, errors = np.transpose(steps)
    assert errors[-1] == result.constraint_errors[0] > 0 and "95 %" in axes.get_title()
    expected = around(values, errors).clip(0)
    np.testing.assert_allclose(ends(axes.collections[0], calls), expected, rtol=1e-4, atol=2e-10)


def test_a_known_formula_has_no_band_and_is_named_by_its_text():
    (axes,) = sized().plot(kind="convergence").axes
    assert (axes.get_title(), axes.get_ylabel()) == ("Convergence", "a")


def test_a_front_and_the_earlier_ones_have_bars_in_both_objectives():
    front, last = traded(), traded().history[-1]
    earlier = last._replace(fun=last.fun + 1, error=2 * last.error)
    (axes,) = replace(front, history=[earlier, last]).plot().axes
    for step, container in zip((earlier, last), axes.containers, strict=True):
        for side, bars in enumerate(container.lines[2]):
            expected = around(step.fun[:, side], step.error[:, side])
            np.testing.assert_allclose(np.array(bars.get_segments())[..., side].T, expected, 1e-4)


def test_long_numbers_on_an_axis_do_not_overlap():
    figure = Figure(figsize=(4, 3.3), layout="constrained")
    (axes := figure.subplots()).plot([8e4, 2.2e5], [0, 4e5])
    label(axes, "dead", "live")
    figure.draw_without_rendering()
    boxes = [text.get_window_extent().padded(2) for text in axes.get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in zip(boxes, boxes[1:], strict=False))


@pytest.mark.slow
def test_a_limit_state_lies_between_the_lines_where_the_models_interval_ends():
    risk = jkrig.failure_probability(plane(lambda u, v: 2.5 - u + np.sin(2 * v)), FAILS, budget=14)
    (axes,) = risk.plot(kind="limit_state").axes
    model = inner(risk).answer.surrogate.as_model()
    for line, side in zip(axes.collections[2:4], (1, 0), strict=True):
        low, high = map(np.ravel, model.interval(line.get_paths()[0].vertices))
        assert np.median(np.abs((low, high)[side]) / (high - low)) < 0.05


def wavy(p):
    return {"y": p["a"] + np.sin(3 * p["b"]), "curve": np.sin(p["a"] + p["b"] * np.arange(5) / 4)}


@pytest.fixture(scope="module")
def spread():
    problem = jkrig.Problem(wavy, uncertain=dict.fromkeys("ab", dist.Normal()))
    return jkrig.propagate(problem, responses=["y", "curve"], budget=14)


@pytest.mark.slow
def test_an_arrays_mean_and_tails_have_their_bands(spread):
    (axes,) = spread.plot(output="curve", kind="distribution").axes
    stated = [(spread.mean["curve"], spread.mean_error["curve"])]
    stated += [
        (spread.quantile("curve", q), spread.quantile_error("curve", q)) for q in (0.01, 0.99)
    ]
    for band, pair in zip(axes.collections[1:], stated, strict=True):
        np.testing.assert_allclose(ends(band, range(5)), around(*pair), atol=1e-4)


@pytest.mark.slow
def test_a_densitys_band_shows_the_surrogates_error(spread):
    (axes,) = spread.plot(output="y", kind="distribution").axes
    high, edges, low = axes.patches[1].get_data()
    a, b = np.random.default_rng(0).standard_normal((2, 10**6))
    truth = np.histogram(a + np.sin(3 * b), edges)[0] / len(a) / np.diff(edges)
    assert np.mean((low <= truth) & (truth <= high)) > 0.8
    # The draws that the band rests on scatter as the model says.
    X = np.column_stack([spread.sample(256)[name] for name in "ab"])
    drawn = inner(spread).kriging_errors(256, 0)["y"].var(axis=0, ddof=1)
    assert drawn.mean() == pytest.approx(np.mean(spread.model.predict(X)[1]), rel=0.4)


@pytest.mark.slow
def test_a_posterior_and_its_information_have_the_samplers_error(monkeypatch):
    problem = jkrig.Problem(lambda p: {"y": p["a"]}, uncertain={"a": dist.Normal()})
    found = jkrig.calibrate(problem, {"y": 0.5}, errors=0.5)
    high, edges, low = found.plot().axes[0].patches[1].get_data()
    truth = np.diff(norm.cdf(edges, 0.4, 0.2**0.5))
    assert (
        np.mean((low <= truth) & (truth <= high)) > 0.7 and np.max(high - low) < 0.2 * truth.max()
    )

    axes = Figure().subplots()
    monkeypatch.setattr(charts, "_chart", lambda _, draw, *given, **__: draw(axes, *given))
    list(charts.sensitivity(Record.of_result(found)))
    value, error = inner(found).information["a"], inner(found).information_errors()["a"]
    np.testing.assert_allclose(
        axes.collections[0].get_segments()[0][:, 0], around(value, error), 1e-4
    )
    assert 0 < error < 0.05 and abs(value - (0.2 + 0.16 - 1 - np.log(0.2)) / 2) < 0.1
