"""A report is handed to others, and a study's directory often is."""

from pathlib import Path

import pytest
from helpers import parabola, tracking

import jkrig
from jkrig.cli.main import main
from jkrig.common.facade import inner
from jkrig.running.disclosure import disclosed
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


def test_a_command_shows_only_the_arguments_that_cannot_be_secrets(tmp_path):
    for name in ("deck.inp", "mesh.msh"):
        (tmp_path / name).write_text("{{a}}")
    given = "-i deck {{a:.3f}} --size={{a}} mesh.msh --fast -pSESAME --user ada --pin=123 k{{a}}"
    command = jkrig.Command(["/bin/echo", *given.split()], template="deck.inp", base=tmp_path)
    assert disclosed(inner(command))["command"] == (
        "echo -i deck {{a:.3f}} --size={{a}} mesh.msh --fast <argument> --user <argument> "
        "--pin=<argument> <argument>"
    )


def test_a_template_is_shown_only_on_request_and_as_text_without_its_secrets(tmp_path):
    lines = [
        "*KEYWORD </pre><script>{{a}} µ",
        "LICENSE_KEY = SESAME",
        "db_password : 'open SESAME'",
        "include /home/SESAME/mesh",
        "login SESAME2",
    ]
    (tmp_path / "deck").write_text("\n".join(lines), encoding="utf-8")
    (tmp_path / "mesh").write_text("node\n" * 5000 + "size {{a}}\n")
    command = jkrig.Command(["echo", "SESAME2"], template=["deck", "mesh"], base=tmp_path)
    problem = jkrig.Problem(command, design={"a": (0, 1)})
    jkrig.Study(problem, "f", directory=(study := tmp_path / "study")).ask()
    assert main(["report", str(study), "-o", str(path := tmp_path / "page.html")]) == 0
    assert "KEYWORD" not in path.read_text(encoding="utf-8")
    assert main(["report", str(study), "-o", str(path), "--templates"]) == 0
    page = path.read_text(encoding="utf-8")
    assert "*KEYWORD &lt;/pre&gt;&lt;script&gt;{{a}} µ" in page and "include ~/mesh" in page
    assert "5001: size {{a}}" in page and "node\n" not in page
    assert "SESAME" not in page and b"SESAME" not in (study / "study.sqlite").read_bytes()


def test_the_value_of_a_short_option_is_hidden():
    assert without_arguments("wrong: SESAME", ["-pSESAME"]) == "wrong: <argument>"
