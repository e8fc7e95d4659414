import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import tracked, tracking

import jkrig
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
    "declared separator": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "decomposed accents": CLEAN.replace("ö", "o\u0308").encode(),
    "padded with NULs": CLEAN.replace(",", "\0\0,").encode(),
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
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z\n', "line 2.*quotation mark left open"),
        ("a,b,c,d\n1,x,x,x\n1,2,3,4\n5,6,7,9\n", "line 2.*neither names nor a full row"),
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


BODY = "1.5,2000\n-0.25,3.125\n4,1e-3\n"


@pytest.mark.parametrize(
    "text",
    [
        '"","größe","b"\n"1",1.5,2000\n"7",-0.25,3.125\n"3",4,1e-3\n',
        '"größe" "b"\n"Fiat 128" 1.5 2000\n"Valiant" -0.25 3.125\n"3" 4 1e-3\n',
        "Unnamed: 0,größe,b\n4,1.5,2000\n9,-0.25,3.125\n11,4,1e-3\n",
    ],
    ids=["write.csv", "write.table", "pandas twice"],
)
def test_labels_of_rows_are_no_column(text, tmp_path):
    assert read(text.encode(), tmp_path) == (["größe", "b"], VALUES)


@pytest.mark.parametrize(
    "foot",
    [
        "Total,5.25,2003.126\n",
        "Mittelwert,1.75,667.709\n",
        "合計,5.25,2003.126\nСреднее,1.75,667.709\n",
        ",5.25,2003.126\n",
    ],
)
@pytest.mark.parametrize("labels", ["123", "pqr"])
def test_a_foot_of_summaries_is_left_out_with_a_note(foot, labels, tmp_path):
    rows = (f"{label},{row}" for label, row in zip(labels, BODY.splitlines(True), strict=True))
    with pytest.warns(UserWarning, match=r"line \d: left out.*(totals|means)"):
        assert read(f",a,b\n{''.join(rows)}{foot}".encode(), tmp_path)[1] == VALUES


def test_the_centre_of_a_factorial_plan_stays_data(tmp_path):
    with pytest.warns(UserWarning, match="line 6: read as data"):
        assert len(read(b"a,b\n1,1\n1,3\n3,1\n3,3\n2,2\n", tmp_path)[1]) == 5


def test_a_workbooks_numbers_are_not_parsed_and_its_empty_cells_not_visited(tmp_path):
    book = openpyxl.Workbook()
    for row in (["label", "a"], ["1,2", 1.125], ["2,5", 2.375]):
        book.active.append(row)
    book.active["Z1048576"].number_format = "0.00"
    book.save(tmp_path / "book.xlsx")
    assert read_tables([tmp_path / "book.xlsx"]).numbers(["a"]).tolist() == [[1.125], [2.375]]


def test_inputs_and_outputs_in_two_files(tmp_path):
    (x := tmp_path / "x").write_text("run,a\n1,0.5\n2,0.25\n")
    (y := tmp_path / "y").write_text("run;z\n1;7,5\n2;8\n")
    assert read_tables([x, y]).numbers(["a", "z"]).tolist() == [[0.5, 7.5], [0.25, 8]]
    for text, message in (
        ("z\n1\n2\n3\n", "2 rows.* has 3"),
        ("run,z\n2,8\n1,7\n", "'run' differs"),
    ):
        y.write_text(text)
        with pytest.raises(ValueError, match=message):
            read_tables([x, y])


def test_data_may_be_the_path_of_any_table(tmp_path):
    old = tracked().simulations
    (tmp_path / "export.csv").write_text(csv_text(old))
    for name, columns in (("x", "ab"), ("y", ["loss"])):
        frame = pd.DataFrame({n: old[n] for n in columns})
        frame.to_csv(tmp_path / name, sep=";", decimal=",", encoding="utf-16")
    for data in (str(tmp_path / "export.csv"), [tmp_path / "x", tmp_path / "y"]):
        result = jkrig.minimize(tracking(pytest.fail), "loss", data=data, budget=0)
        for name in ("a", "b", "loss"):
            assert result.simulations[name].tolist() == old[name].tolist()


def frame(labels=None):
    return pd.DataFrame(np.random.default_rng(0).random((12, 3)), labels, list("abc"))


RUNS = [f"run{i}" for i in range(12)]


