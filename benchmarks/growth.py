"""Peak memory and time as a question grows, each size in a process of its own."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness import arguments, report, timed


def _normals(count):
    import numpyro.distributions as dist

    return {f"u{i}": dist.Normal() for i in range(count)}


def responses(jkrig, count):
    def simulator(p):
        angles = np.linspace(0.1, 1.4, count)
        return {
            f"y{k}": np.cos(a) * p["u0"] + np.sin(a) * p["u1"] + 0.1 * np.sin(a + p["u2"])
            for k, a in enumerate(angles)
        }

    return jkrig.propagate(jkrig.Problem(simulator, uncertain=_normals(3)), progress=False)


def constraints(jkrig, count):
    angles = np.linspace(0.1, 1.4, count)

    def simulator(p):
        a, b = p["a"] + 0.1 * p["u0"], p["b"] + 0.1 * p["u1"]
        return {f"g{k}": np.cos(t) * a + np.sin(t) * b - 1 for k, t in enumerate(angles)}

    problem = jkrig.Problem(simulator, design={"a": (0, 3), "b": (0, 3)}, uncertain=_normals(2))
    limits = [jkrig.Probability(f"g{k}", below=0.0) <= 1e-3 for k in range(count)]
    return jkrig.minimize(problem, lambda x: x["a"] + x["b"], constraints=limits, progress=False)


def entries(jkrig, count):
    """An array in two inputs, whose runs crash in a corner. One entry is a number."""

    def simulator(p):
        if p["u0"] - p["u1"] > 2:
            raise RuntimeError("no convergence")
        y = np.sin(np.linspace(1, 2, count)) * (p["u0"] + p["u1"]) + 0.1 * p["u0"] ** 2
        return {"y": y if count > 1 else y[0]}

    problem = jkrig.Problem(simulator, uncertain=_normals(2))
    event = jkrig.Probability("y", above=4.0)
    return jkrig.failure_probability(problem, event, budget=30, progress=False)


def old_runs(jkrig, count):
    """The README's beam."""
    import numpyro.distributions as dist

    problem = jkrig.Problem(
        lambda p: {"stress": 6 * p["load"] / (p["width"] * p["depth"] ** 2)},
        design={"width": (0.1, 0.5), "depth": (0.1, 0.8)},
        uncertain={"load": dist.LogNormal(9.0, 0.2)},
    )
    rng = np.random.default_rng(0)
    data = {"width": rng.uniform(0.1, 0.5, count), "depth": rng.uniform(0.1, 0.8, count)}
    data["load"] = rng.lognormal(9.0, 0.2, count)
    options = {"data": data | problem.simulator(data), "progress": False}
    safe = jkrig.Probability("stress", above=2e6) <= 1e-3
    return jkrig.minimize(problem, lambda x: x["width"] * x["depth"], constraints=[safe], **options)


SIZES = {
    responses: (5, 50, 500),
    constraints: (2, 20, 200),
    entries: (1, 10, 100),
    old_runs: (500, 5000, 50_000),
}


def measured(question, size):
    import jkrig

    result, seconds = timed(question, jkrig, size)
    peak = round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    row = {"question": question.__name__, "size": size, "peak MB": peak, "seconds": seconds}
    print(row := row | {"calls": result.nfev, "success": result.success}, file=sys.stderr)
    return row


if __name__ == "__main__":
    questions = {question.__name__: question for question in SIZES}
    options = arguments(__doc__, parts=tuple(questions), cached=False)
    cases = [(questions[name], size) for name in options.only for size in SIZES[questions[name]]]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.jobs, context, max_tasks_per_child=1) as pool:
        report("growth", list(pool.map(measured, *zip(*cases, strict=True))))
