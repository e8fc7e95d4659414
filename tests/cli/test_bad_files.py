"""Whatever a file holds, reading it gives a result or one clear line."""

import io
import json
import re
import warnings
import zipfile
from contextlib import contextmanager
from functools import cache

import numpy as np
import openpyxl
import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

import jkrig
from jkrig.cli.expressions import formula
from jkrig.cli.main import main
from jkrig.cli.study_file import read_study_file
from jkrig.common import limits
from jkrig.storage.tables import read_tables

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=300)
MODELS = [path.read_bytes() for path in sorted(ROOT.glob("tests/stored/model-*.npz"))]
STUDY = {
    "budget": 5,
    "inputs": ["a", "b", "c", "d", "n", "r"],
    "simulator": {"command": ["echo"], "patterns": {"g": "(.+)"}, "timeout": 5, "output": "o"},
    "cheaper": [{"command": ["echo", "1"], "cost": 0.1}],
    "noise": "random",
    "design": {
        "a": [0, 3],
        "n": {"integer": [1, 4]},
        "r": {"log": [0.1, 10]},
        "k": {"choice": ["x", "y"], "price": [1, 2]},
    },
    "uncertain": {
        "b": {"distribution": "normal", "mean": "a", "deviation": 0.2},
        "c": {"distribution": "uniform", "low": 0, "high": 1},
        "d": {"distribution": "scipy.genextreme", "c": 0.1, "loc": "price", "scale": 2},
    },
    "correlation": [{"between": ["b", "c"], "value": 0.3}],
    "objective": [{"formula": "2 * a"}, {"expected": "g", "deviations": 1}],
    "constraint": [
        {"any": [{"probability": "g", "below": 0}], "at_most": 0.01},
        {"fragility": {"g": 2}, "dispersion": 0.1, "at_most": 0.5},
        {"quantile": "g", "level": 0.9, "at_most": 3},
    ],
    "start": {"a": 1},
    "strategy": {"name": "modu_aim", "batch": 4},
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "file"


@contextmanager
def read_or_refused():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (ValueError, jkrig.StorageError) as error:
            assert 10 < len(str(error)) < 1000 and "\n" not in str(error), error


def zipped(parts):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def unzipped(raw):
    archive = zipfile.ZipFile(io.BytesIO(raw))
    return {name: archive.read(name) for name in archive.namelist()}


@cache
def workbook():
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1.5, 2], [3, 4.5]):
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@st.composite
def spliced(draw, raw):
    start = draw(st.integers(0, min(len(raw), draw(st.sampled_from([130, 10**9])))))
    end = start + draw(st.sampled_from([0, 1, 2, 9, 10**9]))
    filler = st.binary(max_size=3) | st.text("0123456789-(,<\"'", max_size=9).map(str.encode)
    return raw[:start] + draw(filler) + raw[end:]


@st.composite
def damaged(draw, raw):
    """The archive's own bytes, or one part's under a sound checksum."""
    parts = unzipped(raw)
    if (name := draw(st.sampled_from([None, *sorted(parts)]))) is None:
        return draw(spliced(raw))
    return zipped(parts | {name: draw(spliced(parts[name]))})


CELLS = st.sampled_from(
    [*'12a #"', "", "1.5", "1,5", "1.234", "1e999", "nan", "NA", "Total", "²", "1D3", "−1", "٣"]
) | st.text(max_size=4)
TABLES = st.builds(
    lambda rows, separator, encoding: "\n".join(map(separator.join, rows)).encode(
        encoding, "replace"
    ),
    st.integers(1, 4).flatmap(
        lambda n: st.lists(st.lists(CELLS, min_size=n, max_size=n) | st.lists(CELLS), max_size=7)
    ),
    st.sampled_from(",;\t| "),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)


@SEEDED
@given(TABLES | st.binary() | st.deferred(lambda: damaged(workbook())))
def test_any_table(path, raw):
    path.write_bytes(raw)
    with read_or_refused():
        table = read_tables([path])
        values = table.numbers(table.names)
        assert values.shape == (len(table.lines), len(table.names)) and np.isfinite(values).all()


