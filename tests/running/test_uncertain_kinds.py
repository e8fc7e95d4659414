"""Arrays, fields, conditional laws and draws go through every way of running a study."""

import shutil
import sys

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import ROOT
from scipy import stats

import jkrig
from jkrig import Probability, kernels
from jkrig.cli.main import main
from jkrig.common.facade import inner

LINE = np.linspace(0, 1, 12)
WEIGHTS = (1 - LINE) / (1 - LINE).sum()
CORRELATION = np.exp(-((LINE[:, None] - LINE) ** 2) / 2)
COVARIANCE = np.array([[1.0, 0.5], [0.5, 1.0]])
DRAWS = np.random.default_rng(0).standard_normal(4000)
FIELD = np.sqrt(WEIGHTS @ CORRELATION @ WEIGHTS)
# The response is normal. The loads' sum has the variance 3, and so has the period with its parent.
DEVIATION = np.sqrt(FIELD**2 + 3 + 2 + DRAWS.var())
EVENT = Probability("y", above=2.5 * DEVIATION)


def response(p):
    return {"y": p["soil"] @ WEIGHTS + p["loads"].sum(-1) + p["period"] + p["k"] - p.get("d", 0)}


def field(length=1.0, **options):
    return jkrig.Field(dist.Normal(), LINE, kernels.Gaussian(length), **options)


def problem(simulator=response, changes=(), **options):
    uncertain = {
        "soil": field(),
        "loads": stats.multivariate_normal([0, 0], COVARIANCE),
        "period": jkrig.Given(lambda u: dist.Normal(u["height"], 1.0)),
        "height": dist.Normal(),
        "k": jkrig.Draws(DRAWS),
    }
    return jkrig.Problem(simulator, uncertain=uncertain | dict(changes), **options)


def is_right(risk):
    return risk.success and risk.probability == pytest.approx(stats.norm.sf(2.5), rel=0.1)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kinds")
    return folder, jkrig.failure_probability(problem(), EVENT, directory=folder / "study")


def test_a_risk_is_right_and_its_runs_hold_the_field(stored):
    risk = stored[1]
    runs = risk.simulations
    assert is_right(risk) and runs["soil"].shape == (risk.nfev, 12)
    loads = np.column_stack([runs["loads[0]"], runs["loads[1]"]])
    np.testing.assert_allclose(response(runs | {"loads": loads})["y"], runs["y"], atol=1e-12)


def test_it_resumes_and_refuses_another_law(stored):
    folder, risk = stored
    again = jkrig.failure_probability(problem(), EVENT, directory=folder / "study")
    assert (again.nfev, again.probability, again.error) == (risk.nfev, risk.probability, risk.error)
    for changes in (
        {"soil": field(1.02)},
        {"k": jkrig.Draws(DRAWS[::-1] * np.where(np.abs(DRAWS[::-1]) < 1, 0.9, 1))},
        {"period": jkrig.Given(lambda u: dist.Normal(jnp.minimum(u["height"], 2.9), 1.0))},
    ):
        with pytest.raises(jkrig.StorageError, match="uncertain inputs|draws"):
            jkrig.failure_probability(problem(changes=changes), EVENT, directory=folder / "study")


def test_an_export_seeds_a_study_with_or_without_its_modes(stored):
    folder, risk = stored
    assert main(["export", str(folder / "study"), "-o", str(path := folder / "runs.csv")]) == 0
    bare = {name: own for name, own in risk.simulations.items() if "mode" not in name}
    for data in path, bare:
        seeded = jkrig.failure_probability(problem(), EVENT, data=data, budget=0).simulations
        for name in "soil", "soil.mode[1]", "loads[1]", "y":
            np.testing.assert_allclose(seeded[name], risk.simulations[name], atol=1e-11)
    for soil in bare["soil"] + np.resize([1.0, -1.0], 12), bare["soil"] + 30:
        with pytest.raises(ValueError, match="'soil' in row 0 is no draw of its law"):
            jkrig.failure_probability(problem(), EVENT, data=bare | {"soil": soil})


