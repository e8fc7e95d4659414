import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from helpers import FAILS, parabola, plane, tracking, two_targets

import jkrig
from jkrig.strategies import EGO, ActiveLearning, Frugal, ModuAim
from studies import QUESTIONS, on_a_clock, parallel_run


def bowl(simulator=lambda p: {"f": (p["a"] - 0.3) ** 2 + (p["b"] - 0.6) ** 2}):
    return jkrig.Problem(simulator, design=dict.fromkeys("ab", (0, 1)))


def all_differ(table, names):
    return len(np.unique(np.column_stack([table[n] for n in names]), axis=0)) == len(table["run"])


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.lengthy_after(1)
def test_each_default_keeps_eight_workers_busy_and_is_right(name):
    run = parallel_run(name, True, 1, real=False)
    assert run["success"] and run["error, %"] < 5 and run["busy, %"] > 85


@pytest.mark.slow
@pytest.mark.lengthy
def test_checks_that_come_in_one_by_one_still_find_a_hidden_mode():
    problem = plane(lambda u, v: np.minimum(3 - u, 30 * (2.6 - v)))
    study = jkrig.Study(problem, FAILS, strategy=ActiveLearning(batch=8, asynchronous=True))
    risk = on_a_clock(study, problem.simulator)[0]
    assert risk.success and risk.probability == pytest.approx(0.006005, rel=0.1)


def test_a_slow_run_holds_nothing_up_and_is_waited_for():
    calls, others = [], threading.Event()

    def simulator(p):
        calls.append(p)
        if p is calls[0]:
            assert others.wait(200)
        elif len(calls) == 14:  # Beyond the first batch of 8
            others.set()
        return bowl().simulator(p)

    with ThreadPoolExecutor(3) as threads:
        options = {"strategy": EGO(asynchronous=True), "budget": 20, "executor": threads}
        result = jkrig.minimize(bowl(simulator), "f", **options)
    assert result.nfev == len(calls) == 20 and set(result.simulations["status"]) == {"ok"}
    assert result.fun < 1e-3 and all_differ(result.simulations, "ab")


def test_by_hand_each_result_frees_one_place_in_any_process(tmp_path):
    def study():
        strategy = EGO(batch=4, asynchronous=True)
        return jkrig.Study(bowl(None), "f", strategy=strategy, directory=tmp_path, budget=16)

    sizes = []
    while trials := study().ask():
        assert study().ask() == trials
        sizes.append(len(trials))
        study().tell(trials[-1].id, bowl().simulator(trials[-1].inputs))
    assert sizes == [8, 7, 6, 5] + [4] * 9 + [3, 2, 1]


@pytest.mark.slow
def test_failures_are_retried_while_others_run():
    seen = set()

    def flaky(p):
        time.sleep(0.05 * p["a"])
        if int(1e6 * p["a"]) % 5 == 0 and p["a"] not in seen:
            seen.add(p["a"])
            raise OSError("licence server")
        return parabola(p)

    with ThreadPoolExecutor(4) as threads:
        strategy = Frugal(asynchronous=True)
        result = jkrig.minimize(tracking(flaky), "loss", strategy=strategy, executor=threads)
    assert result.success and result.x["a"] == pytest.approx(1, abs=0.02)
    assert list(result.simulations["status"]).count("error") == len(seen) > 0


def test_a_faulty_set_up_stops_an_asynchronous_study_too():
    with ThreadPoolExecutor(2) as threads, pytest.raises(jkrig.SimulatorError, match="Zero"):
        jkrig.minimize(
            bowl(lambda p: 1 / 0), "f", strategy=EGO(asynchronous=True), executor=threads
        )


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize(
    ("problem", "objective", "strategy"),
    [
        (tracking(None), "loss", Frugal()),
        (bowl(None), "f", EGO()),
        (tracking(two_targets), ["near", "far"], ModuAim()),
        (plane(None), FAILS, ActiveLearning()),
    ],
    ids=["Frugal", "EGO", "ModuAim", "ActiveLearning"],
)
def test_the_first_batch_has_work_for_every_worker(problem, objective, strategy, asynchronous):
    strategy = replace(strategy, batch=32, asynchronous=asynchronous)
    assert len(jkrig.Study(problem, objective, strategy=strategy).ask()) >= 32


def test_a_vectorised_simulator_gets_a_job_for_every_worker():
    together = threading.Barrier(32)

    def simulator(p):
        together.wait(60)
        return parabola(p)

    with ThreadPoolExecutor(32) as threads:
        options = {"strategy": Frugal(batch=32), "budget": 64, "executor": threads}
        result = jkrig.minimize(tracking(simulator, vectorized=True), "loss", **options)
    assert list(result.simulations["status"]) == ["ok"] * 64
