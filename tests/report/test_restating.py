"""A reader who has only the report can state the problem again."""

import html
import json
import os
import re
import shutil

import numpy as np
import pytest
from helpers import ROOT

import jkrig
from jkrig.cli.main import main
from jkrig.cli.study_file import read_study_file
from jkrig.storage.directory import read_study

DENSITY, KERNEL = 7.85, jkrig.kernels.Gaussian(20.0)


@pytest.fixture
def ccx(tmp_path, monkeypatch):
    """No simulation runs, so any program of this name will do."""
    (tmp_path / "ccx").symlink_to(shutil.which("true"))
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")


def page_of(directory):
    assert (
        main(["report", str(directory), "-o", str(path := directory / "page.html"), "--templates"])
        == 0
    )
    return path.read_text(encoding="utf-8")


def begun(path):
    """Give the report on a study file's first step, and the definition that the study stores."""
    call = read_study_file(path)
    options = {name: own for name, own in call.keywords.items() if name != "workers"}
    jkrig.Study(*call.args, **options).ask()
    return page_of(options["directory"]), read_study(options["directory"])[0]


def rows_of(page):
    rows = re.findall(r"<tr>(.*?)</tr>", page, re.DOTALL)
    cells = (re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row, re.DOTALL) for row in rows)
    return [list(map(html.unescape, own)) for own in cells]


def restate(page, folder):
    """Write a study file and its template from the page alone."""
    rows, template = rows_of(page), re.search(r"The template (\S+) has", page)[1]
    (folder / template).write_text(
        html.unescape(re.search(r"(?s)<pre>\n(.*?)</pre>", page)[1]) + "\n"
    )
    said = dict(row for row in rows if len(row) == 2)
    lines = [
        f"budget = {said['Budget']}",
        f"seed = {said['Seed']}",
        f"retries = {said['Retries']}",
        f"strategy = '{said['Strategy'].partition('(')[0].lower()}'",
        f"simulator.command = {json.dumps(said['Command'].split())}",
        f"simulator.template = '{template}'",
        f"simulator.output = '{said['Output']}'",
        f"simulator.timeout = {said['Time limit'].removesuffix(' s')}",
        "units.{} = '{}'".format(*said["Units"].split(" in ")),
    ]
    for head in (own for own in said if own.endswith(" is the last match of")):
        lines.append(f"simulator.patterns.{head.split()[0]} = '{said[head]}'")
    for name, role, text, unit in (row for row in rows if row[1:2] in (["design"], ["uncertain"])):
        law = re.sub(r"(\w+)\((.*?)\):.*", r"{ distribution = '\1', \2 }", text)
        lines += [f"{role}.{name} = {law}", f"units.{name} = '{unit}'"]
    lines += ["[[objective]]", f"formula = '{said['Minimise']}'"]
    for text in (row[1] for row in rows if row[0] == "Subject to"):
        what, limit = text.partition(", which is")[0].split(": at most ")
        event = re.fullmatch(r"the probability that (\w+) is (\w+) (\S+)", what)
        measure = event.expand(r"probability = '\1'\n\2 = \3") if event else f"formula = '{what}'"
        lines += ["[[constraint]]", measure, f"at_most = {limit}"]
    (folder / "study.toml").write_text("\n".join(lines))
    return folder / "study.toml"


def test_the_bundled_cantilever_can_be_stated_again_from_its_report(tmp_path, ccx):
    shutil.copytree(ROOT / "studies" / "cantilever", first := tmp_path / "first")
    page, definition = begun(first / "study.toml")
    (second := tmp_path / "second").mkdir()
    again, restated = begun(restate(page, second))
    assert restated == definition
    assert (second / "cantilever.inp").read_text() == (first / "cantilever.inp").read_text()
    assert ["Subject to", "depth / width: at most 3"] in rows_of(page)
    assert [row for row in rows_of(again) if row[0] != "Date"] == [
        row for row in rows_of(page) if row[0] != "Date"
    ]


def test_a_choices_columns_and_a_lower_limit_are_stated(tmp_path):
    (tmp_path / "study.toml").write_text("""
        simulator.command = ["true"]
        design = { grade = { choice = ["mild", "alloy"], price = [1.0, 1.7] }, t = [1, 9] }
        objective = [{ formula = "t * price" }]
        constraint = [{ expected = "y", at_most = 1 }, { formula = "t + 1", at_least = 3 }]
    """)
    rows = rows_of(begun(tmp_path / "study.toml")[0])
    assert ["Where", "price: mild = 1, alloy = 1.7"] in rows
    assert ["Subject to", "t + 1: at least 3"] in rows


def test_constants_options_and_all_stated_digits_are_shown(tmp_path):
    length, word = 1234.5678, "SESAME"
    law = jkrig.distribution("normal", mean=lambda x: length * x["a"], deviation=0.1234567)
    soil = jkrig.Field(jkrig.distribution("normal", mean=1, cov=0.1), np.arange(10), KERNEL)
    problem = jkrig.Problem(
        None, design={"a": (1, 2.0000005)}, uncertain={"b": law, "soil": soil}, error_codes=[-99]
    )
    options = {"start": {"a": 1.5}, "retries": 3, "directory": tmp_path}
    limit = jkrig.Expected("y") <= 1
    jkrig.Study(
        problem, lambda x: DENSITY * x["a"] + len(word), constraints=[limit], **options
    ).ask()
    rows = rows_of(page := page_of(tmp_path))
    for row in (
        ["Where", "DENSITY = 7.85"],
        ["Where", "length = 1234.5678"],
        ["Start", "a = 1.5"],
        ["Error codes", "-99"],
        ["Points of soil", str(list(range(10)))],
        ["Retries", "3"],
        ["a", "design", "[1, 2.0000005]"],
    ):
        assert row in rows
    assert "deviation=0.1234567" in page and word not in page


def test_an_arrays_limits_and_a_reliability_index_are_stated(tmp_path):
    problem = jkrig.Problem(
        lambda p: {"u": p["b"] * np.arange(6) / p["a"]},
        design={"a": (1, 2)},
        uncertain={"b": jkrig.distribution("normal", mean=0, deviation=1)},
    )
    limit = jkrig.Probability("u", above=[12.5] * 5 + [np.inf]).beta >= 3.8
    jkrig.minimize(problem, lambda x: x["a"], constraints=[limit], budget=12, directory=tmp_path)
    page = page_of(tmp_path)
    assert ["Where", "the limits of u = [12.5, 12.5, 12.5, 12.5, 12.5, inf]"] in rows_of(page)
    assert "a reliability index of at least 3.8<" in page
