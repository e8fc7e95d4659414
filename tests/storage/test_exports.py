"""Whatever jkrig writes as CSV, it reads back exactly, and no spreadsheet runs it."""

import csv
import io
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jkrig
from jkrig.cli.main import main
from jkrig.storage.directory import read_study
from jkrig.storage.export import csv_text, flattened, write_csv
from jkrig.storage.ledger import NOTES
from jkrig.storage.tables import read_tables, simulations_of

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=300)
PIECES = [*"#%!=+-@'\",;|\t\n\r .a8é€\xa0", "//", "\r\n", "e\u0301", "1,5", "1.5", "Total"]
WORDS = ["None", "True", "NA", "nan", "#N/A", "#8", "% fill", "eval_id", "10", *NOTES]
TEXTS = st.sampled_from(WORDS) | st.lists(st.sampled_from(PIECES), max_size=4).map("".join)
LABELS = TEXTS | st.sampled_from([None, True, 8, -2.5])


def arrays(elements, count, dtype):
    return st.lists(elements, min_size=count, max_size=count).map(lambda own: np.array(own, dtype))


@st.composite
def runs(draw):
    """Draw the columns of a study's variables and responses, and those of its notes."""
    count = draw(st.integers(1, 6))
    numbers = arrays(st.floats() | st.integers(0, 3), count, float)
    kinds = arrays(LABELS, count, object) | numbers | numbers.map(lambda x: np.c_[x, -x])
    table = draw(st.dictionaries(TEXTS.filter(str.strip), kinds, min_size=1, max_size=4))
    status = draw(arrays(st.sampled_from(["ok", "error", "pending"]), count, object))
    columns = np.arange(count), status, draw(arrays(TEXTS, count, object))
    return table, {n + "_" * (n in table): own for n, own in zip(NOTES, columns, strict=True)}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("exports") / "runs.csv"


def assert_same(table, columns):
    assert table.names == list(columns)
    for name, column in columns.items():
        if column.dtype == object:
            assert table.texts(name).tolist() == list(map(str, column))
        else:
            np.testing.assert_array_equal(table.numbers([name], gaps=[name])[:, 0], column)


@SEEDED
@pytest.mark.filterwarnings("error")
@given(runs())
def test_every_export_reads_back_exactly(path, parts):
    columns, notes = parts
    write_csv(columns | notes, path)
    table = read_tables([path])
    assert_same(table, flattened(columns | notes))
    assert_same(simulations_of(table, bool), flattened(columns))


@SEEDED
@given(st.dictionaries(TEXTS, arrays(TEXTS, 2, object), min_size=1, max_size=3))
def test_no_cell_is_a_formula(table):
    for row in csv.reader(io.StringIO(csv_text(table), newline="")):
        assert not any(cell.lstrip().startswith((*"=+-@",)) for cell in row)
        assert not any(cell.startswith(("\t", "\r")) for cell in row)


@pytest.mark.filterwarnings("error")
def test_designs_and_predictions_keep_their_signs(path):
    columns = {
        "% fill": np.array(["#8", "#10", "!x", "// y", None, "'=z"], object),
        "# bolts": np.array([1.5, 2.25, 7, -1, 0.125, 40]),
    }
    write_csv(columns, path)
    assert_same(read_tables([path]), columns)


@pytest.mark.filterwarnings("error")
def test_an_export_without_quotes_or_with_a_run_commented_out(path):
    path.write_text(
        "% screw,g,run,status,cause\n#8,1.5,0,ok,\n'=x,-2.0,1,ok,\n#'=x,7.0,2,ok,\n# Monday\n"
        '#10,nan,3,error,"no licence,\n# 2 in use"\n'
    )
    with pytest.warns(UserWarning, match="line 4: left out as a comment"):
        table = simulations_of(read_tables([path]), bool)
    labels = np.array(["#8", "=x", "#10"], object)
    assert_same(table, {"% screw": labels, "g": np.array([1.5, -2, np.nan])})


def test_totals_under_an_export_are_no_run(path):
    path.write_text("a,g,run,status,cause\n1,5,0,ok,\n2,7,1,ok,\n6,1,2,ok,\n9,13,,,\n")
    with pytest.warns(UserWarning, match="line 5: left out"):
        assert read_tables([path]).numbers(["g"]).ravel().tolist() == [5, 7, 1]


def test_a_long_cause_is_read(path):
    notes = dict(zip(NOTES, ([0, 1], ["error", "ok"], ["log\n" * 10**5, ""]), strict=True))
    write_csv({"a": [1.5, 2.5]} | notes, path)
    assert read_tables([path]).numbers(["a"]).ravel().tolist() == [1.5, 2.5]


def test_a_study_starts_from_the_export_of_another(tmp_path):
    labels = ["#8", "#10", None, "", " x ", "'=y", unicodedata.normalize("NFD", "é")]
    problem = jkrig.Problem(None, design={"% screw": jkrig.Choice(labels), "run": (0, 1)})
    study = jkrig.Study(problem, "loss", directory=tmp_path / "old")
    first, *others = study.ask()
    study.tell(first.id, error='no licence;\n# "2", in use')
    for trial in others:
        study.tell(trial.id, {"loss": trial.inputs["run"] ** 2})
    assert main(["export", str(tmp_path / "old"), "-o", str(tmp_path / "runs.csv")]) == 0
    jkrig.Study(problem, "loss", data=tmp_path / "runs.csv", directory=tmp_path / "new")
    old, new = (read_study(tmp_path / name)[1].table() for name in ("old", "new"))
    assert len(set(old["% screw"])) == len(labels)
    for name in ("% screw", "run", "loss"):
        np.testing.assert_array_equal(new[name], old[name])


def test_the_notes_of_old_runs_are_no_responses(tmp_path):
    problem = jkrig.Problem(None, design={"run": (0, 1)})
    notes = {"run_": [0, 1], "status": ["ok", "ok"], "cause": ["", ""], "fidelity": [0, 0]}
    data = notes | {"run": [0.2, 0.7], "loss": [1.0, 2.0], "mass": [3.0, 4.0]}
    jkrig.Study(problem, "loss", data=data, directory=tmp_path)
    assert set(read_study(tmp_path)[1].responses()) == {"loss", "mass"}