ATOMS = st.sampled_from(["a", "lambda", "µ", "0", "9", "-1", ".5", "1e308", "pi", "1j", "9" * 400])
FORMULAS = st.recursive(
    ATOMS,
    lambda part: (
        st.builds("({}{}{})".format, part, st.sampled_from([*"+-*/^%<,.", "**", " if "]), part)
        | st.builds("{}({})".format, st.sampled_from(["sqrt", "log", "exp", "min", "eval"]), part)
    ),
)


@SEEDED
@given(FORMULAS | st.text(max_size=12))
def test_any_formula(text):
    with read_or_refused():
        value = formula(text, ["a", "lambda", "µ"])(dict.fromkeys(["a", "lambda", "µ"], np.ones(2)))
        assert np.shape(value) in ((), (2,)) and np.isrealobj(value)


def test_names_that_python_would_refuse_or_change():
    values = {"lambda": 2.0, "µ": 3.0, "max stress": 5.0}
    assert formula("lambda ^ µ + `max stress`", list(values))(values) == 13
    assert formula("\u03bc", list(values))(values) == 3


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


VALUES = st.recursive(
    st.sampled_from([0, -1, 2.5, 10**30, np.inf, np.nan, True, "", "a", "g", "1/0", "\0", "echo"]),
    lambda part: st.lists(part, max_size=3) | st.dictionaries(st.sampled_from("abg"), part),
    max_leaves=4,
)


@st.composite
def changed(draw, node):
    """With one value somewhere inside replaced, or one key gone."""
    if not isinstance(node, dict | list) or not node or draw(st.integers(0, 5)) == 5:
        return draw(VALUES)
    key = draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
    node = node.copy()
    node[key] = draw(changed(node[key]))
    if draw(st.integers(0, 9)) == 9:
        del node[key]
    return node


def as_file(study):
    return "\n".join(f"{key} = {toml(value)}" for key, value in study.items()).encode()


def test_the_study_that_is_damaged_below_is_sound(path):
    path.write_bytes(as_file(STUDY))
    assert callable(read_study_file(path))


@pytest.mark.slow
@SEEDED
@given(changed(STUDY).filter(lambda s: isinstance(s, dict)).map(as_file) | spliced(as_file(STUDY)))
def test_any_study_file(path, raw):
    path.write_bytes(raw)
    with read_or_refused():
        assert callable(read_study_file(path))


@SEEDED
@given(st.sampled_from(MODELS).flatmap(damaged))
def test_any_model_file(path, raw):
    path.write_bytes(raw)
    with read_or_refused():
        assert jkrig.load(path).X.ndim == 2


def lying_model():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return zipped(unzipped(MODELS[0]) | {"data.X.npy": buffer.getvalue()})


def costing(text):
    return lambda: as_file(STUDY | {"objective": {"formula": text}})


@pytest.mark.parametrize(
    ("command", "content", "message"),
    [
        ("fit {}", lambda: workbook()[:2000], "not a readable .xlsx"),
        ("fit {}", lambda: b"1," * (limits.TABLE_COLUMNS + 1), "over 20,000 columns"),
        ("run {}", lambda: b"a = " + b"[" * 9999 + b"]" * 9999, "levels of nesting"),
        ("run {}", lambda: b"a." * 99999 + b"a = 1", "levels of nesting"),
        ("run {}", lambda: b"#" * (limits.STUDY_BYTES + 1), "over 1,000,000 bytes"),
        ("run {}", costing("1/0"), "no finite, real number"),
        ("run {}", costing("9**9**9**9"), "no finite, real number"),
        ("run {}", costing("-" * 9999 + "a"), "levels of operations"),
        ("design 100000 3", bytes, "over 30,000"),
        (
            "predict {} x.csv",
            lambda: zipped(unzipped(MODELS[0]) | {"a": bytes(10**7)}),
            "unpack to",
        ),
        ("predict {} x.csv", lying_model, "shape .1000000, 1000000."),
    ],
)
def test_past_a_limit_comes_one_line(command, content, message, path, capsys):
    path.write_bytes(content())
    assert main([word.format(path) for word in command.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line) and len(line) < 400


def test_the_study_that_is_changed_above_is_sound(path):
    path.write_bytes(as_file(STUDY))
    assert read_study_file(path).func is jkrig.pareto
