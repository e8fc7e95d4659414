import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import parabola, tracked, tracking

import jkrig
from jkrig.common.facade import inner
from jkrig.storage.directory import read_study

# One batch and one fit, for tests that are about running and not about the search
ONCE = {"strategy": jkrig.strategies.Sequential(iterations=1, batch=12)}


def same_runs(first, second):
    for name in ("a", "b", "loss"):
        np.testing.assert_allclose(first.simulations[name], second.simulations[name], rtol=1e-12)


@pytest.mark.slow
def test_vectorised_threaded_and_worker_runs_agree():
    def in_worker(p):
        return {"loss": (p["a"] - p["b"]) ** 2 + 1, "process": os.getpid()}

    plain = jkrig.minimize(tracking(), "loss", **ONCE)
    same_runs(plain, jkrig.minimize(tracking(vectorized=True), "loss", **ONCE))
    with ThreadPoolExecutor(3) as threads:
        same_runs(plain, jkrig.minimize(tracking(), "loss", executor=threads, **ONCE))
    spread = jkrig.minimize(tracking(in_worker), "loss", workers=2, **ONCE)
    same_runs(plain, spread)
    assert os.getpid() not in spread.simulations["process"]


def test_the_simulator_runs_under_the_users_own_precision():
    problem = tracking(lambda p: parabola(p) | {"bytes": jnp.ones(()).itemsize, "label": "text"})
    assert set(jkrig.minimize(problem, "loss", **ONCE).simulations["bytes"]) == {4}


def test_one_failure_is_retried_and_counted():
    calls = []

    def flaky(p):
        calls.append(p)
        if len(calls) == 3:
            raise OSError("licence server")
        return parabola(p)

    result = jkrig.minimize(tracking(flaky), "loss")
    assert result.x == tracked().x and result.nfev == len(calls) == tracked().nfev + 1
    assert "OSError: licence server" in result.simulations["cause"][2]


@pytest.mark.slow
def test_the_search_leaves_a_failing_region_and_stops_retrying():
    result = jkrig.minimize(
        tracking(lambda p: {"loss": np.inf} if p["a"] < 1.4 else parabola(p)), "loss", budget=50
    )
    assert 1.4 <= result.x["a"] < 1.7
    assert result.function()({"a": 1.0}) > 5 > result.function()({"a": 2.0})
    failed = result.simulations["a"][result.simulations["status"] == "not finite"]
    assert 0 < len(failed) < result.nfev / 2
    assert len(np.unique(result.simulations["b"])) == result.nfev - 3


