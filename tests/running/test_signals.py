"""A study that is killed at random moments loses and repeats no finished simulation."""

import fcntl
import json
import multiprocessing
import os
import signal
import subprocess
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

import jkrig
from jkrig.storage.directory import read_study

pytestmark = pytest.mark.slow
SIGNALS = signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP
BUDGET = 40
# It notes its start and its end. Its time scatters with its input. The test holds the lock while it
# signals, since a solver that is signalled between its last line and its exit rightly runs again.
SOLVER = """
echo "{{a}} $$" >> "$1/started"
sleep 0.$(echo {{a:.6f}} | tail -c 2)
exec 9> "$1/lock"; flock --shared 9
awk 'BEGIN { print "f =", sin(40 * {{a}}) * cos(30 * {{b}}) }'
echo "{{a}} $$" >> "$1/ended"
"""


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def study(folder, asynchronous, timeout=None):
    command = jkrig.Command(
        ["sh", "solver.sh", folder],
        template="solver.sh",
        output="stdout.log",
        patterns={"f": "f = (.+)"},
        timeout=timeout,
        base=folder,
    )
    problem = jkrig.Problem(command, design=dict.fromkeys("ab", (0, 1)))
    strategy = jkrig.strategies.EGO(batch=2, asynchronous=asynchronous)
    options = {"workers": 2, "budget": BUDGET, "directory": Path(folder, "study")}
    return jkrig.minimize(problem, "f", strategy=strategy, **options)


def in_a_terminal(code):
    """A process that leads its group, as a shell's job does."""
    # A server that has only imported JAX, and never run it, saves each process that wait.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jkrig", "optax", "scipy.stats", "pytest"])
    paths = [str(ROOT / "tests"), os.path.dirname(__file__)]
    source = f"import os, sys; os.setsid(); sys.path[:0] = {paths}\nfrom test_signals import *\n"
    source += "signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"  # The tests may run under nohup.
    process = context.Process(target=exec, args=(source + code, {}))
    process.start()
    return process


def until(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def is_alive(pid):
    with suppress(OSError):
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    return False


def are_gone(log):
    return not any(is_alive(line.split()[1]) for line in lines(log))


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.lengthy
def test_no_signal_loses_or_repeats_a_finished_run(asynchronous, tmp_path):
    (tmp_path / "solver.sh").write_text(SOLVER)
    rng, started, ended = np.random.default_rng(0), tmp_path / "started", tmp_path / "ended"
    for send in (os.killpg, os.kill):  # To the whole job as a terminal does, or to jkrig alone
        for number in SIGNALS:
            seen = len(lines(started))
            process = in_a_terminal(f"study({str(tmp_path)!r}, {asynchronous})")
            until(lambda: len(lines(started)) > seen)  # noqa: B023
            time.sleep(rng.uniform(0, 1.2))
            with open(tmp_path / "lock", "w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                until(lambda: are_gone(ended))
                send(process.pid, number)
                process.join(30)
                if number == signal.SIGINT or (send, number) == (os.killpg, signal.SIGTERM):
                    until(lambda: are_gone(started), 15)
            assert process.exitcode == (1 if number == signal.SIGINT else -number)
    result = study(str(tmp_path), asynchronous)
    table = result.simulations
    assert result.nfev == BUDGET and set(table["status"]) == {"ok"}
    assert Counter(float(line.split()[0]) for line in lines(ended)) == Counter(table["a"].tolist())
    true = np.sin(40 * table["a"]) * np.cos(30 * table["b"])
    np.testing.assert_allclose(table["f"], true, atol=1e-5)
    if not asynchronous:
        (fresh := tmp_path / "unbroken").mkdir()
        (fresh / "solver.sh").write_text(SOLVER.replace("sleep", "true"))
        assert study(str(fresh), False).simulations["a"].tolist() == table["a"].tolist()


def hanging(folder):
    def simulator(p):
        solver = subprocess.Popen(["sleep", "1000"], start_new_session=True)
        with open(Path(folder, "started"), "a") as log:
            log.write(f"{p['a']} {os.getpid()}\n{p['a']} {solver.pid}\n")
        time.sleep(1000)

    jkrig.minimize(jkrig.Problem(simulator, design={"a": (0, 1)}), "f", timeout=3)


@pytest.mark.parametrize("number", SIGNALS, ids=lambda number: number.name)
@pytest.mark.parametrize("call", ["study({}, True, 3)", "hanging({})"], ids=["program", "function"])
@pytest.mark.lengthy_after(1)
def test_no_solver_outlives_its_time_limit(call, number, tmp_path):
    solver = 'trap "" HUP; sleep 1000 & inside=$!; setsid sleep 1000 & '
    solver += 'printf "{{a}} %s\\n" $inside $! >> "$1/started"; wait'
    (tmp_path / "solver.sh").write_text(solver)
    process = in_a_terminal(call.format(repr(str(tmp_path))))
    until(lambda: lines(tmp_path / "started"))
    os.killpg(process.pid, number)
    process.join(30)
    until(lambda: are_gone(tmp_path / "started"), 15)


@pytest.mark.parametrize("send", [os.killpg, os.kill], ids=["terminal", "notebook"])
@pytest.mark.lengthy_after(1)
def test_after_ctrl_c_a_solver_may_stop_cleanly_and_runs_again(send, tmp_path):
    (tmp_path / "solver.sh").write_text(
        """trap 'sleep 0.5; echo f = -99; exit 0' TERM
        echo {{a}} $$ >> "$1/started"
        until [ -e "$1/go" ]; do sleep 0.1; done
        echo f = {{a}}"""
    )
    process = in_a_terminal(f"study({str(tmp_path)!r}, False)")
    until(lambda: len(lines(tmp_path / "started")) == 2)
    send(process.pid, signal.SIGINT)
    process.join(30)
    until(lambda: are_gone(tmp_path / "started"), 15)
    assert sum("-99" in log.read_text() for log in tmp_path.rglob("stdout.log")) == 2
    (tmp_path / "go").touch()
    table = study(str(tmp_path), False).simulations
    assert table["f"].tolist() == table["a"].tolist()


def teller(folder, ids):
    problem = jkrig.Problem(None, design={"a": (0, 1)})
    own = jkrig.Study(problem, "f", directory=folder)
    Path(folder, f"ready-{ids[0]}").touch()
    until(Path(folder, "go").exists)
    for run in ids:
        own.tell(run, {"f": run})


def test_sixteen_processes_that_tell_at_once_lose_nothing(tmp_path):
    problem = jkrig.Problem(None, design={"a": (0, 1)})
    jkrig.Study(problem, "f", strategy=jkrig.strategies.EGO(initial=160), directory=tmp_path).ask()
    shares = (json.dumps([str(tmp_path), list(range(i, 160, 16))]) for i in range(16))
    processes = [in_a_terminal(f"teller(*{share})") for share in shares]
    until(lambda: len(list(tmp_path.glob("ready-*"))) == 16)
    (tmp_path / "go").touch()
    assert [process.join() or process.exitcode for process in processes] == [0] * 16
    assert read_study(tmp_path)[1].table()["f"].tolist() == list(range(160))