def test_the_report_and_the_plots_speak_of_whole_inputs(stored):
    folder, risk = stored
    assert main(["report", str(folder / "study"), "-o", str(folder / "page.html")]) == 0
    page = (folder / "page.html").read_text()
    assert "Field of 12 points" in page and "given height" in page and "4000 draws" in page
    assert "y &gt; 6.5" in page and ": loads " in page
    assert risk.plot().axes and len([a for a in problem().plot().axes if a.axison]) >= 6


@pytest.mark.slow
def test_by_hand_a_trial_has_arrays_and_a_changed_field_is_the_one_that_counts(tmp_path):
    study = jkrig.Study(problem(None), EVENT, directory=tmp_path)
    first, *_ = study.ask()
    assert set(first.inputs) == {"soil", "loads", "period", "height", "k"}
    run = first.inputs | {"soil": 0.5 * first.inputs["soil"]}
    jkrig.Study(problem(None), EVENT, directory=tmp_path).tell(
        first.id, response(run) | {"soil": run["soil"]}
    )
    study.add(added := run | {"k": 1.0}, response(added))
    while trials := study.ask():
        for trial in trials:
            study.tell(trial.id, response(trial.inputs))
    runs = (risk := study.result()).simulations
    assert is_right(risk)
    np.testing.assert_allclose(runs["soil"][0], run["soil"])
    modes = np.array([runs[f"soil.mode[{i}]"][0] for i in range(field().modes)])
    np.testing.assert_allclose(field().basis @ modes, run["soil"], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"jax": True, "gradients": True}, {"vectorized": True}])
def test_a_design_is_right_and_sensitivities_are_of_whole_inputs(options):
    stated = problem(design={"d": (0.0, 12.0)}, **options)
    result = jkrig.minimize(
        stated, lambda x: x["d"], constraints=[Probability("y", above=0) <= 1e-2]
    )
    assert result.success and result.x["d"] == pytest.approx(2.326 * DEVIATION, rel=0.015)
    if stated.gradients:
        np.testing.assert_allclose(
            result.simulations["d(y)/d(soil.mode[1])"], WEIGHTS @ field().basis[:, 1]
        )
    found, errors = result.sensitivity, result.sensitivity_error
    assert set(found) == set(errors) == {"d", "soil", "loads", "period", "height", "k"}
    # At one design, failures are a normal tail along the response, whose entropy has a closed form.
    mean = stats.norm.pdf(2.326) / 0.01
    at_x = inner(result).sensitivity(1, inner(result).answer.x)
    for name, variance in {"loads": 3, "period": 2, "height": 1, "soil": FIELD**2}.items():
        share = variance / DEVIATION**2
        spread = 1 - share * mean * (mean - 2.326)
        expected = (share * mean**2 + spread - 1 - np.log(spread)) / 2
        assert abs(at_x[name][0] - expected) < 3 * at_x[name][1] + 0.02 < 0.25
    with pytest.raises(ValueError, match="no call can change"):
        result.function()(result.x, uncertain={"soil": dist.Normal()})
    moved = result.function()(result.x, uncertain={"loads": dist.Normal(np.array([0.3, 0.2]), 1.0)})
    assert moved == pytest.approx(stats.norm.sf((result.x["d"] - 0.5) / DEVIATION), rel=0.06)


@pytest.mark.slow
def test_sobol_indices_are_kucherenkos_of_whole_inputs_within_their_errors():
    spread = jkrig.propagate(problem())
    variances = {"soil": FIELD**2, "loads": 3, "k": DRAWS.var()}
    first, total = indices = spread.sobol["y"]
    for found, errors, more in (
        (first, indices.first_error, {"period": 2, "height": 1}),
        (total, indices.total_error, {"period": 1, "height": 0}),
    ):
        for name, variance in (variances | more).items():
            assert abs(found[name] - variance / DEVIATION**2) < 3 * errors[name] + 0.002 < 0.02
    assert spread.sample(5)["soil"].shape == (5, 12)


