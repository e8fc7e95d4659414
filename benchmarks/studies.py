"""Long studies: the time to resume one, and how busy eight workers are kept."""

import heapq
import multiprocessing
import tempfile
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from ego import branin
from harness import arguments, held_out, report, run_all, timed

import jkrig
from jkrig.examples import rbdo, reliability
from jkrig.strategies import EGO, ActiveLearning, Frugal, ModuAim

WORKERS, MEDIAN, SCATTER = 8, 6.0, 0.6


class Question(NamedTuple):
    problem: jkrig.Problem
    objective: object
    constraints: list
    strategy: object
    error: object  # Of a result, relative to the known answer

    def solve(self, simulator=None, **options):
        own = self.problem
        problem = jkrig.Problem(
            simulator or partial(one_point, own.simulator),
            design=own.design,
            uncertain=own.uncertain,
            correlation=own.correlation,
            inputs=own.inputs,
        )
        if not own.design:
            return jkrig.failure_probability(problem, self.objective, **options)
        solver = jkrig.pareto if isinstance(self.objective, list) else jkrig.minimize
        return solver(problem, self.objective, constraints=self.constraints, **options)


def one_point(simulator, inputs):
    return simulator({name: np.array([value]) for name, value in inputs.items()})


def risk(name):
    problem, event, truth = reliability.CASES[name]()
    return Question(problem, event, [], ActiveLearning(), lambda r: r.probability / truth - 1)


def design():
    problem, cost, constraints, best = rbdo.short_column()
    return Question(problem, cost, constraints, Frugal(), lambda r: r.fun / best - 1)


def deterministic():
    def simulator(p):
        return {"f": branin(np.column_stack([p["a"], p["b"]]))[:, 0]}

    problem = jkrig.Problem(simulator, design=dict.fromkeys("ab", (0, 1)))
    return Question(problem, "f", [], EGO(), lambda r: r.fun / 0.39788736 - 1)


def front():
    """The Pareto set is the segment from (0, 0) to (1, 0)."""

    def simulator(p):
        a, b = p["a"] + p["u"], p["b"] + p["v"]
        return {"f": np.log1p(a**2 + b**2), "g": np.log1p((a - 1) ** 2 + b**2)}

    noise = dict.fromkeys("uv", dist.Normal(0.0, 0.1))
    problem = jkrig.Problem(simulator, design=dict.fromkeys("ab", (-0.5, 1.5)), uncertain=noise)
    return Question(problem, ["f", "g"], [], ModuAim(), lambda r: np.mean(np.abs(r.x["b"])))


QUESTIONS = {
    "ActiveLearning": partial(risk, "four_branch"),
    "Frugal": design,
    "EGO": deterministic,
    "ModuAim": front,
}


def duration(inputs):
    """The same for a point in any process."""
    rng = np.random.default_rng(zlib.crc32(repr(inputs).encode()))
    return MEDIAN * np.exp(SCATTER * rng.standard_normal())


def busy_share(starts, ends):
    """Of the workers' time, from the first run's start to the last one's."""
    first, last = min(starts), max(starts)
    return np.sum(np.minimum(ends, last) - starts) / (WORKERS * (last - first))


def on_a_clock(study, simulator):
    """Run a study by ask and tell, as workers would. Its own computing takes no time."""
    now, out, starts, ends = 0.0, [], {}, {}
    while trials := study.ask():
        for trial in [trial for trial in trials if trial.id not in starts][: WORKERS - len(out)]:
            starts[trial.id], ends[trial.id] = now, now + duration(trial.inputs)
            heapq.heappush(out, (ends[trial.id], trial))
        now, trial = heapq.heappop(out)
        study.tell(trial.id, one_point(simulator, trial.inputs))
    return study.result(), busy_share(*(np.array(list(t.values())) for t in (starts, ends)))


def sleeping(simulator, inputs):
    began = time.time()
    time.sleep(duration(inputs))
    return one_point(simulator, inputs) | {"began": began, "ended": time.time()}


def parallel_run(name, asynchronous, seed, real):
    question = QUESTIONS[name]()
    strategy = replace(question.strategy, batch=WORKERS, asynchronous=asynchronous)
    options, simulator = {"strategy": strategy, "seed": seed}, question.problem.simulator
    if real:
        slow = partial(sleeping, simulator)
        result, seconds = timed(question.solve, slow, workers=WORKERS, **options)
        busy = busy_share(result.simulations["began"], result.simulations["ended"])
    else:
        study = jkrig.Study(*question[:2], constraints=question.constraints, **options)
        (result, busy), seconds = timed(on_a_clock, study, simulator)
    return {
        "strategy": name,
        "asynchronous": asynchronous,
        "seed": seed,
        "calls": result.nfev,
        "busy, %": 100 * busy,
        "error, %": 100 * abs(question.error(result)),
        "success": result.success,
        "seconds": seconds,
    }


def workers(options, real=True):
    seeds = held_out(options.seeds)
    cases = [(n, mode, s, real) for s in seeds for n in QUESTIONS for mode in (False, True)]
    report(
        "studies_workers" if real else "studies_clock", run_all(parallel_run, cases, options.jobs)
    )


def clock(options):
    """The same without the waiting, to count calls over many seeds."""
    workers(options, real=False)


def until_a_call(name, stop, **options):
    """Seconds until the study ends, or is interrupted in call number `stop`."""
    question, calls = (risk("rastrigin") if name == "ActiveLearning" else QUESTIONS[name]()), []

    def simulator(inputs):
        if len(calls) + 1 == stop:
            raise KeyboardInterrupt
        calls.append(inputs)
        return one_point(question.problem.simulator, inputs)

    # Short batches and a tolerance that is never met give many iterations.
    endless = {"slack": 0.0, "iterations": 99} if name == "ModuAim" else {"tolerance": 1e-300}
    strategy, began = replace(question.strategy, batch=2, **endless), time.perf_counter()
    try:
        iterations = len(question.solve(simulator, strategy=strategy, **options).history)
    except KeyboardInterrupt:
        iterations = None
    return time.perf_counter() - began, iterations


def resumed(name, calls):
    """Each figure is from a new process, whose imports do not count."""
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as directory,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh,
    ):
        run = partial(fresh.submit, until_a_call, name, directory=directory, budget=calls)
        first, resuming, _, (reading, iterations) = (
            run(stop).result() for stop in (calls, 1, None, None)
        )
    return {
        "strategy": name,
        "calls": calls,
        "iterations": iterations,
        "first run, s": first[0],
        "resuming, s": resuming[0],
        "reading the result, s": reading,
    }


def resume(_):
    cases = [(name, 70) for name in QUESTIONS] + [("ActiveLearning", n) for n in (35, 140)]
    report("studies_resume", run_all(resumed, cases, 1))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (resume, workers, clock)}
    options = arguments(__doc__, parts=tuple(parts), seeds=3, cached=False)
    for part in options.only:
        parts[part](options)
