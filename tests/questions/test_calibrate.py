import json
import sys

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import jkrig
from jkrig import Error, calibrate
from jkrig.cli.main import main

LOADS, SAGS = np.array([1.0, 2, 2, 3, 4]), np.array([2.4, 3.3, np.nan, 4.9, 5.8])
SEEN = ~np.isnan(SAGS)
PRIOR = {"a": dist.Normal(0.0, 2.0), "b": dist.Normal(0.0, 2.0), "idle": stats.gumbel_r(5, 2)}


def line(p):
    return {"sag": p["a"] + p["b"] * p["load"]}


def problem(simulator=line, **options):
    return jkrig.Problem(simulator, design={"load": (0, 5)}, uncertain=PRIOR, **options)


def linear(A, y, covariance):
    """The posterior's mean and covariance, and the log evidence, under the prior N(0, 4)."""
    whole = 4 * A @ A.T + covariance
    gain = 4 * A.T @ np.linalg.inv(whole)
    return (
        gain @ y,
        4 * (np.eye(A.shape[1]) - gain @ A),
        stats.multivariate_normal(cov=whole).logpdf(y),
    )


ROWS = np.column_stack([np.ones(4), LOADS[SEEN]])
EXACT = linear(ROWS, SAGS[SEEN], 0.04 * np.eye(4))


def require(found, exact=EXACT, within=0.08):
    mean, covariance, evidence = exact
    deviations = np.sqrt(np.diag(covariance))
    assert found.success
    assert np.abs(([found.mean[n] for n in "ab"] - mean) / deviations).max() < within
    np.testing.assert_allclose([found.std[n] for n in "ab"], deviations, rtol=within)
    assert found.log_evidence == pytest.approx(evidence, abs=3 * within)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line")
    return folder, calibrate(
        problem(), {"sag": SAGS}, errors=0.2, x={"load": LOADS}, directory=folder
    )


def test_a_line_with_a_repeat_and_a_gap_has_the_closed_form(stored):
    require(found := stored[1])
    assert found.uninformed == ["idle"] and found.nfev < 20 and found.checks.simulations
    assert set(found.simulations["load"]) <= set(LOADS) and list(found.x["load"]) == list(LOADS)
    assert found.diagnostics["rhat"] < 1.01 and found.diagnostics["ess"] > 5000
    drawn = found.sample(20_000)
    np.testing.assert_allclose(np.cov(drawn["a"], drawn["b"]), EXACT[1], rtol=0.06)
    least = SAGS[SEEN] @ np.linalg.solve(4 * ROWS @ ROWS.T + 0.04 * np.eye(4), SAGS[SEEN])
    assert found.p_value == pytest.approx(stats.chi2(4).sf(least), abs=0.05)


def test_predictions_have_the_closed_form_and_do_not_leave_the_runs(stored):
    band = stored[1].predict({"load": [3.5, 1.5]}, level=0.9)["sag"]
    rows = np.array([[1, 3.5], [1, 1.5]])
    truth = stats.norm(rows @ EXACT[0], np.sqrt(np.diag(rows @ EXACT[1] @ rows.T)))
    np.testing.assert_allclose([band.low, band.high], truth.ppf([[0.05], [0.95]]), atol=0.02)
    assert stored[1].predict()["sag"].mean.shape == (5,)
    with pytest.raises(ValueError, match="no run has come near load = 5"):
        stored[1].predict({"load": 5})


def test_the_posterior_gives_a_risk_in_its_tail_and_its_runs_seed_the_study(stored):
    found, row = stored[1], np.array([1, 4.0])
    assert found.uncertain["idle"] is PRIOR["idle"] and ("a", "b") in found.uncertain
    later = jkrig.Problem(line, design={"load": (0, 5)}, uncertain=found.uncertain)
    limit = row @ EXACT[0] + 2.75 * np.sqrt(row @ EXACT[1] @ row)
    event = jkrig.Probability("sag", above=limit)
    risk = jkrig.failure_probability(later, event, x={"load": 4}, data=found.simulations)
    assert risk.success and risk.probability == pytest.approx(stats.norm.sf(2.75), rel=0.2)
    assert "from the posterior of a, b" in repr(later)


