"""`propagate`, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jkrig

slow = pytest.mark.slow
UNCERTAIN = {"a": stats.norm(1, 3), "b": stats.norm(0, 4)}


def simulator(p):
    return {
        "sum": p["d"] * p["a"] + p["b"],
        "=growth": np.exp(p["a"] / 10),
        "one": 1.0,
        "note": "ok",
    }


@pytest.fixture(scope="module")
def spread():
    return jkrig.propagate(
        jkrig.Problem(simulator, design={"d": (0, 2)}, uncertain=UNCERTAIN), {"d": 1}
    )


@slow
def test_every_response_gets_its_distribution(spread, tmp_path):
    assert spread.success and spread.checks.agreed and set(spread.simulations["d"]) == {1.0}
    for name, true in (
        ("sum", stats.norm(1, 5)),
        ("=growth", stats.lognorm(0.3, scale=np.exp(0.1))),
    ):
        ours = [
            spread.mean[name],
            spread.std[name],
            *(spread.quantile(name, p) for p in (0.01, 0.3, 0.9999)),
        ]
        np.testing.assert_allclose(
            ours, [true.mean(), true.std(), *true.ppf([0.01, 0.3, 0.9999])], atol=2e-3 * true.std()
        )
        assert 0 < spread.quantile_error(name, 0.3) < 6e-3 * true.std()
    assert spread.mean["one"] == pytest.approx(1) and spread.std["one"] < 1e-6
    assert spread.sobol["sum"].first == pytest.approx({"a": 0.36, "b": 0.64}, abs=0.01)
    drawn = spread.sample(100)
    np.testing.assert_allclose(drawn["sum"], drawn["a"] + drawn["b"], atol=1e-4)
    spread.to_csv(tmp_path / "spread.csv")
    assert list(pd.read_csv(tmp_path / "spread.csv")["response"]) == ["sum", "'=growth", "one"]
    assert len(spread.plot().axes) == 6 and len(spread.plot(output="sum").axes) == 2
    with pytest.raises(ValueError, match="did you mean 'sum'"):
        spread.quantile("sun", 0.5)


@slow
@pytest.mark.lengthy
def test_by_hand_and_short_of_runs(tmp_path):
    problem = jkrig.Problem(None, uncertain={"a": stats.norm()})
    while trials := (study := jkrig.Study(problem, budget=8, directory=tmp_path)).ask():
        for trial in trials:
            study.tell(trial.id, {"y": np.sin(3 * trial.inputs["a"])})
    spread = study.result()
    assert not spread.success and "least certain" in spread.message
    assert abs(spread.mean["y"]) < 3 * spread.mean_error["y"]


@slow
@pytest.mark.lengthy
def test_random_noise_is_part_of_the_distribution():
    rng = np.random.default_rng(0)
    problem = jkrig.Problem(
        lambda p: {"y": 3 * p["a"] + 4 * rng.standard_normal()},
        uncertain={"a": stats.norm()},
        noise="random",
    )
    spread = jkrig.propagate(problem, budget=120)
    assert abs(spread.std["y"] - 5) < 2.5 * spread.std_error["y"] < 1.5


@slow
@pytest.mark.lengthy
def test_a_simulator_that_often_fails_is_no_success():
    problem = jkrig.Problem(
        lambda p: {"y": p["a"] if p["a"] < 1.5 else np.nan}, uncertain={"a": stats.norm()}
    )
    spread = jkrig.propagate(problem, budget=40)
    assert not spread.success and "no result with a probability of 0.0" in spread.message


@slow
@pytest.mark.parametrize(
    ("given", "settles"),
    [(stats.lognorm(1.5), True), (stats.pareto(2.2), False), (stats.cauchy(), False)],
)
@pytest.mark.lengthy_after(1)
def test_a_heavy_tail_is_followed_or_named(given, settles):
    spread = jkrig.propagate(
        jkrig.Problem(lambda p: {"y": p["a"]}, uncertain={"a": given}), budget=50
    )
    assert spread.success == settles
    if settles:
        assert spread.std["y"] == pytest.approx(given.std(), rel=4e-3)
    else:
        assert "heavy tail decides sd[y]" in spread.message


@slow
@pytest.mark.lengthy
def test_a_rare_state_that_decides_the_deviation_is_simulated():
    uncertain = {"a": stats.norm(), "b": stats.bernoulli(1e-6)}
    problem = jkrig.Problem(lambda p: {"y": p["a"] + 1e4 * p["b"]}, uncertain=uncertain)
    assert jkrig.propagate(problem, budget=50).std["y"] == pytest.approx(np.sqrt(101), rel=0.02)
