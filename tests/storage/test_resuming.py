import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from helpers import FAILS, ROOT, parabola, plane, tracked, tracking, two_targets

import jkrig
from jkrig.common.facade import inner
from jkrig.kriging.categories import Declared
from jkrig.kriging.columns import Labels
from jkrig.running.stepper import Stepper
from jkrig.storage import snapshot
from jkrig.storage.directory import read_study
from jkrig.strategies import EGO, ActiveLearning, DirectSampling, Frugal, ModuAim, Sequential

STORED = ROOT / "tests" / "stored"


def counted(calls):
    return tracking(lambda p: calls.append(p["b"]) or parabola(p))


def forbid_steps(monkeypatch):
    monkeypatch.setattr(Stepper, "stepped", lambda *_: pytest.fail("it computed again"))


QUESTIONS = {
    "Frugal": lambda **o: jkrig.minimize(tracking(), "loss", **o),
    "EGO": lambda **o: jkrig.minimize(
        jkrig.Problem(lambda p: {"f": np.cos(5 * p["a"])}, design={"a": (0, 1)}), "f", **o
    ),
    "ActiveLearning": lambda **o: jkrig.failure_probability(plane(lambda u, v: 3 - u), FAILS, **o),
    "ModuAim": lambda **o: jkrig.pareto(
        tracking(two_targets), ["near", "far"], strategy=ModuAim(population=40, generations=15), **o
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.slow_after(1)
def test_a_finished_study_gives_its_whole_result_without_a_step(name, tmp_path, monkeypatch):
    first = QUESTIONS[name](directory=tmp_path)
    forbid_steps(monkeypatch)
    again = QUESTIONS[name](directory=tmp_path)
    assert again.success and repr(again) == repr(first)
    np.testing.assert_equal([*map(tuple, again.history)], [*map(tuple, first.history)])
    X = first.model.X[:3] + 0.01
    np.testing.assert_array_equal(again.model.predict(X), first.model.predict(X))


def test_an_open_study_asks_for_the_same_trials_without_a_step(tmp_path, monkeypatch):
    study = jkrig.Study(tracking(None), "loss", directory=tmp_path)
    for trial in study.ask():
        study.tell(trial.id, parabola(trial.inputs))
    trials = study.ask()
    forbid_steps(monkeypatch)
    assert jkrig.Study(tracking(None), "loss", directory=tmp_path).ask() == trials


@pytest.mark.parametrize("loss", ["missing", "cut", "another release", "another study"])
@pytest.mark.slow_after(1)
def test_without_its_state_a_study_goes_on_from_every_run(loss, tmp_path, monkeypatch):
    calls, state = [], tmp_path / snapshot.FILE
    jkrig.minimize(counted(calls), "loss", directory=tmp_path, budget=14)
    if loss == "missing":
        state.unlink()
    elif loss == "cut":
        state.write_bytes(state.read_bytes()[:999])
    elif loss == "another release":
        monkeypatch.setattr(snapshot, "_release", lambda: "other")
    else:
        shifted = tracking(lambda p: parabola(p | {"a": p["a"] - 1}))
        jkrig.minimize(shifted, "loss", directory=tmp_path / "other", budget=12)
        shutil.copy(tmp_path / "other" / snapshot.FILE, state)
    result = jkrig.minimize(counted(calls), "loss", directory=tmp_path)
    assert result.success and result.x["a"] == pytest.approx(1, abs=0.02)
    assert result.simulations["b"].tolist() == calls and len(set(calls)) == len(calls)


def test_a_state_keeps_records_that_extend_builtins(tmp_path):
    state = Labels(("a",), ("f",)), Declared(["x", "y"])
    snapshot.write_snapshot(tmp_path / "state", state, None)
    labels, declared = read = snapshot.read_snapshot(tmp_path / "state", None)
    assert read == state and type(labels) is Labels and type(declared) is Declared


@pytest.mark.slow
def test_a_search_that_would_have_stopped_earlier_still_sees_the_later_runs(tmp_path):
    problem = plane(lambda u, v: np.minimum(3 - u, 30 * (2.6 - v)))
    first = jkrig.failure_probability(problem, FAILS, directory=tmp_path)
    (tmp_path / snapshot.FILE).unlink()
    hasty = ActiveLearning(tolerance=0.9, initial=4)
    again = jkrig.failure_probability(problem, FAILS, directory=tmp_path, strategy=hasty)
    assert again.probability == pytest.approx(0.006005, rel=0.1)
    assert again.simulations["u"][: first.nfev].tolist() == first.simulations["u"].tolist()


@pytest.mark.parametrize(
    "change",
    [
        {"strategy": Frugal(batch=3, limit=90, tolerance=0.02)},
        {"strategy": Frugal(batch=3, asynchronous=True)},
        {"strategy": Sequential(batch=6, iterations=1)},
        {"seed": 5, "start": {"a": 0.1}},
    ],
    ids=["settings", "asynchronous", "strategy", "seed and start"],
)
@pytest.mark.slow_after(1)
def test_how_a_study_is_searched_may_change(change, tmp_path):
    calls = []
    jkrig.minimize(counted(calls), "loss", directory=tmp_path, budget=13)
    result = jkrig.minimize(counted(calls), "loss", directory=tmp_path, **change)
    assert result.success and result.x["a"] == pytest.approx(1, abs=0.02)
    assert result.simulations["b"].tolist() == calls and len(set(calls)) == len(calls)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"argument": "fine"}, "arguments"),
        ({"pattern": r"f=(\S+)"}, "patterns"),
        ({"program": "printf"}, "program"),
    ],
    ids=str,
)
@pytest.mark.slow_after(1)
def test_a_changed_command_is_refused_until_it_is_called_harmless(change, message, tmp_path):
    def run(budget, program="echo", argument="coarse", pattern=r"f=([\d.e-]+)", **options):
        argv = [program, "f={{a}} ", argument]
        command = jkrig.Command(argv, output="stdout.log", patterns={"f": pattern})
        problem = jkrig.Problem(command, design={"a": (0, 1)})
        return jkrig.minimize(problem, "f", directory=tmp_path, budget=budget, **options)

    run(4, strategy=EGO(initial=8))
    with pytest.raises(jkrig.StorageError, match=f"{message}.*same_simulator"):
        run(5, **change)
    assert run(5, **change, same_simulator=True).nfev == 5
    assert run(6, **change).nfev == 6


