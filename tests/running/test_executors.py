"""Other people's pools: forks, Dask, and batch queues."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from helpers import tracking
from slurm import local_slurm

import jkrig
from jkrig.running import executors
from jkrig.running.calling import Call, Wanted
from jkrig.running.pools import pool_of
from jkrig.strategies import Frugal

pytestmark = pytest.mark.slow
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None}


@pytest.fixture
def client():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    with LocalCluster(**LOOPBACK, **options) as cluster, Client(cluster) as client:
        yield client


def test_a_pool_that_forks_works_and_says_how():
    jkrig.fit([0.0, 0.5, 1.0], [1.0, 3.0, 2.0])  # JAX's threads are running.
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    problem = tracking(lambda p: {"loss": float(jkrig.fit([0, 1, 2], [1, 3, 2]).mean([p["a"]]))})
    with pool, pytest.warns(UserWarning, match="forks.*spawn"):
        result = jkrig.minimize(problem, "loss", executor=pool, budget=6)
    assert list(result.simulations["status"]) == ["ok"] * 6


def outcomes(simulator, count, executor=None, workers=None, timeout=None):
    """Run the simulator at a = 0, 1, ..., with no search around it."""
    call, found = Call((simulator,), ("a",), Wanted(), False, False, None, timeout, None, {}), []
    with pool_of(call, executor, workers, found.append) as pool:
        pool.start([(np.array([a]), np.array([[float(a)]])) for a in range(count)])
        pool.collect(every=True)
    return sorted(found, key=lambda outcome: outcome.ids[0])


@pytest.mark.filterwarnings("ignore:.*(forks|worker)")
def test_a_worker_that_loky_replaces_is_initialised_outside_the_time_limit(tmp_path):
    def initializer():
        global hoard
        hoard = []
        time.sleep(5.5 * os.path.exists(replaced))

    def simulator(p):
        if p["a"] == 1:
            hoard.append(b"x" * 400_000_000)
            open(replaced, "w").close()
            time.sleep(1.1)  # Loky looks at the memory once a second.
        return {"process": os.getpid(), "held": len(hoard)}

    replaced = tmp_path / "replaced"
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), initializer) as pool:
        runs = outcomes(simulator, 3, pool, timeout=5)
    assert [run.status for run in runs] == [["ok"]] * 3
    assert [run.responses["held"][0] for run in runs] == [0, 1, 0]
    assert runs[1].responses["process"] != runs[2].responses["process"]


@pytest.fixture
def queue(tmp_path, monkeypatch):
    import submitit

    # It would wait 15 s for a dead job's result to appear on a slow disk.
    monkeypatch.setattr(submitit.Job, "_results_timeout_s", 0)
    queue = submitit.LocalExecutor(tmp_path / "logs")
    queue.update_parameters(timeout_min=60)
    return queue


def test_under_submitit_only_the_simulators_own_exit_is_its_error(queue, tmp_path):
    def simulator(p):
        if p["a"] == 0:
            print("pickle", file=sys.stderr, flush=True)
            os._exit(137)
        if p["a"] == 1:
            sys.exit(1)
        if p["a"] == 2:  # The queue signals all of a job's processes.
            subprocess.run(["sh", "-c", "kill $PPID $$"], check=True)
        if not (tmp_path / "pre-empted").exists():
            (tmp_path / "pre-empted").touch()
            signal.raise_signal(signal.SIGUSR2)
        return {"y": 1.0}

    runs = outcomes(simulator, 4, queue)
    assert [run.status[0] for run in runs] == ["lost", "error", "lost", "ok"]


def test_a_job_that_submitit_does_not_requeue_is_lost(queue):
    queue.update_parameters(timeout_min=5)  # In so short a job, the signal means that time is up.
    (run,) = outcomes(lambda p: signal.raise_signal(signal.SIGUSR2), 1, queue)
    assert run.status == ["lost"] and "timed-out" in run.causes[0]


@pytest.mark.parametrize("where", ["workers", "spawned", "queue", "client"])
def test_a_simulator_that_cannot_be_sent_ends_the_study(where, request):
    class Unloadable:
        def __reduce__(self):
            return int, ("no number",)

    if where == "spawned":
        options = {"executor": ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))}
        request.addfinalizer(options["executor"].shutdown)
    else:
        options = {where: 1} if where == "workers" else {"executor": request.getfixturevalue(where)}
    for held in (threading.Lock(), Unloadable()):
        with pytest.raises(jkrig.SimulatorError, match="cannot be sent to a worker"):
            outcomes(lambda p, held=held: {"y": 1.0}, 1, **options)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_dask_worker_that_dies_costs_one_counted_call(client, asynchronous, tmp_path):
    def fatal_twice(p):
        with open(tmp_path / "calls", "a") as log:
            log.write(".")
        # Each end of the range kills once. Two deaths at one point would be a true crash.
        if not 0.5 < p["a"] < 2.5:
            with suppress(FileExistsError):
                (tmp_path / f"end {round(p['a'] / 3)}").touch(exist_ok=False)
                os.kill(os.getpid(), 9)
        return {"loss": (p["a"] - p["b"]) ** 2 + 1}

    options = {"strategy": Frugal(asynchronous=asynchronous), "executor": client, "budget": 24}
    result = jkrig.minimize(tracking(fatal_twice), "loss", **options)
    assert result.nfev == len((tmp_path / "calls").read_text()) == 24
    assert list(result.simulations["status"]).count("lost") == 2
    assert result.x["a"] == pytest.approx(1, abs=0.03)


def test_a_finished_job_that_dask_runs_again_keeps_its_outcome(client):
    """As it does if the worker dies before the outcome has been fetched."""
    job = executors._only_once, "token", lambda ids, points: os.urandom(8), [0], None  # noqa: SLF001
    assert client.submit(*job, pure=False).result() == client.submit(*job, pure=False).result()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    with local_slurm(tmp_path_factory.mktemp("slurm")):
        yield


def test_dask_jobqueue_on_slurm(slurm, tmp_path):
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    script = "import json, os; p = json.load(open('inputs.json')); print(json.dumps({"
    script += "'loss': (p['a'] - p['b']) ** 2, 'job': int(os.environ['SLURM_JOB_ID'])}))"
    command = jkrig.Command([sys.executable, "-S", "-c", script], output="stdout.log")
    cluster = SLURMCluster(
        cores=1,
        memory="2GB",
        scheduler_options=LOOPBACK | {"dashboard": False},
        # Even with no dashboard, a worker serves its health check, by default to all hosts.
        worker_extra_args=["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"],
        log_directory=tmp_path,
    )
    with cluster, Client(cluster) as client:
        cluster.scale(jobs=2)
        options = {"strategy": Frugal(batch=2, asynchronous=True), "directory": tmp_path / "study"}
        result = jkrig.minimize(tracking(command), "loss", executor=client, **options)
    assert result.success and result.x["a"] == pytest.approx(1, abs=0.02)
    assert set(result.simulations["status"]) == {"ok"} and min(result.simulations["job"]) > 0


def test_submitit_on_slurm_has_a_job_for_each_run(slurm, tmp_path):
    import submitit

    def simulator(p):
        return {"loss": (p["a"] - p["b"]) ** 2, "job": int(os.environ["SLURM_JOB_ID"])}

    queue = submitit.AutoExecutor(tmp_path / "logs", cluster="slurm")
    result = jkrig.minimize(tracking(simulator), "loss", executor=queue, budget=4)
    assert len(set(result.simulations["job"])) == 4 and set(result.simulations["status"]) == {"ok"}


def test_a_cluster_with_no_workers_is_named_and_waited_for(client, monkeypatch):
    monkeypatch.setattr("jkrig.running.pools._PATIENCE", 0.2)
    client.cluster.scale(0)
    while client.nthreads():
        time.sleep(0.05)
    threading.Timer(8, client.cluster.scale, [1]).start()
    with pytest.warns(UserWarning, match="no workers"):
        problem = tracking(lambda p: {"loss": p["a"] * p["b"]})
        assert jkrig.minimize(problem, "loss", executor=client, budget=4).nfev == 4
