import html
import re
import shutil

import numpy as np
import pytest
from helpers import FAILS, ROOT, linear_risk, parabola, plane, resistance, sized, tracking

import jkrig
from jkrig.cli.main import main
from jkrig.measures.measure import in_words
from jkrig.running.verdict import with_error

SECTIONS = [
    "answer",
    "problem",
    "checks",
    "convergence",
    "validation",
    "sensitivities",
    "failures",
    "simulations",
    "versions",
]


def sections(path):
    """Their words, with each picture's description."""
    found = dict(
        re.findall(r'<section id="(\w+)"[^>]*>(.*?)</section>', path.read_text(), re.DOTALL)
    )
    assert [name for name in found if name != "reliability"] == SECTIONS
    tags = r'<(?:img[^>]* alt="([^"]*)"|[^>]*)>'
    return {k: html.unescape(" ".join(re.sub(tags, r" \1 ", v).split())) for k, v in found.items()}


def of_result(result, folder):
    result.report(folder / "result.html")
    return sections(folder / "result.html")


def of_directory(directory):
    assert main(["report", str(directory), "-o", str(directory / "study.html")]) == 0
    return sections(directory / "study.html")


def test_a_risk_is_stated_with_its_interval_and_its_evidence(tmp_path):
    text = of_result(risk := linear_risk(), tmp_path)
    pattern = r"that g is below 0 is (\S+), or about 1 in 7\d0\. .* between (\S+) and (\S+)\. "
    numbers = np.array(re.search(pattern, text["answer"]).groups(), float)
    np.testing.assert_allclose(numbers, [risk.probability, *risk.interval], atol=5e-6)
    assert "passed its checks" in text["answer"]
    assert f"Agreed with it {risk.checks.agreed} " in text["checks"]
    assert (
        "u uncertain Normal(loc=0, scale=1): median 0, 95 % within -1.96 to 1.96" in text["problem"]
    )
    # Failures shift each input by β / √2 and halve its variance, which is a divergence of 2.8.
    entropies = re.findall(r" [uv] ([\d.]+)", text["sensitivities"])
    assert list(map(float, entropies)) == pytest.approx([2.8, 2.8], abs=0.2)
    assert "Seed 0" in text["versions"] and f"numpy {np.__version__}" in text["versions"]
    assert not re.search(r'(src|href)="(?!data:|#)', (tmp_path / "result.html").read_text())


def test_a_design_comes_with_its_constraints(tmp_path):
    text = of_result(sized(), tmp_path)
    assert "best design, a is 1." in text["answer"] and "Minimise x['a']" in text["problem"]
    assert f"Value a {sized().x['a']:.6g} " in text["answer"]
    assert re.search(r"g is below 0 0.0013\d* ± \S+ at most 0.00135", text["answer"])


@pytest.mark.parametrize(
    ("options", "verdict"),
    [
        ({"budget": 12}, "unsuccessful search.* Do not rely on .* budget of 12"),
        ({"strategy": "sequential"}, "unchecked"),
    ],
)
@pytest.mark.slow_after(1)
def test_only_a_checked_success_is_vouched_for(tmp_path, options, verdict):
    text = of_result(jkrig.minimize(tracking(), "loss", **options), tmp_path)
    assert re.search(verdict, text["answer"]) and "passed" not in text["answer"]


def test_a_directory_gives_a_report_at_every_stage(tmp_path):
    study = jkrig.Study(tracking(None), "loss", directory=tmp_path, retries=0)
    trials = study.ask()
    text = of_directory(tmp_path)
    assert "No answer yet: the study is not finished" in text["answer"]
    assert f"finished 0 simulations, and waits for {len(trials)}." in text["answer"]
    assert "the mean of loss" in text["problem"]

    study.tell(trials[0].id, error="no <b>licence</b>")
    for trial in trials[1:]:
        study.tell(trial.id, parabola(trial.inputs))
    study.ask()
    text = of_directory(tmp_path)
    assert "provisional" in text["answer"] and "1 0 error no <b>licence</b>" in text["failures"]
    assert "loss as predicted" in text["validation"].replace("ln(loss)", "loss")
    assert "relative entropy for E[loss]" in text["sensitivities"]
    assert text == of_result(study.result(), tmp_path)


@pytest.mark.slow
def test_a_finished_directory_says_what_its_result_does(tmp_path):
    limits = [FAILS <= 0.00135]
    result = jkrig.minimize(resistance(), lambda x: x["a"], constraints=limits, directory=tmp_path)
    assert of_directory(tmp_path) == of_result(result, tmp_path)
    assert "passed its checks" in of_directory(tmp_path)["answer"]


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_spread_has_its_statistics_and_sobol_indices(tmp_path):
    jkrig.propagate(plane(lambda u, v: 10 + u + 2 * v), directory=tmp_path)
    text = of_directory(tmp_path)
    assert re.search(r"quantile g (10|9\.99\d*) ± \S+ 2\.23\d* ±", text["answer"])
    assert "for g: v 0.8, u 0.2" in text["sensitivities"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_study_of_an_earlier_release_gives_what_it_has(tmp_path, version):
    stored = ROOT / "tests" / "stored" / f"study-{version}.sqlite"
    shutil.copy(stored, tmp_path / "study.sqlite")
    text = of_directory(tmp_path)
    assert "The latest answer is" in text["answer"] and "not on record" in text["validation"]
    assert "passed" not in text["answer"] and " ok " in text["simulations"]
    assert (tmp_path / "study.sqlite").read_bytes() == stored.read_bytes()


def test_a_report_never_overwrites_its_study(tmp_path, capsys):
    shutil.copy(ROOT / "tests" / "stored" / "study-3.sqlite", path := tmp_path / "study.sqlite")
    assert main(["report", str(tmp_path), "-o", str(path)]) == 2
    assert "is an input of this command" in capsys.readouterr().err
    with pytest.raises(jkrig.StorageError, match="cannot write"):
        linear_risk().report(tmp_path / "missing" / "report.html")


def test_measures_read_as_words():
    a, b, c = (jkrig.Probability(name, above=1) for name in "abc")
    assert (
        in_words(a | b & c)
        == "the probability that a is above 1 or (b is above 1 and c is above 1)"
    )
    assert in_words(-jkrig.Superquantile("y", 0.9)) == "the mean of -y below its 10 % quantile"
    assert in_words(jkrig.MeanPlusDeviations("y", k=-2)).endswith("minus 2 standard deviations")


def test_a_value_shows_the_digits_that_its_error_allows():
    assert with_error(1234.5678, 0.31) == "1234.6 ± 0.31"
    assert with_error(1.23456e-3, 2e-4) == "0.00123 ± 0.0002"
    assert with_error(np.nan, np.nan) == "unknown"


@pytest.mark.slow
def test_a_risk_says_what_it_counts_and_is_never_zero(tmp_path):
    safe = jkrig.failure_probability(plane(lambda u, v: 30 - u), FAILS)
    assert "g is below 0 is below 1e-10." in of_result(safe, tmp_path)["answer"]
    risk = jkrig.failure_probability(plane(lambda u, v: 3 - u if v < 1.5 else np.nan), FAILS)
    text, checks = of_result(risk, tmp_path)["answer"], risk.checks
    assert "counting as failure where the simulator gives no result, is 0.0" in text
    assert checks.failed and f"stood after {checks.simulations - checks.failed} simul" in text
