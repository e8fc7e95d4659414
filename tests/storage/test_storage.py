import json
import multiprocessing
import os
import pickle
import resource
import shutil
import signal
import sqlite3
import time
from operator import itemgetter

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import ROOT, parabola, python, sample, tracked, tracking

import jkrig
from jkrig.common.facade import inner
from jkrig.storage.definition import changes, describe
from jkrig.storage.directory import read_study
from jkrig.storage.locks import running

STORED = ROOT / "tests" / "stored"


def logged_study(directory, log):
    def simulator(p):
        with open(log, "a") as file:
            file.write(json.dumps([p["a"], p["b"]]) + "\n")
        time.sleep(0.02)
        return parabola(p)

    strategy = jkrig.strategies.Sequential(batch=40, iterations=2)
    return jkrig.minimize(tracking(simulator), "loss", directory=directory, strategy=strategy)


@pytest.mark.slow
def test_twenty_kills_change_nothing_and_repeat_nothing_stored(tmp_path):
    unbroken = logged_study(tmp_path / "unbroken", tmp_path / "unbroken.log")
    # A server that has only imported JAX, and never run it, saves each process that wait.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jkrig", "optax", "scipy.stats", "pytest"])
    log = tmp_path / "log"
    directory = tmp_path / "study"
    rng = np.random.default_rng(0)
    log.touch()
    source = f"import sys; sys.path[:0] = {[str(ROOT / 'tests'), os.path.dirname(__file__)]}\n"
    source += (
        f"from test_storage import logged_study; logged_study({str(directory)!r}, {str(log)!r})"
    )
    stored = set()
    for _ in range(20):
        seen = len(log.read_text().splitlines())
        process = context.Process(target=exec, args=(source, {}))
        process.start()
        while len(log.read_text().splitlines()) == seen and process.is_alive():
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.1))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        assert not stored & set(log.read_text().splitlines()[seen:])
        table = read_study(directory)[1].table()
        stored = {
            json.dumps([a, b])
            for a, b, s in zip(table["a"], table["b"], table["status"], strict=True)
            if s == "ok"
        }
    resumed = logged_study(directory, log)
    assert (resumed.x, resumed.fun, resumed.nfev) == (unbroken.x, unbroken.fun, 80)
    assert len(stored) > 20


def test_ctrl_c_then_resume_then_extend(tmp_path):
    calls, interruptions = [], [KeyboardInterrupt]

    def interrupted(p):
        if len(calls) == 13 and interruptions:
            raise interruptions.pop()
        calls.append(p)
        return parabola(p)

    with pytest.raises(KeyboardInterrupt):
        jkrig.minimize(tracking(interrupted), "loss", directory=tmp_path)
    counted = tracking(interrupted)
    result = jkrig.minimize(counted, "loss", directory=tmp_path)
    assert result.x == tracked().x and len(calls) == result.nfev
    again = jkrig.minimize(tracking(pytest.fail), "loss", directory=tmp_path, same_simulator=True)
    assert again.x == result.x

    calls.clear()
    assert not jkrig.minimize(counted, "loss", directory=tmp_path / "short", budget=8).success
    longer = jkrig.minimize(counted, "loss", directory=tmp_path / "short", budget=60)
    assert longer.success and len(calls) == longer.nfev > 8


@pytest.mark.slow
def test_ask_and_tell_in_part_out_of_order_and_elsewhere(tmp_path):
    study = jkrig.Study(tracking(None), "loss", directory=tmp_path)
    first = study.ask()
    with pytest.raises(ValueError, match="no answer yet"):
        study.result()
    code = """
import sys; sys.path.append(sys.argv[2])
from helpers import *
study = jkrig.Study(tracking(None), "loss", directory=sys.argv[1])
for trial in study.ask()[:4:-1]:
    study.tell(trial.id, parabola(trial.inputs))
"""
    python(code, tmp_path, ROOT / "tests")
    assert study.ask() == first[:5]
    for run, responses, message in (
        (7, {"loss": 1}, "already"),
        (99, {"loss": 1}, "no trial"),
        (0, {"los": 1}, "unknown"),
    ):
        with pytest.raises(ValueError, match=message):
            study.tell(run, responses)
    while trials := study.ask():
        if trials[0].id == 14:
            interim = jkrig.Study(tracking(None), "loss", directory=tmp_path).result()
            assert interim.x == tracked().history[1].x and not interim.success
        for trial in reversed(trials):
            study.tell(trial.id, parabola(trial.inputs))
    assert study.result().x == tracked().x


