import pkgutil
import re

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient

import jkrig

PAGES = [
    path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python\n" in path.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
@pytest.mark.slow
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order; the results that they claim are `assert`s in them."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, str(page), "exec"), {"__name__": "page"})


def test_the_code_that_the_methods_name_exists():
    tables = re.findall(
        r"\| Code \|\n(.*?)\n\n", (ROOT / "docs" / "methods.md").read_text(), re.DOTALL
    )
    cells = [row.split("|")[-2] for table in tables for row in table.splitlines()]
    names = re.findall(r"`(.+?)`", "".join(cells))
    assert len(tables) == 5 and len(names) > 40
    for name in names:
        pkgutil.resolve_name(f"jkrig.{name}")


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.setenv("JKRIG_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    assert pictures(NotebookClient(notebook, timeout=400).execute()) == stored > 0, "make notebooks"


def test_the_reference_lists_all_that_is_public():
    listed = re.findall(r"^::: jkrig\.(\w+)$", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(jkrig.__all__)