@pytest.mark.slow
def test_a_measure_reads_a_field(tmp_path):
    stated = jkrig.Problem(
        lambda p: {"s": p["load"]}, uncertain={"fy": field(), "load": dist.Normal()}
    )
    event = Probability(lambda r: r["s"] - r["fy"] @ WEIGHTS, above=2.5 * np.hypot(1, FIELD))
    assert is_right(jkrig.failure_probability(stated, event, directory=tmp_path))


@pytest.mark.slow
def test_a_risk_that_the_missing_modes_would_move_is_no_success():
    def risk(modes):
        soil = jkrig.Field(dist.Normal(), LINE, kernels.Matern32(0.3), modes=modes)
        stated = jkrig.Problem(lambda p: {"y": p["soil"][0]}, uncertain={"soil": soil})
        return jkrig.failure_probability(stated, Probability("y", above=2.5))

    few = risk(4)
    assert is_right(risk(None)) and not few.success and "more `modes`" in few.message


@pytest.mark.slow
def test_a_curvature_needs_more_modes_than_a_mean_in_any_question():
    places = np.linspace(0, 10, 50)
    soil = jkrig.Field(dist.Normal(), places, kernels.Matern52(3.0), modes=9)
    stated = jkrig.Problem(
        lambda p: {"bend": p["soil"][22:27:2] @ [1, -2, 1], "level": p["soil"].mean()},
        uncertain={"soil": soil},
    )
    assert jkrig.propagate(stated, responses=["level"]).success
    spread = jkrig.propagate(stated, responses=["bend"])
    assert not spread.success and abs(spread.std["bend"] - 0.0768) < 2 * spread.std_error["bend"]


@pytest.mark.slow
def test_a_quantile_beyond_the_draws_is_no_success():
    stated = jkrig.Problem(
        lambda p: {"g": p["k"] - p["a"]}, design={"a": (0, 9)}, uncertain={"k": jkrig.Draws(DRAWS)}
    )
    result = jkrig.minimize(
        stated, lambda x: x["a"], constraints=[jkrig.Quantile("g", 1 - 1e-5) <= 0]
    )
    assert not result.success and "give more draws" in result.message


@pytest.mark.slow
def test_a_risk_from_five_tests_is_students():
    logs = np.log(tests := [31.2, 28.4, 35.9, 30.1, 26.7])
    stated = jkrig.Problem(
        lambda p: {"g": p["f"] - 15}, uncertain={"f": jkrig.distribution("lognormal", data=tests)}
    )
    risk = jkrig.failure_probability(stated, Probability("g", below=0))
    law = stats.t(4, logs.mean(), logs.std(ddof=1) * np.sqrt(1.2))
    assert risk.success and risk.probability == pytest.approx(law.cdf(np.log(15)), rel=0.05)


@pytest.mark.slow
def test_a_template_names_entries_and_the_study_keeps_what_it_wrote():
    code = "print('y =', {{soil[0]:.3f}} + {{loads[1]}})"
    command = jkrig.Command(
        [sys.executable, "-c", code], output="stdout.log", patterns={"y": "= (.+)"}
    )
    runs = jkrig.propagate(problem(command), budget=6).simulations
    np.testing.assert_allclose(runs["soil"][:, 0] + runs["loads[1]"], runs["y"], atol=1e-12)


def test_a_stored_study_of_a_field_still_means_the_same(tmp_path):
    shutil.copy(ROOT / "tests" / "stored" / "study-5-field.sqlite", tmp_path / "study.sqlite")
    runs = jkrig.Study(problem(None), EVENT, directory=tmp_path, budget=20).result().simulations
    modes = np.column_stack([runs[f"soil.mode[{i}]"] for i in range(field().modes)])
    np.testing.assert_allclose(modes @ field().basis.T, runs["soil"], atol=1e-9)