def test_it_resumes_and_other_measurements_reuse_its_runs(stored):
    folder, found = stored
    options = {"errors": 0.2, "x": {"load": LOADS}, "directory": folder}
    again = calibrate(problem(), {"sag": SAGS}, **options)
    assert (again.nfev, again.mean) == (found.nfev, found.mean)
    assert main(["report", str(folder), "-o", str(page := folder / "page.html")]) == 0
    assert "from 4 measurements" in page.read_text() and "R-hat" in page.read_text()
    other = calibrate(problem(), {"sag": SAGS + 1}, **options)
    require(other, linear(ROWS, SAGS[SEEN] + 1, 0.04 * np.eye(4)))
    assert other.nfev < found.nfev + 6


def test_the_plots_and_the_table(stored):
    found = stored[1]
    assert len([axes for axes in found.plot().axes if axes.axison]) == 6
    assert found.plot(kind="fit").axes[0].get_xlabel() == "load"
    table = pd.DataFrame(found.table()).set_index("parameter")
    assert table.loc["b", "mean"] == found.mean["b"]
    assert table.loc["idle", "prior std"] == pytest.approx(2 * np.pi / np.sqrt(6), rel=0.02)


def test_it_converts_to_arviz(stored):
    pytest.importorskip("arviz")
    posterior = stored[1].to_arviz().posterior
    assert posterior["a"].shape[0] == 4 and float(posterior["a"].mean()) == pytest.approx(
        stored[1].mean["a"]
    )


@pytest.mark.slow
def test_a_table_of_old_runs_needs_no_simulator_and_a_poor_one_is_no_success():
    rng = np.random.default_rng(0)
    runs = {"load": 5 * rng.random(40)} | {n: rng.normal(0, 2, 40) for n in PRIOR}
    tests = pd.DataFrame({"load": LOADS, "sag": SAGS})
    found = calibrate(problem(None), tests, errors=0.2, data=runs | line(runs))
    require(found)
    assert found.nfev == 0
    few = {name: own[runs["b"] < 0.5] for name, own in (runs | line(runs)).items()}
    assert "extrapolated" in calibrate(problem(None), tests, errors=0.2, data=few).message
    rough = {"sag": line(runs)["sag"] + np.sin(3 * runs["a"] * runs["b"])}
    assert not calibrate(problem(None), tests, errors=0.2, data=runs | rough).success


@pytest.mark.slow
def test_by_hand():
    study = jkrig.Study(problem(None), measured={"sag": SAGS}, errors=0.2, x={"load": LOADS})
    while trials := study.ask():
        for trial in trials:
            study.tell(trial.id, line(trial.inputs))
    require(study.result())


@pytest.mark.slow
@pytest.mark.parametrize("entries", [6, 70])
def test_repeated_curves_with_correlated_errors_have_the_closed_form(entries):
    t, rng = np.linspace(0, 1, entries), np.random.default_rng(0)
    correlation = np.exp(-np.abs(t[:, None] - t) / 0.4)
    measured = 1 + 2 * np.sin(3 * t) + 0.3 * rng.multivariate_normal(0 * t, correlation, 2)
    measured[0, 2] = np.nan
    seen, rows = ~np.isnan(measured.ravel()), np.column_stack([1 + 0 * t, np.sin(3 * t)])
    covariance = 0.09 * np.kron(np.eye(2), correlation)[np.ix_(seen, seen)]
    stated = jkrig.Problem(lambda p: {"y": p["a"] + p["b"] * np.sin(3 * t)}, uncertain=PRIOR)
    found = calibrate(stated, {"y": measured}, errors=Error(0.3, correlation=correlation))
    require(found, linear(np.vstack([rows, rows])[seen], measured.ravel()[seen], covariance))
    assert found.predict()["y"].low.shape == (entries,)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["error", "share"])
