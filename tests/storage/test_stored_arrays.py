"""Arrays through commands, study files, stores and tables."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import ROOT

import jkrig
from jkrig.cli.main import main
from jkrig.storage.directory import read_study

EVENT = jkrig.Probability("u", above=5.0)
WEIGHTS = np.array([[1.0, 2.0, -1.0], [0.5, 0.0, 1 / 3]])


def field(p):
    return {"u": p["a"] * WEIGHTS}


def problem(simulator=field):
    return jkrig.Problem(simulator, uncertain={"a": dist.Normal()})


def told(directory):
    study = jkrig.Study(problem(None), EVENT, directory=directory)
    for trial in study.ask():
        study.tell(trial.id, field(trial.inputs))
    return read_study(directory)[1].table()


def test_a_store_keeps_every_bit_and_notices_damage(tmp_path):
    runs = told(tmp_path)
    np.testing.assert_array_equal(runs["u"], runs["a"][:, None, None] * WEIGHTS)
    with closing(sqlite3.connect(tmp_path / "study.sqlite")) as database, database:
        database.execute("UPDATE arrays SET entries = zeroblob(48) WHERE run = 2")
    with pytest.raises(jkrig.StorageError, match="an array of run 2 fails its checksum"):
        read_study(tmp_path)


@pytest.mark.parametrize("form", ["export", "columns", "frame"])
def test_old_runs_carry_their_arrays(tmp_path, form):
    data = runs = told(tmp_path / "old")
    if form == "export":
        assert (
            main(["export", str(tmp_path / "old"), "-o", str(data := tmp_path / "runs.csv")]) == 0
        )
        assert data.read_text().startswith("a,u[0][0],u[0][1],u[0][2],u[1][0],")
    elif form == "frame":
        data = pd.DataFrame({"a": runs["a"], "u": list(runs["u"])})
    jkrig.Study(problem(None), EVENT, data=data, directory=tmp_path / "new")
    np.testing.assert_array_equal(read_study(tmp_path / "new")[1].table()["u"], runs["u"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a,u[0],u[1]\n1,2,(3)\n", r"line 2, column 'u\[1\]'"), ("a,u[1],u[2]\n1,2,3\n", r"'u\[0\]'")],
)
def test_a_bad_entry_of_an_old_array_is_named(tmp_path, text, cause):
    (path := tmp_path / "runs.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        jkrig.Study(problem(None), EVENT, data=path)


@pytest.mark.slow
def test_a_stored_study_of_format_4_goes_on_and_then_resumes_for_nothing(tmp_path):
    shutil.copy(ROOT / "tests" / "stored" / "study-4.sqlite", tmp_path / "study.sqlite")
    runs = read_study(tmp_path)[1].table()
    before = runs["u"][runs["status"] == "ok"]
    risk = jkrig.failure_probability(problem(), EVENT, directory=tmp_path)
    assert risk.success and risk.probability == pytest.approx(6.21e-3, rel=0.04)
    np.testing.assert_array_equal(risk.simulations["u"][: len(before)], before)
    state = (tmp_path / "state.npz").stat().st_mtime_ns
    again = jkrig.failure_probability(
        problem(pytest.fail), EVENT, directory=tmp_path, same_simulator=True
    )
    assert again.probability == risk.probability and again.nfev == risk.nfev
    assert (tmp_path / "state.npz").stat().st_mtime_ns == state


def test_each_match_of_a_pattern_is_an_entry():
    argv = ["printf", "step 1: {{a}}\\nstep 2: 1.5D+00\\nmass 7\\n"]
    options = {"output": "stdout.log", "patterns": {"mass": "mass (.+)"}}
    responses = jkrig.Command(argv, arrays={"u": r"step \d+: (.+)"}, **options)({"a": -2.0})
    assert responses["mass"] == 7 and responses["u"].tolist() == [-2.0, 1.5]
    with pytest.raises(ValueError, match="finds 'step', which is no number"):
        jkrig.Command(argv, arrays={"u": r"^(\w+)"}, **options)({"a": -2.0})


@pytest.mark.slow
def test_a_study_file_reads_arrays_and_reduces_them(tmp_path, capsys):
    solver = "import json; k = {{k}}; print(json.dumps(dict(u=[k - 1, k - 2, k - 6])))"
    (tmp_path / "study.toml").write_text(f"""
        simulator.command = [{json.dumps(sys.executable)}, "-S", "-c", "{solver}"]
        simulator.output = "stdout.log"
        design = {{ k = [0, 10] }}
        objective = [{{ expected = "mean(u ** 2)" }}]
        constraint = [{{ expected = "max(u)", at_most = 1.5 }}]
    """)
    assert main(["run", str(tmp_path / "study.toml"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["x"]["k"] == pytest.approx(2.5, abs=0.01)
    assert main(["report", str(tmp_path / "study.toml"), "-o", str(tmp_path / "study.html")]) == 0
    assert ">max(u)</th>" in (tmp_path / "study.html").read_text()
