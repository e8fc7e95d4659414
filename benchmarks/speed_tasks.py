"""One measurement of speed.py, in a process of its own. Results are printed as they come."""

import importlib
import importlib.util
import json
import os
import resource
import sys
from pathlib import Path

import numpy as np
from harness import timed
from speed import DATA, QUERIES, ROWS
from speed_peers import PEERS, botorch_model, tensor

os.environ["JAX_ENABLE_X64"] = "1"


def emit(results):
    print("RESULT", json.dumps(results), flush=True)


def split(rows=ROWS):
    with np.load(DATA) as data:
        X, y = data["X"], data["y"]
    return X[:rows], y[:rows], X[-QUERIES:], y[-QUERIES:]


def warm(function, *args, repeats=7):
    return float(np.median([timed(function, *args)[1] for _ in range(repeats)]))


def error(mean, truth):
    return float(np.sqrt(np.mean((np.ravel(mean) - truth) ** 2)) / truth.std())


def peak_megabytes():
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def loaded(name):
    importlib.import_module(PEERS[name].module)
    return PEERS[name]


def compare(name):
    peer = loaded(name)
    X, y, queries, truth = split()
    model, first = timed(peer.fit, X, y, None)
    emit({"first fit, s": first})
    (mean, _), seconds = timed(peer.predict, model, queries)
    emit({"RMSE / σ": error(mean, truth), "first predict, s": seconds})
    emit({"predict, s": warm(peer.predict, model, queries, repeats=7 if seconds < 2 else 1)})
    if name == "jkrig":
        rounded = model.predict(queries)[1]
        with sys.modules["jax"].default_matmul_precision("highest"):
            emit({"variance's rounding": float(abs(rounded / model.predict(queries)[1] - 1).max())})
    if first < 5 or name in ("jkrig", "tinygp"):  # The others compile nothing.
        emit({"fit, s": warm(peer.fit, X, y, None, repeats=3 if first < 10 else 1)})


def engine(name):
    from smt.examples.b777_engine.b777_engine import get_b777_engine

    X, Y, *_ = get_b777_engine()
    order = np.random.default_rng(0).permutation(len(X))
    X = ((X - X.mean(axis=0)) / X.std(axis=0))[order]
    y = Y[order, 0]
    model, seconds = timed(loaded(name).fit, X[:ROWS], y[:ROWS], None)
    emit(
        {
            "first fit, s": seconds,
            "RMSE / σ": error(PEERS[name].predict(model, X[ROWS:])[0], y[ROWS:]),
        }
    )


def growing(name):
    peer = loaded(name)
    X, y, queries, truth = split()
    model = None
    total = 0.0
    compiled = []
    if name == "jkrig":
        import jax

        jax.monitoring.register_event_duration_secs_listener(
            lambda event, _, **about: (
                compiled.append(about["fun_name"]) if "backend_compile" in event else None
            )
        )
    for rounds in range(1, 101):
        model, seconds = timed(peer.fit, X[: 20 + rounds], y[: 20 + rounds], model)
        total += seconds
        emit({"rounds": rounds, "seconds": total})
    emit({"RMSE / σ": error(peer.predict(model, queries[:1000])[0], truth[:1000])})
    emit({"most compilations": max(map(compiled.count, compiled))} if compiled else {})


def gradient():
    """A fragility's mean over 10⁴ samples and its gradient, as a user's own program takes them."""
    import jax

    import jkrig

    X, y, queries, _ = split()

    @jax.jit
    @jax.value_and_grad
    def risk(x, model, u):
        rows = jax.numpy.hstack([jax.numpy.tile(x, (len(u), 1)), u])
        return jkrig.fragility(*model.predict(rows), 1.0, 0.05).mean()

    arguments = np.full(4, 0.3), jkrig.fit(X, y), jax.device_put(queries[:, 4:])
    emit({"first call, s": timed(risk, *arguments)[1]})
    emit({"autodiff through `predict`, s": warm(risk, *arguments)})


def many_fits():
    """200 tables of 30 rows in 3 inputs, in a loop and under `vmap`."""
    import warnings

    import jax

    import jkrig

    rng = np.random.default_rng(0)
    X, waves = rng.random((200, 130, 3)), rng.normal(0, 3, (200, 3, 2))
    y = np.sin(X @ waves).sum(axis=2) + X[..., 0] * X[..., 1]

    def one(X, y):
        return jkrig.fit(X[:30], y[:30]).mean(X[30:])

    warnings.simplefilter("ignore")
    ways = {"loop": lambda X, y: list(map(one, X, y)), "vmap": jax.jit(jax.vmap(one))}
    for name, way in ways.items():
        first = timed(way, X, y)[1]
        means, seconds = timed(way, X, y)
        errors = list(map(error, means, y[:, 30:]))
        emit({f"{name}: first, s": first, f"{name}, s": seconds})
        emit({f"{name}: RMSE / σ, median and mean": [np.median(errors), np.mean(errors)]})