@pytest.mark.parametrize(
    ("simulator", "options", "message", "most_calls"),
    [
        (lambda p: 1 / 0, {}, "ZeroDivisionError.*line", 15),
        (lambda p: {"los": 1}, {}, "did you mean 'los'", 1),
        (lambda p: 1.0, {}, "must return a dict", 1),
        (lambda p: {"loss": [1.0, 2.0]}, {}, r"the shape \(2,\) for 1", 1),
        (lambda p: {"loss": p["a"].min()}, {"vectorized": True}, r"the shape \(\) for 12", 1),
    ],
)
def test_a_faulty_set_up_stops_early_and_can_be_mended(
    simulator, options, message, most_calls, tmp_path
):
    calls = []
    faulty = tracking(lambda p: calls.append(p) or simulator(p), **options)
    with pytest.raises(jkrig.SimulatorError, match=message):
        jkrig.minimize(faulty, "loss", directory=tmp_path, **ONCE)
    assert len(calls) == most_calls
    mended = jkrig.minimize(tracking(), "loss", directory=tmp_path, **ONCE)
    assert mended.x["a"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("nothing", [None, np.nan, {}, {"converged": False}])
def test_a_first_run_that_gives_up_is_no_faulty_set_up(nothing):
    calls = []
    problem = tracking(lambda p: calls.append(p) or (parabola(p) if len(calls) > 1 else nothing))
    assert jkrig.minimize(problem, "loss", **ONCE).nfev == 13


def test_a_misspelt_measure_can_be_mended_in_the_same_directory(tmp_path):
    with pytest.raises(jkrig.SimulatorError, match="did you mean 'loss'"):
        jkrig.minimize(tracking(), "los", directory=tmp_path, **ONCE)
    assert jkrig.minimize(tracking(), "loss", directory=tmp_path, **ONCE).nfev == 12
    assert read_study(tmp_path / "failed-1")[1].table()["loss"][0] > 1
    with pytest.raises(jkrig.StorageError, match="another study"):
        jkrig.minimize(tracking(), "los", directory=tmp_path, **ONCE)


@pytest.mark.slow
def test_a_hung_or_dying_worker_is_replaced():
    def hazardous(p):
        if p["a"] > 2.75:
            time.sleep(1000)
        if p["a"] < 0.25:
            os._exit(1)
        return {"loss": (p["a"] - p["b"]) ** 2 + 1}

    result = jkrig.minimize(tracking(hazardous), "loss", timeout=2, retries=0, **ONCE)
    assert set(result.simulations["status"]) == {"ok", "timeout", "lost"}


def test_seeds_cost_nothing():
    result = jkrig.minimize(tracking(pytest.fail), "loss", data=tracked().simulations, budget=0)
    assert result.nfev == 0 and result.x["a"] == pytest.approx(1, abs=0.02)
    with pytest.raises(ValueError, match="lacks a column.*'b'"):
        jkrig.minimize(tracking(), "loss", data={"a": [1], "loss": [1]})


def test_progress_is_silent_unless_asked_for(capsys):
    jkrig.minimize(tracking(), "loss", **ONCE)
    assert capsys.readouterr() == ("", "")
    jkrig.minimize(tracking(), "loss", progress=True, **ONCE)
    assert "12 calls" in capsys.readouterr().err


def test_a_command_fills_its_template_and_no_shell_reads_its_arguments(tmp_path):
    (tmp_path / "in.txt").write_bytes(b"\xb5 {{ a }} {{b:.17g}} {kept}")
    (tmp_path / "solver.py").write_text(
        "import sys; _, a, b, kept = open('in.txt', 'rb').read().split()\n"
        "loss = (float(a) - float(b)) ** 2 + 1\n"
        "print(sys.argv[1], kept, 'loss =', f'{loss:.16E}'.replace('E', 'D'))"
    )
    argv = [sys.executable, "-S", "solver.py", "$(touch hacked); x"]
    command = jkrig.Command(
        argv,
        template="in.txt",
        output="stdout.log",
        patterns={"loss": r"loss = (\S+)"},
        base=tmp_path,
    )
    result = jkrig.minimize(tracking(command), "loss", directory=tmp_path / "study", **ONCE)
    same_runs(result, jkrig.minimize(tracking(), "loss", **ONCE))
    assert "$(touch hacked); x b'{kept}'" in (tmp_path / "study/runs/000003/stdout.log").read_text()
    assert not list(tmp_path.rglob("hacked"))
    with pytest.raises(ValueError, match="unknown input 'b'"):
        jkrig.minimize(jkrig.Problem(command, design={"a": (0, 1)}), "loss")


def test_a_time_limit_ends_the_whole_process_group(tmp_path):
    command = jkrig.Command(["sh", "-c", "sleep 100 & echo $! > child; wait"], timeout=1)
    with pytest.raises(TimeoutError):
        inner(command).run({}, tmp_path / "run", None)
    status = Path("/proc", (tmp_path / "run/child").read_text().strip(), "status")
    assert not status.exists() or "zombie" in status.read_text()


def test_a_finished_command_is_not_run_again(tmp_path):
    command = jkrig.Command(["sh", "-c", "echo x >> ../count; cp inputs.json responses.json"])
    assert [inner(command).run({"a": a}, tmp_path / "run", None) for a in (1, 1, 2)] == [
        {"a": 1},
        {"a": 1},
        {"a": 2},
    ]
    assert (tmp_path / "count").read_text().count("x") == 2
    with pytest.raises(RuntimeError, match="code 3.*diverged"):
        inner(jkrig.Command(["sh", "-c", "echo diverged >&2; exit 3"])).run(
            {}, tmp_path / "other", None
        )
