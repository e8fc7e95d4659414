"""Cheaper simulators, from the command line."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

from jkrig.cli.main import main

SOLVER = """import json, math, sys
p = json.load(open("inputs.json"))
f = math.sin(9 * p["a"]) + p["a"]
json.dump({"f": f if sys.argv[1] == "fine" else 2 * f - 5 * p["a"]}, open("responses.json", "w"))
"""
STUDY = f"""
[simulator]
command = ["{sys.executable}", "-S", "solver.py", "fine"]
template = "solver.py"
[[cheaper]]
command = ["{sys.executable}", "-S", "solver.py", "coarse"]
cost = 0.05
[design]
a = [0.2, 1]
[[objective]]
expected = "f"
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "solver.py").write_text(SOLVER)

    def command(*arguments, study=STUDY):
        (tmp_path / "study.toml").write_text(study)
        main([*arguments, "--json"])
        return json.loads(capsys.readouterr().out)

    return command


def error_of(run, model):
    a = np.linspace(0.2, 1, 33)
    pd.DataFrame({"a": a}).to_csv("points.csv", index=False)
    return np.abs(
        run("predict", model, "points.csv")["columns"]["f_mean"] - np.sin(9 * a) - a
    ).max()


@pytest.mark.slow
def test_a_study_is_run_exported_and_fitted_with_its_levels(run):
    answer = run("run", "study.toml", "--plot", "path.png")
    assert answer["success"] and answer["x"]["a"] == pytest.approx(0.5112, abs=2e-3)
    assert run("status", "study.toml")["cost"] == answer["cost"] < answer["nfev"]
    run("export", "study.toml", "-o", "runs.csv")
    runs = pd.read_csv("runs.csv")
    fine = np.sin(9 * runs["a"]) + runs["a"]
    np.testing.assert_allclose(
        runs["f"], np.where(runs["fidelity"], 2 * fine - 5 * runs["a"], fine)
    )
    run("fit", "runs.csv", "-o", "model.npz")
    assert error_of(run, "model.npz") < 0.02
    changed = run("run", "study.toml", study=STUDY.replace('"coarse"', '"coarser"'))
    assert "a cheaper level's command" in changed["error"]


@pytest.mark.slow
def test_tables_of_two_fidelities_are_fitted_together(run):
    for name, a in {"fine": np.linspace(0.2, 1, 5), "coarse": np.linspace(0.2, 1, 15)}.items():
        f = np.sin(9 * a) + a if name == "fine" else 2 * np.sin(9 * a) + 2 * a + 1
        pd.DataFrame({"a": a, "f": f}).to_csv(f"{name}.csv", index=False)
    run("fit", "fine.csv", "--cheaper", "coarse.csv", "-o", "model.npz")
    assert error_of(run, "model.npz") < 0.01


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cost = 0.05", "", "'cost' is missing"),
        ("cost = 0.05", "cost = 20", "above 0 and below 1"),
        ("cost = 0.05", "costs = 0.05", "did you mean 'cost'"),
        ("[design]", '[strategy]\nname = "sequential"\n[design]', "`cheaper` simulators"),
    ],
)
def test_mistakes_are_named(run, old, new, message):
    assert message in run("run", "study.toml", study=STUDY.replace(old, new))["error"]
