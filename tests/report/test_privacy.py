"""A report is handed to others, and a study's directory often is."""

from pathlib import Path

import pytest
from helpers import parabola, tracking

import jkrig
from jkrig.cli.main import main
from jkrig.storage.privacy import redacted, without_arguments


def reports(result, directory):
    result.report(directory / "a.html")
    assert main(["report", str(directory), "-o", str(directory / "b.html")]) == 0
    return [(directory / name).read_text() for name in ("a.html", "b.html")]


def test_a_commands_arguments_stay_out_of_the_database_and_the_report(tmp_path):
    (script := tmp_path / "solver.sh").write_text(
        'case $1 in 0.[0-2]*) echo "refused $2, or ${2#*=}" >&2; exit 3;; esac; echo $1'
    )
    argv = ["sh", script, "{{a}}", "--key=SESAME"]
    command = jkrig.Command(argv, output="stdout.log", patterns={"f": "(.+)"})
    problem = jkrig.Problem(command, design={"a": (0, 1)})
    result = jkrig.minimize(problem, "f", budget=10, directory=(study := tmp_path / "study"))
    assert b"SESAME" not in (study / "study.sqlite").read_bytes()
    for page in reports(result, study):
        assert "refused" in page and "SESAME" not in page


@pytest.mark.parametrize("home", [str(Path.home()), "/home/ada", r"C:\Users\ada"])
@pytest.mark.slow_after(1)
def test_a_home_folder_stays_out_of_the_report(home, tmp_path):
    def simulator(p):
        if p["a"] > 2.4:
            raise OSError(f"no mesh in {home}/meshes with token=SESAME")
        return parabola(p)

    result = jkrig.minimize(tracking(simulator), "loss", budget=14, directory=tmp_path)
    assert any(home in cause for cause in result.simulations["cause"])
    for page in reports(result, tmp_path):
        assert "no mesh in ~/meshes" in page and "SESAME" not in page


@pytest.mark.parametrize(
    "text",
    [
        "Authorization: Bearer SESAME",
        "{'api_key': 'SESAME'}",
        "https://ada:SESAME@licences/seats",
        "cannot open /nfs/home/SESAME/mesh",
        "cannot open /gpfs/users/SESAME/mesh",
    ],
)
def test_secrets_and_homes_are_hidden_in_their_usual_forms(text):
    assert "SESAME" not in (hidden := redacted(text)) and hidden[:7] == text[:7]


def test_the_value_of_a_short_option_is_hidden():
    assert without_arguments("wrong: SESAME", ["-pSESAME"]) == "wrong: <argument>"
