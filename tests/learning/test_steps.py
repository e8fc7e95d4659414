"""Every strategy is a state and a step, and can start from any simulations."""

import copy

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS, tracking, two_targets
from scipy.stats import norm

import jkrig
from jkrig import strategies
from jkrig.common.facade import inner
from jkrig.learning.method import method_of
from jkrig.running.calling import Wanted, read_responses
from jkrig.running.dispatch import run
from jkrig.storage.ledger import Ledger
from jkrig.storage.snapshot import read_snapshot, write_snapshot
from jkrig.storage.store import Store


def strength(x):
    return dist.Normal(x["a"], 0.2)


LOSS = {"problem": tracking(), "objective": "loss"}, lambda r: r.x["a"], 1.0
RISK = (
    {
        "problem": tracking(lambda p: {"g": p["a"] - p["b"]}, vectorized=True),
        "objective": FAILS,
        "x": {"a": 1.4},
    },
    lambda r: -norm.ppf(r.fun),
    2.0,
)
BOWL = jkrig.Problem(lambda p: {"f": (p["a"] - 1) ** 2}, design={"a": (0, 3)})
SIZING = jkrig.Problem(
    lambda p: {"g": p["b"] - 1}, design={"a": (0, 3)}, uncertain={"b": strength}, inputs=["b"]
)
SIZED = {"problem": SIZING, "objective": lambda x: x["a"], "constraints": [norm.cdf(-2) >= FAILS]}
FRONT = {"problem": tracking(two_targets), "objective": ["near", "far"]}

# The strategy; the question; a number of its result, and that number's right value
CASES = [
    pytest.param(strategy, *case, id=type(strategy).__name__, marks=marks)
    for strategy, case, marks in [
        (strategies.Frugal(check=10), LOSS, ()),
        (strategies.Sequential(iterations=2), LOSS, ()),
        (strategies.AdaptiveKriging(filling_points=8, target_points=22), LOSS, pytest.mark.slow),
        (
            strategies.AdaptiveKriging(filling_points=8, target_points=22, as_published=True),
            LOSS,
            pytest.mark.slow,
        ),
        (
            strategies.EGO(),
            ({"problem": BOWL, "objective": "f"}, lambda r: r.x["a"], 1.0),
            pytest.mark.slow,
        ),
        (strategies.ActiveLearning(), RISK, pytest.mark.slow),
        (strategies.DirectSampling(samples=4000), RISK, ()),
        (strategies.Decomposition(iterations=6, estimator="kriging"), RISK, pytest.mark.slow),
        (strategies.ConservativeRBDO(), (SIZED, lambda r: r.x["a"], 1.4), pytest.mark.slow),
        (
            strategies.ModuAim(population=40, generations=15),
            (FRONT, lambda r: r.x["a"].max(), 2.0),
            pytest.mark.slow,
        ),
    ]
]


def finish(study):
    return run(inner(study), None, None, None, False)


@pytest.mark.parametrize(("strategy", "question", "read", "right"), CASES)
def test_a_step_depends_on_its_arguments_alone_and_they_can_be_stored(
    strategy, question, read, right, monkeypatch, tmp_path
):
    kind = type(method_of(strategy, inner(jkrig.Study(**question)).task))
    step = kind.step

    def twice(self, state, data, rng):
        write_snapshot(tmp_path / "state", (state, data), self)
        first, other = step(self, state, data, copy.deepcopy(rng)), kind(self.settings, self.task)
        second = step(other, *read_snapshot(tmp_path / "state", other), rng)
        np.testing.assert_array_equal(first.points, second.points)
        assert first.final == second.final
        return second

    monkeypatch.setattr(kind, "step", twice)
    result = finish(jkrig.Study(**question, strategy=strategy))
    assert result.success and read(result) == pytest.approx(right, abs=0.03)


@pytest.mark.parametrize(("strategy", "question", "read", "right"), CASES)
@pytest.mark.parametrize("origin", ["data", "another release"])
@pytest.mark.lengthy_after(3)
def test_it_goes_on_from_points_that_it_did_not_choose(
    strategy, question, read, right, origin, tmp_path
):
    """They are the user's, or a study that another release ran for longer than this one would."""
    batches = 0 if origin == "data" else 6
    space, rng = inner(question["problem"]), np.random.default_rng(5)
    x = np.full((42, 1), 1.4) if "x" in question else 3 * rng.random((42, 1))
    with jax.enable_x64(True):
        points = space.points(x, 2 * rng.standard_normal((42, len(space.uncertain))))
    table = dict(zip(space.names, points.T, strict=True))
    table |= (responses := question["problem"].simulator(table))
    options = {"strategy": strategy} | ({"directory": tmp_path} if batches else {"data": table})
    study = jkrig.Study(**question, **options)
    if batches:
        ledger, store = Ledger(space.names), Store(tmp_path)
        for rows in np.split(np.arange(42), batches):
            ledger.batches.append(batch := ledger.new_batch("proposal", np.inf, points[rows]))
            ledger.record(
                read_responses(rows, {n: v[rows] for n, v in responses.items()}, Wanted())
            )
            store.add(batch)
        store.close()
    result = finish(study)
    assert result.success and read(result) == pytest.approx(right, abs=0.03)
    assert (
        result.history[-1].nfev == result.nfev == len(result.simulations["a"]) - 42 * (not batches)
    )
