"""A study file states sums, formulas of inputs and targets as Python does."""

import json
import sys

import pytest

import jkrig
from jkrig.cli.main import main
from jkrig.cli.study_design import Designs
from jkrig.cli.study_measures import Measures

MEASURES = Measures(Designs.of({"area": [1, 5]}), ())
PROGRAM = "import json; p = json.load(open('inputs.json')); print('stress', p['load'] / p['area'])"


@pytest.mark.parametrize(
    ("table", "shown"),
    [
        ({"probability": "stress - fy", "above": 0}, "P(f(stress, fy) > 0)"),
        ({"probability": "v-out", "above": 0}, "P(v-out > 0)"),
        ({"probability": "max stress", "above": 0}, "P(max stress > 0)"),
        ({"sum": [{"formula": "area"}, {"expected": "y", "times": -2}]}, "-2 * E[y] + formula(x)"),
    ],
)
def test_a_table_is_the_measure_that_it_reads_as(table, shown):
    assert isinstance(measure := MEASURES.measure(table), jkrig.Measure) and repr(measure) == shown


def test_a_target_and_a_bad_sum():
    assert repr(MEASURES.constraints({"expected": "y", "equal_to": 3})) == "[E[y] == 3]"
    with pytest.raises(ValueError, match="times must be a number"):
        MEASURES.measure({"sum": [{"expected": "y", "times": "2"}]})
    with pytest.raises(ValueError, match="needs a measure"):
        MEASURES.measure({"sum": [{"formula": "area"}]})


@pytest.mark.slow
def test_a_cost_with_the_risk_of_a_resistance_that_the_program_never_sees(tmp_path, capsys):
    (tmp_path / "solver.py").write_text(PROGRAM)
    (path := tmp_path / "study.toml").write_text(f"""
inputs = ["area", "load"]
[simulator]
command = ['{sys.executable}', '{tmp_path / "solver.py"}']
output = "stdout.log"
patterns = {{ stress = "stress (.+)" }}
[design]
area = [1, 5]
[uncertain]
load = {{ distribution = "scipy.lognorm", s = 0.2 }}
fy = {{ distribution = "scipy.lognorm", s = 0.15 }}
[[objective]]
sum = [{{ formula = "area" }}, {{ probability = "stress-fy", above = 0, times = 1e4 }}]
""")
    assert main(["run", str(path), "--json"]) == 0
    # This is the least of area + 1e4 Φ(−4 ln area).
    assert json.loads(capsys.readouterr().out)["x"]["area"] == pytest.approx(2.827, abs=0.02)


@pytest.mark.slow
def test_a_sweep_of_a_program_ends_in_a_report(tmp_path, capsys):
    (tmp_path / "solver.py").write_text(PROGRAM)
    (study := tmp_path / "study.toml").write_text(f"""
        simulator.command = ['{sys.executable}', '{tmp_path / "solver.py"}']
        simulator.output = "stdout.log"
        simulator.patterns.stress = "stress (.+)"
        design.area = [1, 5]
        uncertain.load = {{ distribution = "normal", mean = 10, deviation = 1 }}
        sweep = {{ probability = "stress", above = 5, over = {{ area = [1.8, 2, 2.4] }} }}
    """)
    assert main(["run", str(study), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["x"] == {"area": [1.8, 2, 2.4]}
    assert printed["value"] == pytest.approx([0.8413, 0.5, 0.02275], rel=0.05)
    assert main(["report", str(study), "--output", str(page := tmp_path / "page.html")]) == 0
    assert "Lognormal fit" in page.read_text()
