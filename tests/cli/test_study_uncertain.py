import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy import stats

from jkrig.cli.study_file import read_study_file

HEAD = '[simulator]\ncommand = ["true"]\n[propagate]\n[uncertain]\n'
A, B = np.random.default_rng(0).standard_normal((2, 3000))


@pytest.fixture
def problem(tmp_path):
    pd.DataFrame({"c": A**2 + 0.1 * B, "stiffness": A}).to_csv(tmp_path / "posterior.csv")
    pd.DataFrame([[1, 0.7], [0.7, 1]], ["b", "a"], ["b", "a"]).to_csv(tmp_path / "matrix.csv")
    (tmp_path / "tests.csv").write_text("fc,fy\n31,350\n28,360\n35,370\n30,\n")
    (tmp_path / "nodes.csv").write_text("node,x,y\n1,0.5,0\n2,0.5,1.5\n3,2.5,0\n")

    def read(text):
        (path := tmp_path / "study.toml").write_text(HEAD + text)
        return read_study_file(path).args[0]

    return read


def test_every_kind_of_input_is_read(problem):
    drawn = problem("""
k = { draws = "posterior.csv", column = "stiffness" }
a = { distribution = "gumbel", mean = 10, cov = 0.2 }
b = { distribution = "weibull", mean = 3, deviation = "2 * 0.5" }
c = { draws = "posterior.csv" }
fy = { distribution = "normal", data = "tests.csv", deviation = 10 }
period = { distribution = "normal", mean = "2 * sqrt(b) + loads[1]", deviation = 0.1 }
loads = { distribution = "multivariate_normal", mean = [1, 2], covariance = [[1, 0.5], [0.5, 1]] }
sizes = { distribution = "uniform", low = { table = "nodes.csv", column = "x" }, high = [3, 4, 5] }
[uncertain.soil]
distribution = "normal"
mean = 0
deviation = 1
points = { table = "nodes.csv", columns = ["x", "y"] }
kernel = "exponential"
lengths = [4, 1]
[[correlation]]
matrix = "matrix.csv"
kind = "spearman"
""").sample(40_000)
    found = {
        0.7: stats.spearmanr(drawn["a"], drawn["b"]).statistic,
        2.0: drawn["a"].std(),
        0.1: np.std(drawn["c"] - drawn["k"] ** 2),
        10 * np.sqrt(4 / 3): drawn["fy"].std(),
        0.5: np.corrcoef(drawn["loads"].T)[0, 1],
        3.75: drawn["sizes"][:, 2].mean(),
        np.exp(-0.5): np.corrcoef(drawn["soil"].T)[0, 2],
        0.01: np.var(drawn["period"] - 2 * np.sqrt(drawn["b"]) - drawn["loads"][:, 1]),
    }
    np.testing.assert_allclose(list(found.values()), list(found), rtol=0.03)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('points = "nodes.csv", kernel = "gaussian", lengths = 1', "may number the points"),
        ("points = [1, 2], lengths = 1", "'kernel' is missing"),
        ('points = [1, 2], kernel = "matern", lengths = 1', "unknown kernel"),
        ('points = "absent.csv", kernel = "gaussian", lengths = 1', "absent.csv"),
    ],
)
def test_a_slip_in_a_field_is_named(problem, line, message):
    with pytest.raises(ValueError, match=rf"\[uncertain\] E: .*{message}"):
        problem(f'E = {{ distribution = "normal", mean = 1, cov = 0.1, {line} }}')


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_calculix_sizes_a_beam_under_a_random_field(tmp_path):
    ignored = shutil.ignore_patterns("*.jkrig")
    folder = shutil.copytree(ROOT / "studies" / "timber", tmp_path / "beam", ignore=ignored)
    result = read_study_file(folder / "study.toml")()
    width, depth = result.x["width"], result.x["depth"]
    # By Timoshenko's theory, on all modes of the field.
    rng, ends, spread = np.random.default_rng(0), np.arange(2000, -1, -200), np.sqrt(np.log1p(0.04))
    h = np.sqrt(5) * np.abs(ends[1:, None] - ends[1:]) / 800
    logs = rng.multivariate_normal(np.zeros(10), (1 + h + h**2 / 3) * np.exp(-h), 10**6)
    parts = -np.diff(ends**3) * 4 / (width * depth**3) + 200 * 2 * 1.2 / (width * depth)
    scale = 400 * np.sqrt(6) / np.pi
    most = 15 / (np.exp(spread**2 / 2 - spread * logs) / 11000 @ parts)
    risk = stats.gumbel_r(2000 - np.euler_gamma * scale, scale).sf(most).mean()
    assert result.success and depth / width == pytest.approx(3, rel=1e-3)
    assert risk == pytest.approx(1e-3, rel=0.1)
