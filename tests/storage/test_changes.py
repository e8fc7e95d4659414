"""A study is not resumed with another problem, other data or another simulator."""

import shutil
import sqlite3
import sys
from contextlib import closing

import numpy as np
import pytest
from helpers import ROOT, parabola, tracking
from scipy import stats

import jkrig
from jkrig.storage.definition import edited
from jkrig.storage.directory import read_study
from jkrig.storage.fingerprints import of_function


def begun(directory, problem, objective="loss", **options):
    """A study with one result, which costs no fit."""
    study = jkrig.Study(problem, objective, directory=directory, **options)
    if not read_study(directory)[1].calls():
        study.tell(study.ask()[0].id, {"loss": 1.5})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (stats.bernoulli(0.001), stats.bernoulli(0.02)),
        (stats.norm(1e9, 0.1), stats.norm(1e9, 0.11)),
        (stats.truncnorm(-9, 5), stats.truncnorm(-9, 6)),
    ],
    ids=["rare value", "offset", "far tail"],
)
@pytest.mark.slow_after(1)
def test_a_changed_distribution_is_refused(old, new, tmp_path):
    def problem(law):
        return jkrig.Problem(None, design={"a": (0, 1)}, uncertain={"b": law})

    begun(tmp_path, problem(old))
    begun(tmp_path, problem(old))
    with pytest.raises(jkrig.StorageError, match="differs in uncertain inputs"):
        begun(tmp_path, problem(new))


def test_a_changed_price_of_any_label_is_refused(tmp_path):
    prices = dict(zip("abcdefghijkl", range(1, 13), strict=True))
    problem = jkrig.Problem(None, design={"grade": jkrig.Choice(prices), "size": (1, 2)})
    limit = [jkrig.Expected("loss") <= 2]
    begun(tmp_path, problem, lambda x: prices[x["grade"]] * x["size"], constraints=limit)
    for label in prices:
        dearer = prices | {label: prices[label] * 1.01}
        with pytest.raises(jkrig.StorageError, match="differs in objectives"):
            begun(
                tmp_path, problem, lambda x, p=dearer: p[x["grade"]] * x["size"], constraints=limit
            )


def test_corrected_data_are_refused(tmp_path):
    old = {"a": [1.0, 2, 3], "b": [1.0, 1, 1], "loss": [1.0, 2, 5]}
    begun(tmp_path, tracking(None), data=old)
    begun(tmp_path, tracking(None), data=old)
    with pytest.raises(jkrig.StorageError, match="'loss' differs in row 2"):
        begun(tmp_path, tracking(None), data=old | {"loss": [1.0, 2, 4]})


SOURCE = """
import numpy as np
SCALE, calls = 2.0, []
def shape(a):
    return np.sin(a)
def simulator(p):
    calls.append(p)
    return {"loss": SCALE * shape(p["a"]) + p["b"]}
"""


def in_a_notebook(source):
    exec(source, cell := {"__name__": "__main__"})
    return cell["simulator"]


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (('+ p["b"]', '- p["b"]'), "the simulator"),
        (("2.0", "2.5"), "`SCALE`"),
        (("np.sin", "np.cos"), "`shape`"),
        (("def shape(a):", '# A comment\n\ndef shape(a):\n    """A docstring."""'), None),
    ],
)
def test_an_edited_function_is_refused_unless_only_its_comments_changed(edit, named, tmp_path):
    def run(source, budget, **options):
        problem = tracking(in_a_notebook(source))
        return jkrig.minimize(problem, "loss", directory=tmp_path, budget=budget, **options)

    run(SOURCE, 6)
    if named:
        with pytest.raises(jkrig.StorageError, match=f"differs in {named}. .*same_simulator"):
            run(SOURCE.replace(*edit), 7)
    assert run(SOURCE.replace(*edit), 7, same_simulator=bool(named)).nfev == 7


HOLDERS = """
import argparse, dataclasses, datetime, logging, tempfile, threading, time, functools
import numpy as np
from scipy import interpolate, stats
@dataclasses.dataclass(slots=True)
class Steel:
    strength: float
held = {holder}
def simulator(p):
    return {use}
"""


