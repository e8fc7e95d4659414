"""Discrete variables, SciPy's families and tails, from the command line."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jkrig.cli.main import main

SOLVER = """import json, sys
grade, size = open("deck.txt", encoding="utf-8").read().split()
p = json.load(open("inputs.json"))
assert grade == p["grade"] and int(sys.argv[1]) == p["bolts"] and type(p["cracks"]) is int
usage = (p["load"] + p["cracks"]) / (p["bolts"] * {"mild": 1.0, "=härte": 1.5}[grade])
json.dump({"usage": usage}, open("responses.json", "w"))
"""
PROBLEM = f"""
[simulator]
command = ["{sys.executable}", "-S", "solver.py", "{{{{bolts:d}}}}"]
template = "deck.txt"
[design]
bolts = {{ integer = [2, 12] }}
grade = {{ choice = ["mild", "=härte"], price = [1.0, 1.2] }}
[uncertain]
load = {{ distribution = "scipy.gumbel_r", loc = 4, scale = 0.5 }}
cracks = {{ distribution = "scipy.bernoulli", p = 0.3 }}
"""
QUESTION = """
[[objective]]
formula = "bolts * price"
[[constraint]]
quantile = "usage"
level = 0.99
at_most = 1
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "solver.py").write_text(SOLVER, "utf-8")
    (tmp_path / "deck.txt").write_text("{{grade}} {{bolts}}")

    def command(*arguments, study=None):
        if study:
            (tmp_path / "study.toml").write_text(study, "utf-8")
        main([*arguments, "--json"])
        return json.loads(capsys.readouterr().out)

    return command


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_study_is_run_exported_and_fitted_with_its_labels(run):
    answer = run("run", "study.toml", "--plot", "path.png", study=PROBLEM + QUESTION)
    load = stats.gumbel_r(4, 0.5)
    assert 0.7 * load.sf(6) + 0.3 * load.sf(5) > 0.01 > 0.7 * load.sf(7.5) + 0.3 * load.sf(6.5)
    assert answer["success"] and answer["x"] == {"bolts": 5, "grade": "=härte"}
    assert run("status", "study.toml")["x"] == answer["x"]
    run("export", "study.toml", "-o", "runs.csv")
    runs = pd.read_csv("runs.csv")
    assert (
        set(runs["grade"]) == {"mild", "'=härte"}
        and runs["bolts"].dtype == runs["cracks"].dtype == int
    )
    assert run("fit", "runs.csv", "-o", "model.npz")["categories"] == {"grade": ["=härte", "mild"]}
    predicted = run("predict", "model.npz", "runs.csv")["columns"]
    np.testing.assert_allclose(predicted["usage_mean"], runs["usage"], atol=1e-3)
    again = run(
        "run", "study.toml", "--directory", "new", study='data = "runs.csv"' + PROBLEM + QUESTION
    )
    assert again["x"] == answer["x"]


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_study_file_propagates(run):
    answer = run("run", "study.toml", study=PROBLEM + '[propagate]\n[x]\nbolts = 4\ngrade = "mild"')
    assert answer["mean"]["usage"] == pytest.approx(
        (stats.gumbel_r(4, 0.5).mean() + 0.3) / 4, rel=1e-3
    )
    assert run("status", "study.toml")["mean"] == answer["mean"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bolts * price", "bolts * grade", "'grade' is a label"),
        ("[1.0, 1.2]", "[1.0]", "list of 2 numbers"),
        ("integer =", "integers =", "did you mean 'integer'"),
        ("gumbel_r", "gumble_r", "did you mean 'gumbel_r'"),
        ("level = 0.99", "", "'level' is missing"),
        ("[simulator]", 'noise = "some"\n[simulator]', "noise must be"),
    ],
)
def test_mistakes_are_named(run, old, new, message):
    assert (
        message in run("run", "study.toml", study=(PROBLEM + QUESTION).replace(old, new))["error"]
    )
