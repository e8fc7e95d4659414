"""Data, problems and checks that several test files use."""

import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.stats import norm

import jkrig
from jkrig.common.facade import inner
from jkrig.problem.simulations import Simulations
from jkrig.surrogate.training import Trainer

ROOT = Path(__file__).parent.parent


def wave(X):
    return np.sin(4 * X[:, 0]) + X[:, 1] ** 2


def sample(rows=20, seed=0, inputs=2):
    X = np.random.default_rng(seed).random((rows, inputs))
    return X, wave(X)


def differences(function, x, step=1e-6):
    """Central differences, with the axis of `x` last."""
    x = np.asarray(x, dtype=float)
    steps = step * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [
        (np.asarray(function(x + s)) - np.asarray(function(x - s))) / (2 * step) for s in steps
    ]
    return np.moveaxis(slopes, 0, -1).reshape(*np.shape(slopes[0]), *x.shape)


@contextmanager
def compilations():
    """The names of the functions compiled inside the block."""
    names = []

    def listen(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(code, *arguments, timeout=400, **options):
    run = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def parabola(p):
    return {"loss": (p["a"] - p["b"]) ** 2 + 1}


def tracking(simulator=parabola, **options):
    """E[loss] = (a − 1)² + 1.04 is least at a = 1."""
    return jkrig.Problem(
        simulator, design={"a": (0.0, 3.0)}, uncertain={"b": dist.Normal(1.0, 0.2)}, **options
    )


def resistance(simulator=lambda p: {"g": p["a"] - p["b"]}):
    """P(g < 0) = Φ((1 − a) / 0.2)."""
    return tracking(simulator)


def plane(g, **options):
    normal = dist.Normal(0.0, 1.0)
    return jkrig.Problem(
        lambda p: {"g": g(p["u"], p["v"])}, uncertain={"u": normal, "v": normal}, **options
    )


def hidden_in_a_design():
    def simulator(p):
        w, a, b, c, d = p.values()
        return {"g": min(w - a, 30 * (0.9 * w + (b + c - d) / 3**0.5))}

    uncertain = dict.fromkeys("abcd", dist.Normal())
    return jkrig.Problem(simulator, design={"w": (2, 6)}, uncertain=uncertain)


def surrogate_of(problem, measure, rows=16):
    """On a first design. It needs float64 on."""
    rng, space = np.random.default_rng(0), inner(problem)
    points = space.at(
        rng.random((rows, len(space.design))), 2 * rng.standard_normal((rows, len(space.uncertain)))
    )
    responses = problem.simulator(dict(zip(space.names, points.T, strict=True)))
    data, warp = (
        Simulations(points, responses, np.zeros(rows, bool)),
        np.zeros((2, len(space.inputs))),
    )
    return Trainer(problem, [measure]).fit(data, rng, warp=warp, kernel="gaussian", trend="linear")


FAILS = jkrig.Probability("g", below=0.0)


@cache
def tracked():
    return jkrig.minimize(tracking(), "loss")


@cache
def sized():
    """The least a with P(g < 0) ≤ Φ(−3) is 1.6."""
    return jkrig.minimize(resistance(), lambda x: x["a"], constraints=[FAILS <= 0.00135])


@cache
def linear_risk():
    """Φ(−3)."""
    return jkrig.failure_probability(plane(lambda u, v: 3 - (u + v) / 2**0.5), FAILS)


def two_targets(p):
    return {"near": (p["a"] - p["b"]) ** 2, "far": (p["a"] - 1 - p["b"]) ** 2}


@cache
def traded():
    """The Pareto set is 1 ≤ a ≤ 2."""
    strategy = jkrig.strategies.ModuAim(population=40, generations=15)
    return jkrig.pareto(tracking(two_targets), ["near", "far"], strategy=strategy)


def window(p):
    return {"low": np.exp(p["b"] - p["a"] - 0.7), "high": np.exp(p["a"] - p["b"] - 0.3)}


WINDOW = jkrig.Fragility({"low": 1.0, "high": 1.0}, dispersion=0.05)


def window_risk(a):
    """Least at a = 0.8."""
    return (norm.cdf((0.3 - a) / 0.0425**0.5) + norm.cdf((a - 1.3) / 0.0425**0.5)) / 2