def test_an_unknown_error_is_learnt_as_by_quadrature(kind):
    measured = np.array([9.1, 11.4, 10.2, 8.7, 10.9, 10.0, 12.1, 9.6])
    stated = jkrig.Problem(lambda p: {"y": np.exp(p["a"])}, uncertain={"a": dist.Normal(2.0, 1.0)})
    found = calibrate(
        stated, {"y": measured}, errors=None if kind == "error" else Error(share="unknown")
    )
    a, size = np.meshgrid(
        np.linspace(1, 3.5, 600), np.geomspace(1e-2, 10.3 if kind == "error" else 1, 600)
    )
    deviation = size * (1 if kind == "error" else np.exp(a))
    weights = softmax(
        stats.norm(2, 1).logpdf(a)
        + sum(stats.norm(np.exp(a), deviation).logpdf(y) for y in measured)
    )
    for name, grid in (("a", a), (f"{kind}(y)", size)):
        mean = np.sum(weights * grid)
        std = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        assert abs(found.mean[name] - mean) < 0.06 * std and found.std[name] == pytest.approx(
            std, rel=0.08
        )


@pytest.mark.slow
def test_two_modes_have_their_weights_also_in_a_new_problem():
    stated = jkrig.Problem(lambda p: {"y": p["a"] ** 2}, uncertain={"a": dist.Normal(0.5, 2.0)})
    found = calibrate(stated, {"y": 4.0}, errors=0.2)
    for drawn in (
        found.sample(20_000),
        jkrig.Problem(None, uncertain=found.uncertain).sample(20_000),
    ):
        assert np.mean(drawn["a"] > 0) == pytest.approx(1 / (1 + np.exp(-0.5)), abs=0.03)
        assert np.std(np.abs(drawn["a"])) == pytest.approx(0.05, rel=0.1)


def crashing(a):
    if np.ndim(a) == 0 and a > 1:
        raise RuntimeError("no convergence")
    return np.where(a > 1, 1e9, a)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("response", "measured"),
    [
        (lambda a: np.minimum(a, 1.3), 1.1),
        (lambda a: np.minimum(a, 1.8 + 0.1 * a), 1.9),
        (crashing, 1.0),
    ],
)
def test_a_response_that_yields_or_crashes_beside_the_posterior_is_seen_to(
    response, measured, seed
):
    stated = jkrig.Problem(lambda p: {"y": response(p["a"])}, uncertain={"a": dist.Normal()})
    found, a = calibrate(stated, {"y": measured}, errors=0.2, seed=seed), np.linspace(-7, 7, 20001)
    weights = softmax(-(a**2) / 2 - ((response(a) - measured) / 0.2) ** 2 / 2)
    deviation = np.sqrt(weights @ (a - weights @ a) ** 2)
    assert found.success and abs(found.mean["a"] - weights @ a) < 0.2 * deviation
    assert found.std["a"] == pytest.approx(deviation, rel=0.2)


@pytest.mark.slow
def test_an_unknown_error_does_not_explain_a_slip_of_units():
    stated = jkrig.Problem(lambda p: {"y": p["a"]}, uncertain={"a": dist.Normal(10.0)})
    assert "scatter far less" in calibrate(stated, {"y": [10100, 10300, 9900]}).message


