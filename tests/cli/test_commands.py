import io
import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, sample, wave
from scipy.stats import norm

from jkrig.cli.main import main
from jkrig.cli.study_file import read_study_file

SOLVER = """import json
p = json.load(open("inputs.json"))
json.dump({"g": p["a"] - p["b"], "far": (p["a"] - 1 - p["b"]) ** 2}, open("responses.json", "w"))
"""
STUDY = f"""version = 1
[simulator]
command = [{json.dumps(sys.executable)}, "-S", "solver.py"]
[design]
a = [0, 3]
[uncertain]
b = {{ distribution = "normal", mean = 1, deviation = 0.2 }}
"""
RBDO = f"""{STUDY}[[objective]]
formula = "2 * a"
[[constraint]]
probability = "g"
below = 0
at_most = 0.00135
"""


@pytest.fixture
def jkrig(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "solver.py").write_text(SOLVER)

    def run(*arguments, code=0, study=None):
        if study:
            (tmp_path / "study.toml").write_text(study)
        assert main([str(argument) for argument in arguments]) == code
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in arguments else err if code else out

    return run


def test_fit_then_predict_by_name(jkrig):
    X, y = sample()
    queries = sample(5, seed=1)[0]
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "z": y}).to_csv("data.csv", index=False)
    report = jkrig("fit", "data.csv", "-o", "model.npz", "--json")
    assert report["outputs"]["z"]["loo_rmse"] < 0.02
    assert report["outputs"]["z"]["coverage_95"] >= 0.9
    pd.DataFrame({"note": "x", "b": queries[:, 1], "a": queries[:, 0]}).to_csv(
        "points.csv", index=False
    )
    table = pd.read_csv(io.StringIO(jkrig("predict", "model.npz", "points.csv")))
    assert list(table) == ["a", "b", "z_mean", "z_std"]
    np.testing.assert_allclose(table["z_mean"], wave(queries), atol=0.02)
    assert "unknown column 'q'" in jkrig("fit", "data.csv", "--outputs", "q", code=2)
    assert "is an input" in jkrig("fit", "data.csv", "-o", "data.csv", code=2)
    assert "not a jkrig model" in jkrig("predict", "data.csv", "points.csv", code=2)
    assert "No such file" in jkrig("fit", "absent.csv", "--json", code=2)["error"]


@pytest.mark.parametrize(
    ("header", "row"), [("%eval_id interface", "{} NO_ID"), ("run", "{}"), ("Case_No.", "1{}")]
)
def test_the_number_of_a_run_is_no_input(header, row, jkrig, tmp_path):
    rows = (f"{row.format(i)} {a} {b} {z}" for i, (a, b, z) in enumerate(np.c_[sample()], start=1))
    (tmp_path / "runs.dat").write_text("\n".join([f"{header} span gap sag", *rows]))
    assert jkrig("fit", "runs.dat", "--json")["inputs"] == ["span", "gap"]


def test_truth_values_in_a_table_are_labels(jkrig):
    X, y = sample()
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "on": y > np.median(y), "z": y}).to_csv("data.csv")
    assert jkrig("fit", "data.csv", "--json")["categories"] == {"on": ["False", "True"]}


def test_points_in_other_units_get_a_warning(jkrig, capsys):
    X, y = sample()
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "z": y}).to_csv("data.csv", index=False)
    pd.DataFrame({"a": [0.5], "b": [500.0]}).to_csv("points.csv", index=False)
    jkrig("fit", "data.csv", "-o", "model.npz")
    assert main(["predict", "model.npz", "points.csv"]) == 0
    assert capsys.readouterr().err.startswith("jkrig: warning: column 'b' goes far beyond")


def test_design_writes_a_hypercube(jkrig):
    table = pd.read_csv(io.StringIO(jkrig("design", 4, "a=0:8", "b=-1:1", "--centred")))
    assert sorted(table["a"]) == [1, 3, 5, 7]
    assert "NAME=LOW:HIGH" in jkrig("design", 4, "a=8:0", code=2)


@pytest.mark.slow
def test_run_extend_status_and_export(jkrig):
    assert (
        "budget"
        in jkrig("run", "study.toml", "--budget", 6, "--json", study=RBDO, code=1)["message"]
    )
    result = jkrig("run", "study.toml", "--json")
    assert result["x"]["a"] == pytest.approx(1.6, abs=0.01)
    status = jkrig("status", "study.toml", "--json")
    assert (status["calls"], status["x"]) == (result["nfev"], result["x"])
    jkrig("export", "study.jkrig", "-o", "runs.csv")
    table = pd.read_csv("runs.csv")
    assert len(table) == result["nfev"] and np.allclose(table["g"], table["a"] - table["b"])
    assert status["constraints"] == result["constraints"]
    assert jkrig("fit", "runs.csv", "--outputs", "g", "--inputs", "a,b", "--json")["points"] == len(
        table
    )
    assert jkrig("fit", "runs.csv", "--json")["inputs"] == ["a", "b", "g"]
    seeded = (
        'data = "runs.csv"\ndirectory = "risk"\n'
        + STUDY
        + '[x]\na = 1.5\n[failure]\nprobability = "g"\nbelow = 0\n'
    )
    assert jkrig("run", "study.toml", "--json", study=seeded)["probability"] == pytest.approx(
        norm.sf(2.5), rel=0.05
    )


@pytest.mark.slow
def test_a_front_from_a_study_file(jkrig):
    study = STUDY + '[[objective]]\nexpected = "g^2"\n[[objective]]\nexpected = "far"\n'
    study += '[strategy]\nname = "modu_aim"\npopulation = 40\ngenerations = 15\n'
    designs = jkrig("run", "study.toml", "--json", study=study)["x"]["a"]
    assert (min(designs), max(designs)) == pytest.approx((1, 2), abs=0.03)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version", "budgte", "did you mean 'budget'"),
        ("deviation", "deviaton", "did you mean 'deviation'"),
        ('"normal"', '"nromal"', "did you mean 'normal'"),
        ("at_most", "at_mots", "did you mean 'at_most'"),
        ("2 * a", "__import__('os').getcwd()", "not allowed"),
        ("2 * a", "2 * aa", "did you mean 'a'"),
        ("version = 1", "version = 2", "version 2"),
        ("[design]", "[design", "line 4"),
    ],
)
def test_mistakes_in_a_study_file(old, new, message, jkrig):
    assert message in jkrig("run", "study.toml", study=RBDO.replace(old, new), code=2)


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")
@pytest.mark.slow
def test_the_calculix_study_meets_beam_theory(jkrig, tmp_path):
    shutil.copytree(
        ROOT / "studies" / "cantilever", tmp_path / "beam", ignore=shutil.ignore_patterns("*.jkrig")
    )
    solver = read_study_file(tmp_path / "beam" / "study.toml").args[0].simulator
    deflection = solver({"width": 40, "depth": 80, "load": 5000, "modulus": 2e5})["deflection"]
    assert deflection == pytest.approx(4 * 5000 * 1000**3 / (2e5 * 40 * 80**3), rel=0.02)
    result = jkrig("run", "beam/study.toml", "--json", "--workers", 1)
    # Beam theory makes the deflection lognormal, so the least area has a closed form.
    load, modulus = np.log1p(0.2**2), np.log1p(0.05**2)
    ratio = 5000 / 2.1e5 * np.exp((modulus - load) / 2 + norm.isf(1e-3) * np.sqrt(load + modulus))
    depth = (4e9 * ratio / (5 * 3**-1)) ** 0.25
    assert result["success"] and result["fun"] == pytest.approx(depth**2 / 3, rel=0.02)
