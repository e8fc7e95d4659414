import numpy as np
import openpyxl
import pytest

from jkrig.storage.export import csv_text
from jkrig.storage.tables import read_tables

CLEAN = "größe,b\n1.5,2000\n-0.25,3.125\n4,1e-3\n"
VALUES = [[1.5, 2000], [-0.25, 3.125], [4, 1e-3]]
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("2000", "2.000,0").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "aligned": (
        "Results of a test\n" + CLEAN.replace(",", "    ").replace("\n4", "\n   4")
    ).encode(),
    "title and comments": (
        "Run 7\n\n# by rig, 2\n" + CLEAN.replace("\n4", "\n# note\n,\n\n4")
    ).encode(),
    "trailing separators": CLEAN.replace("\n", ",,\n").encode(),
    "fortran": CLEAN.replace("2000", "2.0D+03").encode(),
    "commented header": ("# " + CLEAN.replace(",", " ")).encode(),
    "data frame index": ",größe,b\n0,1.5,2000\n1,-0.25,3.125\n2,4,1e-3\n".encode(),
}


def read(content, tmp_path, **options):
    (tmp_path / "table").write_bytes(content)
    table = read_tables([tmp_path / "table"], **options)
    return table.names, table.numbers(table.names).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(form, tmp_path):
    assert read(FORMS[form], tmp_path) == (["größe", "b"], VALUES)


def test_no_header_and_workbooks(tmp_path):
    assert read(CLEAN.split("\n", 1)[1].encode(), tmp_path) == (["column1", "column2"], VALUES)
    book = openpyxl.Workbook()
    for row in (["Title"], [], ["größe", "b"], *VALUES):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert read((tmp_path / "book.xlsx").read_bytes(), tmp_path) == (["größe", "b"], VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,\n3,4\n5,6\n", "line 2, column 'b': the cell is empty"),
        ("a,b\n1,2\n#N/A,4\n5,6\n", "line 3, column 'a'"),
        ("id,a,b\nx,1,2\ny,3,4\n", "column 'id'.*text"),
        ("a;b\n1,234;2\n5,678;4\n", "--decimal"),
        ("a;b\n1,5;2.5\n2,5;4\n", "mixes decimal"),
        ("a,b\n1,5,2,5\n2,5,4,0\n", "decimal commas"),
        ("a,a\n1,2\n", "more than once"),
        ("a,b\n", "no rows of numbers"),
    ],
)
def test_what_is_ambiguous_is_named(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(text.encode(), tmp_path)


def test_random_tables_survive_a_round_trip_and_text_is_no_formula(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(30):
        shape = rng.integers(1, 6, 2)
        values = rng.standard_normal(shape) * 10.0 ** rng.integers(-30, 30, shape)
        names = ["=cmd", "b;c", "d e", "-f", "g,h"][: shape[1]]
        assert read(csv_text(dict(zip(names, values.T, strict=True))).encode(), tmp_path) == (
            names,
            values.tolist(),
        )
    assert csv_text({"@a": ["=1+1"], "b": [-1.5]}) == "'@a,b\n'=1+1,-1.5\n"