def rows(path):
    with closing(sqlite3.connect(path)) as database:
        return [database.execute(f"SELECT * FROM {t}").fetchall() for t in ("runs", "batches")]


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_study_of_each_format_opens_whole_and_goes_on(version, tmp_path):
    path = shutil.copy(STORED / f"study-{version}.sqlite", tmp_path / "study.sqlite")
    before, calls = rows(path), []
    stored = read_study(tmp_path)[1].calls()
    result = jkrig.minimize(counted(calls), "loss", directory=tmp_path)
    assert result.success and result.x["a"] == pytest.approx(tracked().x["a"], abs=0.02)
    assert result.nfev == stored + len(calls) and stored >= 8
    for old, new in zip(before, rows(path), strict=True):
        assert new[: len(old)] == old


def test_a_budget_raised_call_by_call_finishes_the_checks_that_it_cut(tmp_path):
    results = [
        jkrig.minimize(tracking(), "loss", directory=tmp_path, budget=n) for n in (21, 22, 23)
    ]
    assert [result.checks.simulations for result in results] == [10, 11, 12]
    assert [result.success for result in results] == [False, False, True]


@pytest.mark.slow
def test_a_search_goes_on_after_the_check_that_a_budget_brought_forward(tmp_path):
    options = {"strategy": Frugal(check=10), "directory": tmp_path}
    assert not jkrig.minimize(tracking(), "loss", budget=25, **options).success
    assert "checked on the" in jkrig.minimize(tracking(), "loss", budget=26, **options).message
    assert jkrig.minimize(tracking(), "loss", budget=70, **options).success


def test_another_seed_costs_a_finished_study_nothing(tmp_path):
    calls = jkrig.minimize(tracking(), "loss", directory=tmp_path).nfev
    again = jkrig.minimize(tracking(), "loss", directory=tmp_path, seed=1)
    assert again.success and again.nfev == calls


def test_programs_that_finished_alone_count_beyond_a_lowered_budget(tmp_path):
    command = jkrig.Command(["echo", '{"f": {{a}} }'], output="stdout.log")
    problem = jkrig.Problem(command, design={"a": (0, 1)})
    for trial in jkrig.Study(problem, "f", directory=tmp_path).ask()[:5]:
        inner(command).run(trial.inputs, tmp_path / f"runs/{trial.id:06d}", None)
    result = jkrig.minimize(problem, "f", directory=tmp_path, budget=3)
    assert list(result.simulations["status"]) == ["ok"] * 5 + ["pending"]


@pytest.mark.slow
def test_direct_sampling_finds_its_own_runs_behind_others_and_extends_them(tmp_path):
    def run(budget, strategy):
        options = {"strategy": strategy, "budget": budget, "directory": tmp_path}
        return jkrig.failure_probability(plane(lambda u, v: 1.5 - u), FAILS, **options)

    run(6, ActiveLearning())
    direct = DirectSampling(sampler="monte_carlo", samples=256)
    thin = run(38, direct)
    assert not thin.success and "allowed 32 samples" in thin.message
    whole = run(999, direct)
    assert whole.success and whole.nfev == 6 + 256
    assert whole.probability == np.mean(whole.simulations["g"][6:] < 0)
    (tmp_path / snapshot.FILE).unlink()
    assert repr(run(999, direct)) == repr(whole)


@pytest.mark.slow
def test_a_stored_study_of_format_3_keeps_its_levels(tmp_path):
    path = shutil.copy(STORED / "study-3.sqlite", tmp_path / "study.sqlite")
    before, coarse = (
        rows(path),
        jkrig.Fidelity(lambda p: {"loss": 2 * parabola(p)["loss"]}, cost=0.1),
    )
    result = jkrig.minimize(tracking(cheaper=[coarse]), "loss", directory=tmp_path)
    assert result.success and result.x["a"] == pytest.approx(1, abs=0.02)
    runs = result.simulations
    np.testing.assert_allclose(runs["loss"], parabola(runs)["loss"] * (1 + runs["fidelity"]))
    assert runs["fidelity"][: len(before[0])].sum() >= 8
    for old, new in zip(before, rows(path), strict=True):
        assert new[: len(old)] == old
