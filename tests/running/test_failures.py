"""What counts as a failed run, and as a failure of its point."""

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS, parabola, plane, tracking
from scipy.stats import lognorm, norm

import jkrig
from jkrig.running.error_codes import error_codes


def beam(code, **options):
    def simulator(p):
        stress = 6 * p["load"] / (p["width"] * p["depth"] ** 2)
        return {"stress": code if stress > 1e7 else stress}

    design = {"width": (0.1, 0.5), "depth": (0.1, 0.8)}
    return jkrig.Problem(
        simulator, design=design, uncertain={"load": dist.LogNormal(9.0, 0.2)}, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize(("code", "declared"), [(-9999, None), (0, None), (12345, [12345])])
def test_an_error_code_does_not_pass_a_beam_that_always_fails(code, declared):
    safe = jkrig.Probability("stress", above=2e6) <= 1e-3
    problem = beam(code, error_codes=declared)
    result = jkrig.minimize(problem, lambda x: x["width"] * x["depth"], constraints=[safe])
    strength = 2e6 * result.x["width"] * result.x["depth"] ** 2 / 6
    assert lognorm(0.2, scale=np.exp(9)).sf(strength) == pytest.approx(1e-3, rel=0.1)
    runs = result.simulations
    assert result.success and (f"is {code}," in result.message) == (code in runs["stress"])
    assert list(runs["status"] == "error code") == list(runs["stress"] == code)


def codes_among(y, **options):
    task = jkrig.Study(tracking(None, **options), "loss")._inner.task
    X = np.column_stack([np.arange(len(y)), np.arange(len(y)) % 3])
    return error_codes(task, "loss", X, np.asarray(y, float))


RISING = np.linspace(1, 5, 12)


@pytest.mark.parametrize("code", [-9999, -999.9, 99999, 1e20, 1e30, 3.4028235e38, -32768, -1, 0])
def test_a_code_is_known_by_its_look_or_by_lying_against_the_trend(code):
    y = [*RISING, code, code]
    assert codes_among(y) == [code] and codes_among(y, error_codes=[]) == []


@pytest.mark.parametrize(
    "y",
    [
        np.minimum(RISING, 4),
        np.maximum(RISING, 2),
        np.full(9, 3e20),
        np.arange(990, 1005).repeat(2),
    ],
    ids=["cap", "floor", "constant", "counts"],
)
def test_a_true_plateau_is_no_code(y):
    assert codes_among(y) == []


@pytest.mark.parametrize("cap", [999, 9999, 32767])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_cap_that_looks_like_a_code_is_none(cap, sign):
    assert codes_among(sign * np.minimum(RISING * cap / 4, cap)) == []


@pytest.mark.parametrize("second", [-8888, -9998, -1])
def test_one_code_does_not_hide_another(second):
    y = 5 + np.linspace(1, 5, 20)
    y[[3, 15]], y[[5, 12]] = -9999, second
    assert sorted(codes_among(y)) == sorted([-9999, second])


@pytest.mark.parametrize("failures", [1, 2, 10])
@pytest.mark.parametrize("failed", [1, 0.5, 7])
def test_a_pass_is_no_code_however_few_runs_fail(failures, failed):
    assert codes_among([-1] * 20 + [failed] * failures) == []


def test_a_penalty_and_a_switched_off_load_are_results():
    assert codes_among([*RISING, 1000, 1000]) == []
    task = jkrig.Study(tracking(None), "loss")._inner.task
    X = np.column_stack([RISING, RISING < 4.5])
    assert error_codes(task, "loss", X, X.prod(axis=1)) == []


@pytest.mark.slow
def test_a_capped_life_has_the_risk_of_the_uncapped_one():
    risk = jkrig.failure_probability(
        plane(lambda u, v: min(999, 900 - 100 * u)), jkrig.Probability("g", below=600)
    )
    assert risk.success and risk.probability == pytest.approx(norm.sf(3), rel=0.05)


def test_a_denied_code_is_a_result():
    study = jkrig.Study(tracking(None, error_codes=[]), "loss")
    for trial in study.ask():
        study.tell(trial.id, {"loss": -9999} if trial.id < 3 else parabola(trial.inputs))
    assert set(study.result().simulations["status"]) <= {"ok", "pending"}


def licensed(calls, down):
    def margin(u, v):
        calls.append(u)
        if len(calls) in down:
            raise ConnectionError("licence server unreachable")
        return 3 - (u + v) / 2**0.5

    return plane(margin)


@pytest.mark.parametrize("down", [range(11, 19), range(3, 6), range(5, 30)], ids=str)
@pytest.mark.slow_after(1)
def test_an_outage_is_no_unsafe_region(down):
    risk = jkrig.failure_probability(licensed([], down), FAILS)
    assert risk.success and risk.probability == pytest.approx(norm.sf(3), rel=0.03)
    assert risk.nfev <= 36 + len(down)


@pytest.mark.slow
def test_more_retries_on_resuming_run_the_failures_again(tmp_path):
    problem = licensed([], range(11, 19))
    jkrig.failure_probability(problem, FAILS, directory=tmp_path, retries=0, budget=24)
    risk = jkrig.failure_probability(problem, FAILS, directory=tmp_path, retries=5)
    assert risk.success and risk.probability == pytest.approx(norm.sf(3), rel=0.03)
    assert risk.nfev <= 70


@pytest.mark.slow
def test_a_simulator_that_stops_working_ends_the_study_until_it_works_again(tmp_path):
    problem = licensed(calls := [], down := set(range(11, 999)))
    stopped = jkrig.failure_probability(problem, FAILS, directory=tmp_path)
    assert not stopped.success and "stopped working" in stopped.message and len(calls) < 70
    down.clear()
    risk = jkrig.failure_probability(problem, FAILS, directory=tmp_path, same_simulator=True)
    assert risk.success and risk.probability == pytest.approx(norm.sf(3), rel=0.03)


def two_margins(p):
    return {"g": 3 - p["a"], "h": 3.2 - p["b"]}


@pytest.mark.slow
def test_gaps_in_old_runs_are_no_crashes():
    problem = jkrig.Problem(two_margins, uncertain=dict.fromkeys("ab", dist.Normal()))
    old = problem.sample(24)
    old |= two_margins(old)
    old["h"][::3] = np.nan
    with pytest.warns(UserWarning, match="8 rows of `data` are left out"):
        risk = jkrig.failure_probability(problem, FAILS | jkrig.Probability("h", below=0), data=old)
    assert risk.success and risk.probability == pytest.approx(2.04e-3, rel=0.03)
    np.testing.assert_array_equal(risk.simulations["g"][:24], old["g"])


def test_old_runs_whose_status_says_so_are_crashes():
    old = {"a": [0.0, 1, 2, 3], "b": [1.0] * 4, "loss": [1, 2, 0, np.nan]}
    old["status"] = ["done", "done", "Diverged", "licence"]
    study = jkrig.Study(tracking(None), "loss", data=old)
    assert list(study._inner.ledger.column("status")) == ["ok", "ok", "error", "not finite"]


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [("loss", {"gradients": True}, "gave no derivative"), ("mass", {}, "unknown response 'mass'")],
)
def test_a_fault_of_every_run_ends_the_study_at_the_first(objective, options, message):
    calls = []
    with pytest.raises(jkrig.SimulatorError, match=message):
        jkrig.minimize(tracking(lambda p: calls.append(p) or parabola(p), **options), objective)
    assert len(calls) == 1


def test_a_study_file_whose_patterns_lack_a_response_is_refused_before_any_run(tmp_path, capsys):
    from jkrig.cli.main import main

    (path := tmp_path / "study.toml").write_text(
        f'[simulator]\ncommand = ["touch", "{tmp_path / "ran"}"]\noutput = "stdout.log"\n'
        '[simulator.patterns]\nsag = "(.+)"\n[design]\na = [0, 1]\n'
        '[[objective]]\nexpected = "mass"\n'
    )
    assert main(["run", str(path)]) == 2 and not (tmp_path / "ran").exists()
    assert "unknown response 'mass'" in capsys.readouterr().err
