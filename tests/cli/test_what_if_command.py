"""`jkrig what-if` changes a study file's values, and is compared with closed forms."""

import json
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from jkrig.cli.main import main
from jkrig.cli.what_if import _apply

PROGRAM = "import json; p = json.load(open('inputs.json')); print('stress', p['load'] / p['area'])"
STUDY = """
[simulator]
command = ['{python}', '{solver}']
output = "stdout.log"
patterns = {{ stress = "stress (.+)" }}
[design]
area = [1, 5]
[uncertain]
load = {{ distribution = "normal", mean = 10, deviation = 1 }}
[[objective]]
formula = "area"
[[constraint]]
probability = "stress"
above = 5
beta = 3
[[constraint]]
expected = "stress"
at_most = 9
"""


def changed(change):
    study = tomllib.loads(STUDY.format(python="", solver=""))
    _apply(change, study, Path("study.toml"))
    return study


def test_a_change_is_a_dotted_key_with_a_value():
    assert changed("uncertain.load.distribution=gumbel")["uncertain"]["load"]["mean"] == 10
    assert changed('uncertain."load"={cov=0.1}')["uncertain"] == {"load": {"cov": 0.1}}
    assert changed("constraint.2.at_most = 8")["constraint"][1]["at_most"] == 8
    assert changed("objective.formula=2 * area")["objective"] == [{"formula": "2 * area"}]


def test_a_key_replaces_another_way_to_say_the_same():
    assert changed("uncertain.load.cov=0.2")["uncertain"]["load"].keys() == {
        "distribution",
        "mean",
        "cov",
    }
    assert "beta" not in changed("constraint.1.at_most=1e-3")["constraint"][0]
    assert "above" not in changed("constraint.1.below=1")["constraint"][0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("uncertain.lode.mean=3", "did you mean 'load'"),
        ("uncertain.wind=3", "unknown key 'wind'"),
        ("constraint.0.above=3", "a number from 1 to 2"),
        ("simulator.command=[]", "can change only"),
        ("uncertain.load.mean.x=3", "unknown key 'x'"),
        ("area", "KEY=VALUE"),
    ],
)
def test_a_slip_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        changed(change)


@pytest.mark.slow
def test_a_design_is_held_or_sought_again(tmp_path, capsys):
    def answers(*changes):
        assert main(["what-if", str(path), *changes, "--json"]) == 0
        return json.loads(capsys.readouterr().out)["answers"]

    (solver := tmp_path / "solver.py").write_text(PROGRAM)
    (path := tmp_path / "study.toml").write_text(STUDY.format(python=sys.executable, solver=solver))
    assert main(["what-if", str(path), "--hold"]) == 2 and "no study" in capsys.readouterr().err
    assert main(["run", str(path), "--json"]) == 0
    area = json.loads(capsys.readouterr().out)["x"]["area"]
    risk, mean = answers("uncertain.load.mean=10.5", "--hold")
    assert risk["probability"] == pytest.approx(stats.norm.sf(5 * area - 10.5), rel=0.05)
    assert np.ravel(mean["value"]) == pytest.approx([10.5 / area], rel=0.005)
    (again,) = answers("constraint.1.above=4")
    assert again["x"]["area"] == pytest.approx(13 / 4, rel=0.005)
    assert main(["report", again["directory"], "-o", str(page := tmp_path / "page.html")]) == 0
    assert "of which this is a what-if" in page.read_text()
