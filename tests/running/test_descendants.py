"""Whatever a run starts ends with it, however it has detached itself, and nothing else does."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest

import jkrig
from jkrig.common.facade import inner
from jkrig.running.calling import Call, Wanted
from jkrig.running.workers import Workers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="others have only process groups")
# Each of three solvers leaves the process group in its own way. The last is an orphan with no
# environment, and ignores SIGTERM.
ESCAPES = """
solver='echo $$ >> "$0/pids"; exec sleep 300'
timeout 600 sh -c "$solver" "$1" &
setsid sh -c "$solver" "$1" &
(env -i setsid sh -c "trap '' TERM; $solver" "$1" &)
until [ "$(wc -l < "$1/pids")" = 3 ]; do sleep 0.01; done
echo $PPID > "$1/parent"; mv "$1/parent" "$1/ready"
until [ -e "$1/go" ]; do sleep 0.05; done
"""


def until(condition, seconds=100):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def status(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()
    return ["Z"]


def survivors(folder):
    return [int(pid) for pid in (folder / "pids").read_text().split() if status(pid)[0] != "Z"]


@pytest.fixture
def argv(tmp_path):
    (tmp_path / "pids").touch()
    yield ["sh", "-c", ESCAPES, "sh", str(tmp_path)]
    (tmp_path / "go").touch()
    for pid in survivors(tmp_path):
        os.kill(pid, signal.SIGKILL)


def are_ended(folder):
    until(lambda: not survivors(folder), 20)
    return (folder / "ready").exists()


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["limit", "exit", "Ctrl-C", "killed"])
def test_a_commands_descendants_end_with_it(ending, argv, tmp_path):
    program = inner(jkrig.Command(argv, parser=lambda folder: {}))
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(program.run, {}, tmp_path / "run", 3 if ending == "limit" else 100)
        until((tmp_path / "ready").exists)
        supervisor = int((tmp_path / "ready").read_text())
        relay = int(status(supervisor)[1])  # The half of the supervisor that gets Ctrl-C
        if ending == "exit":
            (tmp_path / "go").touch()
        if ending == "Ctrl-C":
            os.kill(relay, signal.SIGINT)
        for pid in (relay, supervisor) if ending == "killed" else ():
            os.kill(pid, signal.SIGKILL)
    errors = {"limit": TimeoutError, "Ctrl-C": KeyboardInterrupt, "killed": OSError}
    assert type(run.exception()) is errors.get(ending, type(None))
    assert are_ended(tmp_path)


def test_the_end_of_a_run_spares_other_runs_and_the_users_processes(argv, tmp_path):
    program = inner(jkrig.Command(argv, parser=lambda folder: {}))
    with ThreadPoolExecutor(1) as thread, subprocess.Popen(["cat"], stdin=subprocess.PIPE) as own:
        thread.submit(program.run, {}, tmp_path / "run", 100)
        until((tmp_path / "ready").exists)
        with pytest.raises(TimeoutError):
            inner(jkrig.Command(["sleep", "100"])).run({}, tmp_path / "other", 0.1)
        spared = survivors(tmp_path)
        for pid in spared:
            os.kill(pid, signal.SIGKILL)
        (tmp_path / "go").touch()
        assert len(spared) == 3 and own.poll() is None


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["timeout", "lost", "timeout in a Command"])
def test_a_timed_functions_descendants_end_with_it(ending, argv, tmp_path):
    command = jkrig.Command(argv)

    def simulator(p):
        if "Command" in ending:
            command(p)
        subprocess.Popen(argv)
        while not (ending == "lost" and (tmp_path / "ready").exists()):
            time.sleep(0.01)
        os._exit(1)

    limit = 100 if ending == "lost" else 3
    call = Call((simulator,), ("a",), Wanted(), False, False, None, limit, None, {})
    with closing(Workers(call, 1)) as workers:
        outcome = workers.submit(np.array([0]), np.zeros((1, 1))).result()
        assert outcome.status == ending.split()[:1] and are_ended(tmp_path)