def botorch_gradient():
    import torch

    X, y, queries, _ = split()
    model = botorch_model(X, y).eval().requires_grad_(False)
    u = tensor(queries[:, 4:])

    def evaluate(size):
        x = tensor(np.zeros(4)).requires_grad_()
        for part in u.split(size):
            posterior = model.posterior(torch.hstack([x.expand(len(part), 4), part]))
            (
                torch.special.ndtr(posterior.mean / (posterior.variance + 0.05**2).sqrt()).sum()
                / len(u)
            ).backward()
        return x.grad.cpu()

    emit(
        {
            "BoTorch, at its best chunk size, s": min(
                warm(evaluate, size, repeats=3) for size in (250, 500, 1000)
            )
        }
    )


def simulator():
    import jax
    from half_car_solvers import by_diffrax, by_scipy

    from jkrig.examples import half_car

    problem = half_car.problem()
    cars = problem.sample(QUERIES, x=half_car.STARTS[0])
    few = {name: values[:128] for name, values in cars.items()}
    truth = np.log(list(half_car.problem(steps=32_000).simulator(few).values()))

    def worst(responses):
        logs = np.log(np.array(responses)).reshape(3, -1)[:, :128]
        return float(np.abs(logs - truth[:, : logs.shape[1]]).max())

    responses, first = timed(problem.simulator, cars)
    ours = worst(list(responses.values()))
    emit(
        {
            "jkrig, first call, s": first,
            "jkrig, s": warm(problem.simulator, cars, repeats=3),
            "jkrig, worst error in ln RMS": ours,
        }
    )
    one, seconds = timed(by_scipy, {name: values[0] for name, values in few.items()})
    emit({"SciPy, one car times 10⁴, s": seconds * QUERIES, "SciPy, error": worst(one)})
    if not importlib.util.find_spec("diffrax"):
        emit({"diffrax": "not installed"})
        return
    for steps in (1000, 1300, 1600, 2000, 2600):  # The fewest steps of Tsit5 that are as accurate
        solve = jax.jit(jax.vmap(lambda car, steps=steps: by_diffrax(car, steps), out_axes=1))
        if (theirs := worst(solve(few))) <= ours:
            break
    batches = [
        {n: np.resize(v, 79 * 128)[i : i + 128] for n, v in cars.items()}
        for i in range(0, QUERIES, 128)
    ]
    emit(
        {
            "diffrax, steps": steps,
            "diffrax, worst error": theirs,
            "diffrax, s": timed(lambda: [solve(b) for b in batches])[1],
        }
    )


def outputs():
    """Oscillations that decay, each output at another time."""
    jkrig, rng = importlib.import_module("jkrig"), np.random.default_rng(0)
    X, times = rng.random((1100, 5)), np.linspace(0.1, 3, 200)
    a, b, c, d, e = X.T[..., None]
    Y = (1 + a) * np.exp(-b * times) * np.cos((1 + c) * times + d) + 0.2 * e * times
    model, first = timed(jkrig.fit, X[:100], Y[:100])
    emit({"first fit, s": first, "RMSE / σ": error(model.mean(X[100:]), Y[100:].ravel())})
    emit({"fit, s": warm(jkrig.fit, X[:100], Y[:100], repeats=1)})


def example():
    """The README's."""
    del os.environ["JAX_ENABLE_X64"]
    code = (Path(__file__).parents[1] / "README.md").read_text().split("```")[3]
    code = compile(code.removeprefix("python"), "README.md", "exec")
    importlib.import_module("jkrig")
    emit({"seconds": timed(exec, code, {})[1]})
    emit({"again, s": timed(exec, code, {})[1]})


def study():
    import jkrig
    from jkrig.examples import half_car

    problem, risk = half_car.problem(), half_car.objectives()[0]
    emit({"seconds": timed(jkrig.minimize, problem, risk, budget=250, progress=False)[1]})


def scale_fit(rows):
    X, y, queries, truth = split(int(rows))
    model, first = timed(loaded("jkrig").fit, X, y, None)
    emit({"method": model.method})
    emit(
        {
            "first fit, s": first,
            "peak MB": peak_megabytes(),
            "RMSE / σ": error(model.mean(queries), truth),
        }
    )
    if int(rows) < 2000:
        emit({"fit, s": warm(PEERS["jkrig"].fit, X, y, None, repeats=1)})
    model.predict(queries[: 1 + QUERIES * (int(rows) < 2000)])
    emit({"predict 10⁴, s": timed(model.predict, queries)[1]})


def scale_queries(count):
    import jax

    import jkrig

    X, y, queries, _ = split()
    model = jkrig.condition(jkrig.kernels.Gaussian(np.full(19, 7.0)), X, y, trend="linear")
    queries = jax.device_put(np.resize(queries, (int(count), 19)))
    functions = {
        "predict": lambda q, m: m.predict(q),
        "grad": jax.grad(lambda q, m: m.predict(q)[1].sum()),
    }
    for name, function in functions.items():
        compiled = jax.jit(function).lower(queries, model).compile()
        seconds = timed(compiled, queries, model)[1]
        emit(
            {
                f"{name}, s": seconds,
                f"{name}, working MB": compiled.memory_analysis().temp_size_in_bytes / 1e6,
            }
        )
    emit({"queries, MB": queries.nbytes / 1e6, "peak MB": peak_megabytes()})


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