@pytest.mark.slow
def test_a_millionth_of_the_prior_is_found():
    t = np.linspace(0.25, 5, 20)

    def swing(p):
        return {"y": p["size"] * jnp.exp(-p["damping"] * t) * jnp.cos(p["rate"] * t)}

    medians, truth = (
        {"size": 1, "rate": 3, "damping": 0.3},
        {"size": 1.3, "rate": 3.8, "damping": 0.22},
    )
    prior = {name: dist.LogNormal(np.log(own), 0.35) for name, own in medians.items()}
    found = calibrate(jkrig.Problem(swing, uncertain=prior, jax=True), swing(truth), errors=0.01)
    slopes = np.array(
        [
            (swing(truth | {n: own + 1e-3})["y"] - swing(truth | {n: own - 1e-3})["y"]) / 2e-3
            for n, own in truth.items()
        ],
        float,
    )
    deviations = 0.01 * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
    assert found.success and found.nfev < 60
    for (name, own), deviation in zip(truth.items(), deviations, strict=True):
        assert abs(found.mean[name] - own) < 0.2 * deviation
        assert found.std[name] == pytest.approx(deviation, rel=0.1)


@pytest.mark.slow
def test_a_missing_term_is_no_success_unless_a_discrepancy_is_learnt():
    def truth(load):
        return 1 + load + 0.5 * np.sin(2 * load)

    loads = np.linspace(0, 5, 16)
    measured = {
        "load": loads,
        "sag": truth(loads) + 0.05 * np.random.default_rng(0).standard_normal(16),
    }
    plain = calibrate(problem(), measured, errors=0.05)
    assert not plain.success and "no parameters explain" in plain.message
    found, between = calibrate(problem(), measured, errors=0.05, discrepancy=True), loads[1:] - 0.15
    band = found.predict({"load": between})["sag"]
    assert (
        found.success and np.mean((band.low < truth(between)) & (truth(between) < band.high)) > 0.9
    )
    assert np.median(band.std) < 0.07


@pytest.mark.slow
def test_a_field_a_count_and_a_conditional_law_carry_over():
    places = np.linspace(0, 1, 9)
    prior = {
        "soil": jkrig.Field(dist.Normal(), places, jkrig.kernels.Gaussian(0.7)),
        "count": stats.poisson(3),
        "later": jkrig.Given(lambda u: dist.Normal(u["count"] + u["soil"][0], 0.1)),
    }
    stated = jkrig.Problem(
        lambda p: {"ends": p["soil"][[0, 8]], "n": p["count"] * 1.0}, uncertain=prior
    )
    found = calibrate(stated, {"ends": [1.0, -1.0], "n": 5.0}, errors={"ends": 0.3, "n": 1.0})
    K = np.exp(-((places[:, None] - places) ** 2) / 0.98)
    mean = K[:, [0, 8]] @ np.linalg.solve(K[::8, ::8] + 0.09 * np.eye(2), [1, -1])
    counts = np.arange(20)
    count = softmax(stats.poisson(3).logpmf(counts) - (counts - 5) ** 2 / 2) @ counts
    assert found.success and found.uncertain["later"] is prior["later"]
    drawn = jkrig.Problem(None, uncertain=found.uncertain).sample(20_000)
    assert drawn["count"].dtype == int
    for own in found.mean, {name: column.mean(axis=0) for name, column in drawn.items()}:
        np.testing.assert_allclose(
            [*own["soil"], own["count"], own["later"]], [*mean, count, count + mean[0]], atol=0.05
        )


@pytest.mark.slow
def test_a_cheap_level_and_a_region_of_crashes():
    def full(p):
        if p["a"] < -2:
            raise RuntimeError("no convergence")
        return line(p)

    cheap = jkrig.Fidelity(lambda p: {"sag": 0.9 * line(p)["sag"] + 0.3}, cost=0.1)
    found = calibrate(problem(full, cheaper=[cheap]), {"sag": SAGS}, errors=0.2, x={"load": LOADS})
    require(found)
    assert found.cost < found.nfev


@pytest.mark.slow
def test_a_noisy_solver_is_averaged():
    rng = np.random.default_rng(0)
    noisy = problem(
        lambda p: {"sag": line(p)["sag"] + 0.05 * rng.standard_normal()}, noise="numerical"
    )
    require(calibrate(noisy, {"sag": SAGS}, errors=0.2, x={"load": LOADS}), within=0.2)