@pytest.mark.parametrize(
    ("table", "rows", "note"),
    [
        (pd.concat([frame(), frame().describe()]), 12, "left out"),
        (pd.concat([frame(RUNS), frame()[:11].agg(["sum"])]), 13, "line 14: read as data.*'sum'"),
        (pd.concat([frame().agg(["mean"]), frame()]), 13, "line 2: read as data.*'mean'"),
        (frame([*RUNS[:11], "#11 again"]), 11, "line 13: left out as a comment"),
        (pd.DataFrame({"a": [1, 1, 3, 3, 2], "b": [1, 3, 1, 3, 2]}, RUNS[:5]), 5, "read as data"),
    ],
    ids=["describe", "a stale total", "a mean on top", "a label with #", "a labelled centre"],
)
def test_no_doubtful_row_passes_in_silence(table, rows, note, tmp_path):
    with pytest.warns(UserWarning, match=note):
        values = read(table.to_csv().encode(), tmp_path)[1]
    assert values == table.to_numpy()[:rows].tolist()


def test_a_formula_with_no_stored_value_is_named(tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "b"], *VALUES, ["=1+1", "=A2"]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(UserWarning, match="A5 have no stored value"):
        read_tables([tmp_path / "book.xlsx"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("separator", "width"), [(",", 3), (";", 2), (" ", 3)])
@pytest.mark.parametrize("above", ["", "# ", "Beam test\n\n", "In,In,Out\n"])
@pytest.mark.parametrize(
    "second", ["TYPE,DATA,DATA", "mm,kN/m^2,°C", "[mm],(kN),-", "mm,mm,mm\nfloat,int,int"]
)
def test_a_second_header_describes_the_first(second, above, separator, width, tmp_path):
    lines = f"{above}span,gap,sag\n{second}\n1.5,20,3\n2.5,70,1\n".splitlines()
    text = "\n".join(separator.join(line.split(",")[:width]) for line in lines)
    names, values = read(text.encode(), tmp_path)
    assert names == ["span", "gap", "sag"][:width]
    assert values == [[1.5, 20, 3][:width], [2.5, 70, 1][:width]]


def test_a_second_header_of_other_words_is_named(tmp_path):
    with pytest.warns(UserWarning, match="line 2: left out as a second header"):
        found = read(b"a,b,c\nmetres,newtons,cycles\n1,2,3\n", tmp_path)
    assert found == (["a", "b", "c"], [[1, 2, 3]])


@pytest.mark.parametrize(
    ("header", "row"),
    [("%eval_id interface", "{} NO_ID"), ("%eval_id", "{}"), ("%mcmc_id interface", "{} beam")],
)
def test_dakotas_own_columns_are_left_out(header, row, tmp_path):
    rows = (f"{row.format(i)}   {line}\n" for i, line in enumerate(BODY.splitlines(), start=1))
    text = f"{header}   größe b \n{''.join(rows).replace(',', '   ')}"
    assert read(text.encode(), tmp_path) == (["größe", "b"], VALUES)


@pytest.mark.parametrize("labels", [None, RUNS, ["mild", "alloy"] * 6, list("pqrstuvwxyzo")])
@pytest.mark.parametrize("foot", [["sum"], ["mean", "std"], ["min", "max", "mean"], ["max"]])
@pytest.mark.parametrize("digits", [2, 9])
def test_a_footer_goes_whole_however_it_is_rounded(labels, foot, digits, tmp_path):
    table = pd.concat([frame(labels), frame().agg(foot)])
    text = table.to_csv(sep=";", decimal=",", float_format=f"%.{digits}f")
    with pytest.warns(UserWarning, match="left out") as caught:
        values = read(text.encode(), tmp_path)[1]
    assert len(caught) == len(foot)
    np.testing.assert_allclose(values, frame(), atol=10.0**-digits)


@pytest.mark.filterwarnings("ignore:.*read as data")
def test_named_rows_of_coarse_numbers_are_all_data(tmp_path):
    for seed in range(200):
        values = np.random.default_rng(seed).random((12, 2)).round(1)
        table = pd.DataFrame(values, list("pqrstuvwxyzo"), list("ab"))
        assert read(table.to_csv().encode(), tmp_path)[1] == values.tolist()


def test_a_last_category_is_no_footer(tmp_path):
    (path := tmp_path / "t").write_text("k,x\na,0.25\na,0.50\na,0.75\nb,0.25\nb,0.50\nb,0.75\n")
    assert len(read_tables([path]).lines) == 6


def test_bare_totals_and_means_do_not_pass_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="line 5: read as data"):
        read(f"a,b\n{BODY}5.25,2003.126\n1.75,667.709\n".encode(), tmp_path)


def test_an_accented_label_is_one_however_it_is_stored(tmp_path):
    (path := tmp_path / "t").write_bytes("k,x\nh\u00e4rte,1\nha\u0308rte,5\n".encode())
    assert read_tables([path]).texts("k").tolist() == ["härte", "härte"]
