"""The half-car, solved and then checked on the simulator."""

import time
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

import jkrig
from jkrig.cli.output import Output, as_lines, require_writable
from jkrig.examples import half_car
from jkrig.problem.estimator import summarise
from jkrig.problem.observations import Observations
from jkrig.problem.training import observed_terms

_CHECK_SAMPLES = 16384


def _on_simulator(result: "jkrig.Result") -> tuple[float, float]:
    """Importance sampling with the surrogate's density, which steers but adds no bias."""
    problem = result._task.problem
    measure = result._task.measures[0]
    density = result._report.densities[0]
    assert density and problem.simulator
    with jax.enable_x64(True):
        u, weights = density.defensive().draw(_CHECK_SAMPLES, np.random.default_rng(0))
        points = problem._points(result._report.x, u)
        responses = problem.simulator(dict(zip(problem._names, points.T, strict=True)))
        failed = ~np.isfinite(sum(responses.values(), np.zeros(len(u))))
        terms = observed_terms(measure, Observations(points, responses, failed))
        return summarise(measure, terms, weights)[:2]


def demo(arguments: Namespace) -> Output:
    """Design the half-car's dampers, check the design on the simulator, and save a picture."""
    picture = arguments.output or Path("jkrig-demo.png")
    require_writable(picture)
    began = time.perf_counter()
    result = jkrig.minimize(
        half_car.problem(),
        half_car.objectives()[0],
        start=half_car.STARTS[0],
        strategy=arguments.strategy,
        budget=arguments.budget,
        seed=arguments.seed,
        progress=not arguments.json,
    )
    true, error = _on_simulator(result)
    result.plot().savefig(picture, dpi=130)
    seconds = time.perf_counter() - began
    record = {
        "x": result.x,
        "fun": result.fun,
        "error": result.error,
        "simulator_fun": true,
        "simulator_error": error,
        "nfev": result.nfev,
        "message": result.message,
        "seconds": seconds,
        "picture": str(picture),
    }
    lines = {
        "design (N s/m)": {name: round(value) for name, value in result.x.items()},
        "H on the surrogate": f"{100 * result.fun:.4f} % +- {100 * result.error:.4f}",
        "H on the simulator": f"{100 * true:.4f} % +- {100 * error:.4f} (a separate check)",
        "simulator calls": result.nfev,
        "most influential": ", ".join(list(result.sensitivity)[:4]),
        "outcome": f"{result.message}, in {seconds:.0f} s",
        "picture": str(picture),
    }
    return record, as_lines(lines)