@pytest.mark.slow
def test_a_study_file_with_a_command_and_workers_writes_draws_for_the_next(tmp_path, capsys):
    pd.DataFrame({"specimen": list("vwxyz"), "load": LOADS, "sag": SAGS}).to_csv(
        tmp_path / "tests.csv", index=False
    )
    (path := tmp_path / "study.toml").write_text(f"""
workers = 2
[simulator]
command = [{json.dumps(sys.executable)}, "-c", "print('=', {{{{a}}}} + {{{{b}}}} * {{{{load}}}})"]
output = "stdout.log"
patterns = {{ sag = "= (.+)" }}
[design]
load = [0, 5]
[uncertain]
a = {{ distribution = "normal", mean = 0, deviation = 2 }}
b = {{ distribution = "normal", mean = 0, deviation = 2 }}
[calibrate]
measurements = "tests.csv"
errors = {{ sag = {{ deviation = 0.2 }} }}
""")
    assert main(["run", str(path), "--json", "--draws", str(tmp_path / "draws.csv")]) == 0
    means = json.loads(capsys.readouterr().out)["mean"]
    np.testing.assert_allclose([*means.values()], EXACT[0], atol=0.02)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "draws.csv").cov(), EXACT[1], rtol=0.1)
    before = (tmp_path / "tests.csv").read_bytes()
    assert main(["run", str(path), "--draws", str(tmp_path / "tests.csv")]) == 2
    assert (tmp_path / "tests.csv").read_bytes() == before
    assert main(["status", str(path)]) == 0 and "mean" in capsys.readouterr().out


def never(p):
    raise AssertionError("a simulation was paid for")


@pytest.mark.parametrize(
    ("measured", "options", "message"),
    [
        ([1.0, 2.0], {}, "a dict by response"),
        ({"sag": SAGS[:3]}, {}, "there are 5 tests"),
        ({"sag": SAGS, "load": LOADS}, {}, "both among the measurements and in `x`"),
        ({"sag": SAGS}, {"x": {}}, "lacks the design variables"),
        ({"a": SAGS}, {}, "is an uncertain input"),
        ({"sag": np.nan * SAGS}, {}, "finite numbers"),
        ({"sag": 1.0}, {"x": {"load": 1}, "errors": None}, "cannot be learnt from fewer than 3"),
        ({"sag": SAGS}, {"errors": {"sagg": 1}}, "did you mean 'sag'"),
        ({"sag": SAGS}, {"x": {"load": 10 * LOADS}}, "outside its bounds"),
        ({"sag": np.ones((5, 5))}, {"errors": LOADS}, "for each test or for each entry"),
        ({"sag": [[1, 2], [3]] * 2 + [[4]]}, {}, "fill the short ones"),
        ({"sag": SAGS}, {"errors": Error(share=5)}, "0.05 for 5 %"),
        ({"sag": SAGS}, {"errors": 0}, "no error at all"),
        ({"sag": SAGS}, {"errors": -1}, "not negative"),
        ({"sag": SAGS}, {"errors": [1, 2]}, r"shape \(5,\)"),
        ({"sag": SAGS}, {"errors": dist.Normal()}, "positive numbers"),
        ({"sag": SAGS}, {"errors": Error(1, correlation=np.ones((5, 5)))}, "positive definite"),
        ({"sag": SAGS}, {"discrepancy": ["sog"]}, "unknown measured response"),
    ],
)
def test_a_slip_is_named_before_any_run(measured, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        calibrate(problem(never), measured, **{"errors": 0.2, "x": {"load": LOADS}} | options)


def test_measurements_that_do_not_fit_a_curve_are_refused_at_its_first_run():
    calls = []
    stated = jkrig.Problem(lambda p: calls.append(1) or {"y": p["a"] * np.ones(4)}, uncertain=PRIOR)
    with pytest.raises(ValueError, match=r"an array of the shape \(4,\), but its measurements"):
        calibrate(stated, {"y": np.ones(5)}, errors=1)
    assert len(calls) == 1