def test_a_changed_problem_and_a_second_process_are_refused(tmp_path):
    jkrig.Study(tracking(), "loss", directory=tmp_path).ask()
    other = jkrig.Problem(parabola, design={"a": (0, 3)}, uncertain={"b": dist.Normal(1.0, 0.21)})
    with pytest.raises(jkrig.StorageError, match="differs in uncertain inputs"):
        jkrig.Study(other, "loss", directory=tmp_path)
    with pytest.raises(jkrig.StorageError, match="differs in objectives. Use"):
        jkrig.Study(tracking(), jkrig.MeanPlusDeviations("loss", k=1), seed=1, directory=tmp_path)
    with running(tmp_path), pytest.raises(jkrig.StorageError, match="another process"):
        jkrig.Study(tracking(), "loss", directory=tmp_path)


def test_a_full_disk_harms_nothing(tmp_path):
    study = jkrig.Study(tracking(None), "loss", directory=tmp_path)
    study.ask()
    study.tell(0, {"loss": 2.0})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, limits[1]))
    try:
        with pytest.raises(jkrig.StorageError, match="disk full.*run 1.*3.5"):
            study.tell(1, {"loss": 3.5})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    study.tell(1, {"loss": 3.5})
    assert read_study(tmp_path)[1].table()["loss"][:2].tolist() == [2.0, 3.5]


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[: len(raw) // 2],
        lambda raw: b"foreign" * 999,
        lambda raw: raw.replace(b'{"loss": 1.', b'{"loss": 7.'),
    ],
    ids=["truncated", "foreign", "one digit"],
)
def test_a_damaged_study_is_named_and_left_alone(damage, tmp_path):
    content = damage((STORED / "study-1.sqlite").read_bytes())
    (tmp_path / "study.sqlite").write_bytes(content)
    with pytest.raises(jkrig.StorageError, match="damaged"):
        jkrig.minimize(tracking(), "loss", directory=tmp_path)
    assert (tmp_path / "study.sqlite").read_bytes() == content


def test_a_study_of_a_newer_format_is_refused(tmp_path):
    shutil.copy(STORED / "study-1.sqlite", tmp_path / "study.sqlite")
    database = sqlite3.connect(tmp_path / "study.sqlite")
    database.execute("PRAGMA user_version = 99")
    database.close()
    with pytest.raises(jkrig.StorageError, match="upgrade jkrig"):
        read_study(tmp_path)


def test_a_study_begun_with_a_named_strategy_still_matches_it():
    current = describe(inner(jkrig.Study(tracking(), "loss")).task)
    for name, stored in json.loads((STORED / "strategies-1.json").read_text()).items():
        assert not changes(current | {"strategy": stored, "start or x": [2.0]}, current), name


def test_a_result_survives_pickling():
    problem = tracking(parabola)
    result = jkrig.minimize(problem, itemgetter("a"), constraints=[jkrig.Expected("loss") <= 1.29])
    again = pickle.loads(pickle.dumps(result))
    assert again.x["a"] == result.x["a"] == pytest.approx(0.5, abs=0.02)
    assert again.function()(again.x) == result.function()(result.x)


class Own(jkrig.kernels.Kernel):
    def correlation(self, offset):
        return 1 / (1 + offset @ offset)


def test_models_reload_exactly(tmp_path):
    X, y = sample()
    path = tmp_path / "model"
    product = jkrig.kernels.Matern52([0.4, 0.5], product=True)
    for model in (
        tracked().model,
        jkrig.fit(X, y, noise=1e-3),
        jkrig.condition(product, X, y),
        jkrig.condition(Own([1, 1]), X, y),
    ):
        jkrig.save(model, path)
        np.testing.assert_array_equal(
            jkrig.load(path, kernels=[Own]).predict(X + 0.1), model.predict(X + 0.1)
        )
    assert os.listdir(tmp_path) == ["model"]
    with pytest.raises(jkrig.StorageError, match=r"kernels=\[Own\]"):
        jkrig.load(path)


def test_a_model_of_format_1_opens_and_bad_files_are_named(tmp_path):
    X, y = sample()
    model = jkrig.load(STORED / "model-1.npz")
    np.testing.assert_allclose(
        model.predict(X + 0.1),
        jkrig.condition(jkrig.kernels.Matern52([0.4, 0.5]), X, y).predict(X + 0.1),
        rtol=1e-7,
    )
    (tmp_path / "cut").write_bytes((STORED / "model-1.npz").read_bytes()[:5000])
    np.savez(tmp_path / "foreign.npz", X=X)
    np.savez(tmp_path / "newer.npz", header=json.dumps({"format": "jkrig-model", "version": 99}))
    for name, message in (
        ("cut", "truncated"),
        ("foreign.npz", "not a jkrig model"),
        ("newer.npz", "upgrade"),
    ):
        with pytest.raises(jkrig.StorageError, match=message):
            jkrig.load(tmp_path / name)