def differences(holder, use, **second):
    """Between two processes that run this code, where `k` and `budget` may have changed."""

    def fingerprints(k=3.0, budget=50):
        source = f"k, budget = {k}, {budget}" + HOLDERS.format(holder=holder, use=use)
        before = of_function(simulator := in_a_notebook(source), "the simulator")
        simulator({"a": 0.5})
        return before, edited([before], [of_function(simulator, "the simulator")])

    (old, volatile), (new, _) = fingerprints(), fingerprints(**second)
    return set(edited([old], [new])) - set(volatile)


@pytest.mark.parametrize(
    ("holder", "use"),
    [
        ("argparse.Namespace(k=k, budget=budget)", "held.k"),
        ("{'k': k, 'budget': budget}", "held['k']"),
        ("argparse.Namespace(k=k)", "vars(held)"),
        ("Steel(k)", "held.strength"),
        ("interpolate.interp1d([0, 1], [0, k])", "held(p['a'])"),
        ("interpolate.CubicSpline([0, 1, 2], [0, k, 0])", "held(p['a'])"),
        ("stats.norm(k)", "held.rvs()"),
        ("datetime.timedelta(k)", "held.days"),
        ("functools.partial(max, k)", "held(p['a'])"),
        ("{'k': k, 'a': 0}", "held.update(p)"),
        ("np.array([k, 0])", "held.put(1, p['a'])"),
        ("[k, tempfile.mkdtemp(), time.time(), np.random.default_rng()]", "held"),
        ("[k, threading.Lock(), logging.getLogger('solver'), {'b', 'c'}]", "held"),
    ],
)
def test_a_constant_is_seen_in_whatever_holds_it_and_nothing_else_is(holder, use):
    assert differences(holder, use, k=2.0) and not differences(holder, use, budget=99)


def test_a_module_that_a_function_imports_is_part_of_it(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    simulator, found = in_a_notebook("def simulator(p):\n import steel"), []
    for modulus in (200, 210):
        (tmp_path / "steel.py").write_text(f"E = {modulus}")
        found.append([of_function(simulator, "the simulator")])
    assert edited(*found) == ["the module steel"]


def test_another_or_an_edited_program_is_refused(tmp_path):
    def problem(*argv):
        return tracking(jkrig.Command(argv, base=tmp_path))

    for version in ("v1", "v2"):
        (solver := tmp_path / version / "solver").parent.mkdir()
        solver.write_text(f"#!/bin/sh\necho {version}")
        solver.chmod(0o755)
    begun(tmp_path / "a", problem("v1/solver"))
    with pytest.raises(jkrig.StorageError, match="the file solver.*same_simulator"):
        begun(tmp_path / "a", problem("v2/solver"))

    (script := tmp_path / "model.py").write_text("import steel\nprint(steel.E)")
    (module := tmp_path / "steel.py").write_text("E = 210e9")
    begun(tmp_path / "b", problem(sys.executable, "model.py"))
    script.write_text("import steel  # Its modulus\n\nprint(steel.E)")
    begun(tmp_path / "b", problem(sys.executable, "model.py"))
    module.write_text("E = 200e9")
    with pytest.raises(jkrig.StorageError, match="the file model.py"):
        begun(tmp_path / "b", problem(sys.executable, "model.py"))


def test_an_emptied_database_is_damaged(tmp_path):
    begun(tmp_path, tracking(None))
    (tmp_path / "study.sqlite").write_bytes(b"")
    with pytest.raises(jkrig.StorageError, match="is damaged.*left as it is"):
        jkrig.minimize(tracking(pytest.fail), "loss", directory=tmp_path)


def test_a_stored_study_of_format_5_keeps_its_inputs_as_run_and_goes_on(tmp_path):
    """Its rig set `a` to one decimal, and gave −9999 for the second run."""
    path = shutil.copy(ROOT / "tests" / "stored" / "study-5.sqlite", tmp_path / "study.sqlite")
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (5,)
    stored = read_study(tmp_path)[1].calls()
    result = jkrig.minimize(tracking(), "loss", directory=tmp_path)
    assert result.success and result.x["a"] == pytest.approx(1, abs=0.02)
    runs = {name: column[:stored] for name, column in result.simulations.items()}
    np.testing.assert_array_equal(runs["a"], runs["a"].round(1))
    assert list(runs["status"]) == ["ok", "error code"] + ["ok"] * (stored - 2) and stored >= 8
    np.testing.assert_allclose(np.delete(runs["loss"] - parabola(runs)["loss"], 1), 0, atol=1e-12)
