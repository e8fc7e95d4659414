"""Responses that are arrays, against closed forms."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.stats import norm

import jkrig
from jkrig.common.facade import inner
from jkrig.storage.directory import read_study

ANGLES = np.linspace(0, 2 * np.pi, 400)
NORMALS = dict.fromkeys("ab", dist.Normal())


def wave(p):
    """Its peak is the length of (a, b), which passes r with a probability of exp(−r² / 2)."""
    return {
        "u": np.multiply.outer(p["a"], np.cos(ANGLES)) + np.multiply.outer(p["b"], np.sin(ANGLES))
    }


@cache
def peak_risk():
    problem = jkrig.Problem(wave, uncertain=NORMALS)
    return jkrig.failure_probability(problem, jkrig.Probability("u", above=3.5))


def test_any_entry_counts_and_is_predicted_through_components():
    risk = peak_risk()
    assert risk.success and risk.probability == pytest.approx(np.exp(-(3.5**2) / 2), rel=0.04)
    assert inner(risk).answer.surrogate.readouts and risk.nfev <= 40
    runs = risk.simulations
    np.testing.assert_array_equal(runs["u"], wave(runs)["u"])


@pytest.mark.slow
def test_its_threshold_is_differentiable():
    H = peak_risk().function("u")
    slope = jax.grad(lambda r: H(measure=jkrig.Probability("u", above=r)))(3.4)
    assert slope == pytest.approx(-3.4 * np.exp(-(3.4**2) / 2), rel=0.15)
    with pytest.raises(ValueError, match="reads its array otherwise"):
        H(measure=jkrig.Probability("u", below=0))


@pytest.mark.slow
def test_a_steep_entry_cannot_hide_and_each_has_its_own_limit():
    def simulator(p):
        return {"g": np.stack([1 - p["a"], -50 * p["b"], 7 + 0 * p["a"]], axis=1)}

    problem = jkrig.Problem(simulator, uncertain=NORMALS, vectorized=True)
    risk = jkrig.failure_probability(problem, jkrig.Probability("g", below=[-2.5, -160, 0]))
    assert risk.success and not risk.checks.contradicted
    assert risk.probability == pytest.approx(1 - norm.cdf(3.5) * norm.cdf(3.2), rel=0.04)


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_design_keeps_every_entry_of_a_field_within_its_limit():
    def simulator(p):
        return {"stress": np.exp(0.1 * wave(p)["u"].reshape(20, 20)) / p["area"]}

    problem = jkrig.Problem(simulator, design={"area": (1, 3)}, uncertain=NORMALS)
    safe = jkrig.Probability("stress", above=1) <= 1e-3
    result = jkrig.minimize(problem, lambda x: x["area"], constraints=[safe])
    radius = 10 * np.log(result.x["area"])
    assert result.success and np.exp(-(radius**2) / 2) == pytest.approx(1e-3, rel=0.08)


def tracking(p):
    return {
        "u": p["k"] * np.cos(ANGLES) + 0.3 * p["a"] * np.sin(ANGLES),
        "price": p["k"],
        "junk": "x",
    }


def misfit(r):
    """It fails on numbers before it reads the price. Its mean is ((k − 1)² + 0.09) π + k."""
    return jnp.trapezoid((r["u"][:] - np.cos(ANGLES)) ** 2, ANGLES) + r["price"]


@pytest.mark.slow
@pytest.mark.parametrize("uncertain", [True, False])
def test_a_function_of_an_array_is_minimised(uncertain):
    problem = jkrig.Problem(
        lambda p: tracking({"a": 1.0} | p),
        design={"k": (0, 2)},
        uncertain={"a": dist.Normal()} if uncertain else {},
    )
    result, best = jkrig.minimize(problem, jkrig.Expected(misfit)), 1 - 1 / (2 * np.pi)
    assert result.success and result.x["k"] == pytest.approx(best, abs=0.02)
    assert result.fun == pytest.approx(((best - 1) ** 2 + 0.09) * np.pi + best, rel=0.01)
    slope = jax.grad(result.function())({"k": 1.2})["k"]
    assert slope == pytest.approx(0.4 * np.pi + 1, rel=0.02)


@pytest.mark.parametrize(
    ("objective", "error", "message"),
    [
        ("u", jkrig.SimulatorError, r"shape \(400,\) for 1. Of an array, take a function"),
        (jkrig.Expected(lambda r: 2 * r["u"]), ValueError, r"gives the shape \(400,\)"),
        (jkrig.Expected(lambda r: r["price"][0]), ValueError, "fails with IndexError"),
        (jkrig.Expected(lambda r: r["u"][0] + r["v"]), ValueError, r"KeyError\('v'\)"),
        (jkrig.Probability("u", above=np.ones(7)), ValueError, r"\(7,\), but it has \(400,\)"),
        (jkrig.Probability("price", above=np.ones(7)), ValueError, r"\(7,\), but it has \(\)"),
    ],
)
def test_a_mistake_shows_at_the_first_run(objective, error, message):
    calls = []
    problem = jkrig.Problem(
        lambda p: calls.append(p) or tracking(p),
        design={"k": (0, 2)},
        uncertain={"a": dist.Normal()},
    )
    with pytest.raises(error, match=message):
        jkrig.minimize(problem, objective)
    assert len(calls) == 1


def test_a_run_of_another_shape_or_with_a_gap_fails():
    calls = []

    def simulator(p):
        calls.append(u := wave(p)["u"])
        return {"u": {3: u[:-1], 5: np.append(u[1:], np.inf)}.get(len(calls), u)}

    problem, event = jkrig.Problem(simulator, uncertain=NORMALS), jkrig.Probability("u", above=3.5)
    runs = jkrig.failure_probability(problem, event, budget=16).simulations
    assert runs["cause"][2] == "response 'u' has the shape (399,), but other runs gave (400,)"
    assert runs["cause"][4] == "response 'u' is inf at [399]" and np.isnan(runs["u"][2]).all()

    study = jkrig.Study(jkrig.Problem(None, uncertain=NORMALS), event)
    first, second, third, *_ = study.ask()
    for trial in (first, second):
        study.tell(trial.id, wave(trial.inputs))
    with pytest.raises(ValueError, match=r"has the shape \(3,\), but other runs"):
        study.tell(third.id, {"u": [1, 2, 3]})
    study.tell(third.id, wave(third.inputs))


@pytest.mark.slow
def test_a_cheap_level_may_have_a_coarser_grid():
    coarse = jkrig.Fidelity(lambda p: {"u": wave(p)["u"][::10]}, cost=0.05)
    problem = jkrig.Problem(wave, uncertain=NORMALS, cheaper=[coarse])
    risk = jkrig.failure_probability(problem, jkrig.Probability("u", above=3.5))
    assert risk.success and risk.probability == pytest.approx(np.exp(-(3.5**2) / 2), rel=0.06)
    assert set(risk.simulations["status"]) == {"ok"}


TIMES = np.linspace(0, 2, 300)


def growth(p):
    """Each entry is lognormal, with a logarithm of deviation `WIDTHS`."""
    logs = np.multiply.outer(p["a"], 0.2 * TIMES) + np.multiply.outer(
        p["b"], 0.1 * np.sin(5 * TIMES)
    )
    return {"u": np.exp(logs)}


WIDTHS = np.hypot(0.2 * TIMES, 0.1 * np.sin(5 * TIMES))
MEANS = np.exp(WIDTHS**2 / 2)
DEVIATIONS = MEANS * np.sqrt(np.expm1(WIDTHS**2))


@pytest.mark.slow
@pytest.mark.lengthy
def test_propagate_gives_bands_within_their_errors(tmp_path):
    spread = jkrig.propagate(jkrig.Problem(growth, uncertain=NORMALS))
    assert spread.success and spread.checks.agreed and list(spread.mean) == ["u"]
    for value, error, exact, limit in (
        (spread.mean["u"], spread.mean_error["u"], MEANS, 0.002),
        (spread.std["u"], spread.std_error["u"], DEVIATIONS, 0.002),
        (
            spread.quantile("u", 0.95),
            spread.quantile_error("u", 0.95),
            np.exp(1.6449 * WIDTHS),
            0.03,
        ),
    ):
        assert error.max() < limit * DEVIATIONS.max()
        assert np.mean(np.abs(value - exact) <= 3 * error + 1e-6) > 0.9
    first = np.sum(MEANS**2 * np.expm1((0.2 * TIMES) ** 2)) / np.sum(DEVIATIONS**2)
    assert spread.sobol["u"].first["a"] == pytest.approx(first, abs=0.01)
    sample = spread.sample(50)
    np.testing.assert_allclose(sample["u"], growth(sample)["u"], atol=0.01)
    assert spread.table()["response"][7] == "u[7]" and "shape (300,)" in repr(spread)
    np.testing.assert_array_equal(spread.plot().axes[0].lines[0].get_ydata(), spread.mean["u"])
    spread.report(tmp_path / "report.html")
    assert "The mean of u with its band" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.lengthy
def test_propagate_takes_numbers_and_arrays_and_skips_what_varies_in_length():
    def simulator(p):
        ragged = np.ones(3 + (p["a"] > 0))
        return growth(p) | {"sum": p["a"] + p["b"], "ragged": ragged, "times": TIMES}

    spread = jkrig.propagate(jkrig.Problem(simulator, uncertain=NORMALS))
    assert spread.success and list(spread.mean) == ["sum", "u", "times"]
    assert spread.std["sum"] == pytest.approx(2**0.5, rel=0.005)
    np.testing.assert_allclose(spread.std["u"], DEVIATIONS, atol=0.003)
    np.testing.assert_array_equal([spread.mean["times"], spread.std["times"]], [TIMES, 0 * TIMES])


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["random", "numerical"])
def test_only_random_noise_widens_the_bands(noise):
    rng = np.random.default_rng(0)
    problem = jkrig.Problem(
        lambda p: {"u": p["a"] * TIMES + 0.3 * rng.standard_normal(300)},
        uncertain={"a": dist.Normal()},
        noise=noise,
    )
    expected = np.hypot(TIMES, 0.3 * (noise == "random"))
    assert np.mean(np.abs(jkrig.propagate(problem, budget=80).std["u"] - expected)) < 0.04


@pytest.mark.parametrize("limit", [3.5, np.full(400, 3.5)], ids=["one limit", "one for each"])
@pytest.mark.slow_after(1)
def test_a_short_first_run_is_the_odd_one_and_no_result_is_lost(limit, tmp_path):
    calls = []

    def simulator(p):
        calls.append(u := wave(p)["u"][: None if calls else 100])
        return {"u": u}

    problem, event = (
        jkrig.Problem(simulator, uncertain=NORMALS),
        jkrig.Probability("u", above=limit),
    )
    risk = jkrig.failure_probability(problem, event, directory=tmp_path)
    assert risk.success and risk.probability == pytest.approx(np.exp(-(3.5**2) / 2), rel=0.06)
    for runs in (risk.simulations, read_study(tmp_path)[1].table()):
        assert list(runs["status"]) == ["wrong shape"] + ["ok"] * (len(calls) - 1)
        np.testing.assert_array_equal(runs["u"][1:], calls[1:])
        np.testing.assert_array_equal(runs["u_"][0], calls[0])


def test_an_index_beyond_the_end_is_named():
    problem = jkrig.Problem(tracking, design={"k": (0, 2)}, uncertain={"a": dist.Normal()})
    with pytest.raises(ValueError, match="index 500 is out of bounds"):
        jkrig.minimize(problem, jkrig.Expected(lambda r: r["u"][500] ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("side", ["above", "below"])
def test_entries_with_an_infinite_limit_never_fail(side, tmp_path):
    sign = 1 if side == "above" else -1
    limits = sign * np.where(np.arange(400) == 0, 3.0, np.inf)
    problem, event = (
        jkrig.Problem(wave, uncertain=NORMALS),
        jkrig.Probability("u", **{side: limits}),
    )
    for _ in range(2):  # The second time, from the stored study
        risk = jkrig.failure_probability(problem, event, directory=tmp_path)
        assert risk.success and risk.probability == pytest.approx(norm.sf(3), rel=0.04)
    for wrong in (-limits, np.full(400, sign * np.inf)):
        with pytest.raises(ValueError, match="must be finite"):
            jkrig.Probability("u", **{side: wrong})
