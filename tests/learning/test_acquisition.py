"""Every default strategy takes a user's rule, and still judges and checks the answer itself."""

import numpy as np
import pytest
from helpers import FAILS, plane, tracking, two_targets
from scipy.stats import norm

import jkrig
from jkrig import strategies

BOWL = jkrig.Problem(lambda p: {"f": (p["a"] - 1) ** 2}, design={"a": (0, 3)})
CURVED = plane(lambda u, v: np.sinh(3 - u) * (2 + np.sin(v)))


class Widest(jkrig.Acquisition):
    def __call__(self, candidates):
        return sum(candidates.std.values())


def thompson(candidates):
    return -candidates.draw()["f"]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("strategy", "rule", "question", "read", "right"),
    [
        (strategies.EGO, thompson, (BOWL, "f"), lambda r: r.x["a"], 1),
        (strategies.Frugal, Widest(), (tracking(), "loss"), lambda r: r.x["a"], 1),
        (strategies.ActiveLearning, Widest(), (CURVED, FAILS), lambda r: -norm.ppf(r.fun), 3),
        (
            strategies.Propagation,
            Widest(),
            (plane(lambda u, v: np.sin(u) + v),),
            lambda r: r.mean["g"],
            0,
        ),
        (
            strategies.ModuAim,
            Widest(),
            (tracking(two_targets), ["near", "far"]),
            lambda r: r.x["a"].max(),
            2,
        ),
    ],
)
def test_a_rule_chooses_runs_and_the_answer_is_right(
    strategy, rule, question, read, right, tmp_path
):
    chosen = set()

    def noting(candidates):
        scores = rule(candidates)
        chosen.add(tuple(own[np.argmax(scores)] for own in candidates.inputs.values()))
        return scores

    simulator, runs = question[0].simulator, set()
    while True:  # Each batch comes from a study that was opened anew.
        study = jkrig.Study(*question, strategy=strategy(acquisition=noting), directory=tmp_path)
        if not (trials := study.ask()):
            break
        for trial in trials:
            runs.add(tuple(trial.inputs.values()))
            study.tell(trial.id, simulator(trial.inputs))
    result = study.result()
    assert (
        result.success and result.checks.agreed and read(result) == pytest.approx(right, abs=0.03)
    )
    assert chosen <= runs


def test_the_candidates_are_those_of_the_model_given_the_batch_so_far():
    seen = []
    strategy = strategies.EGO(
        acquisition=lambda c: seen.append(c) or c.std["f"], batch=2, initial=4
    )
    problem = jkrig.Problem(lambda p: {"f": np.sin(3 * p["a"])}, design={"a": (0, 3)})
    result = jkrig.minimize(problem, "f", strategy=strategy, budget=12)
    _, first, second, *_ = seen
    mean, variance = first.model.predict(first.inputs["a"])
    np.testing.assert_allclose(first.mean["f"], mean.ravel(), atol=1e-5)
    np.testing.assert_allclose(first.std["f"], np.sqrt(variance).ravel(), rtol=0.01, atol=1e-3)
    taken = first.inputs["a"][np.argmax(first.std["f"])]
    assert result.simulations["a"][4] == taken
    beside = np.argmin(np.abs(second.inputs["a"] - taken))
    assert second.std["f"][beside] < first.std["f"].max() / 5


def test_the_default_of_ego_is_a_rule_that_a_user_can_write():
    def runs(rule):
        strategy = strategies.EGO(acquisition=rule, batch=2, initial=4)
        problem = jkrig.Problem(lambda p: {"f": np.sin(3 * p["a"])}, design={"a": (0, 3)})
        return jkrig.minimize(problem, "f", strategy=strategy, budget=8).simulations["a"]

    seen = []
    np.testing.assert_array_equal(runs(None), runs(lambda c: seen.append(c) or c.log_improvement))
    first, best = seen[1], np.sin(3 * runs(None)[:4]).min()
    z = (best - first.mean["f"]) / first.std["f"]
    formula, clear = first.std["f"] * (z * norm.cdf(z) + norm.pdf(z)), z > -3
    ratios = np.exp(first.log_improvement[clear]) / formula[clear]
    assert clear.sum() > 20 and np.ptp(ratios) < 0.01 * ratios.mean()


@pytest.mark.slow
def test_a_rule_chooses_the_runs_for_arrays_too():
    def simulator(p):
        return {"swing": np.sin(2 * p["u"]) * np.array([0.1, 1, 0.3]), "sum": p["u"] + p["v"]}

    seen = []
    problem = jkrig.Problem(simulator, uncertain=dict.fromkeys("uv", norm()))
    strategy = strategies.Propagation(acquisition=lambda c: seen.append(c) or c.std["swing"])
    spread = jkrig.propagate(problem, strategy=strategy)
    assert spread.success and spread.std["swing"][1] == pytest.approx(0.5**0.5, rel=0.01)
    for own in seen[1:]:
        assert own.inputs["u"][np.argmax(own.std["swing"])] in spread.simulations["u"]
    u, v = (last := seen[-1]).inputs.values()
    np.testing.assert_allclose(last.mean["sum"], u + v, atol=1e-3)
    for values in (last.mean, last.draw()):
        assert np.median(np.abs(values["swing"] - np.sin(2 * u))) < 0.02


@pytest.mark.parametrize(
    ("rule", "error", "words"),
    [
        (Widest, TypeError, r"such as Widest\(\)"),
        ("ucb", TypeError, "must be a jkrig.Acquisition"),
        (jkrig.Acquisition(), TypeError, "must define __call__"),
        (lambda c: c.std["los"], KeyError, "did you mean 'loss'"),
        (lambda c: c.log_improvement, ValueError, "one number for each.*not None"),
        (lambda c: c.std["loss"].max(), ValueError, "one number for each"),
    ],
)
def test_a_slip_is_named_before_any_simulation(rule, error, words):
    with pytest.raises(error, match=words):
        jkrig.minimize(tracking(pytest.fail), "loss", strategy=strategies.Frugal(acquisition=rule))
