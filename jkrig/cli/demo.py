"""The demo solves the half-car problem, and then checks the design on the simulator."""

import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np

import jkrig
from jkrig.cli.output import Printout, require_writable
from jkrig.common.display import as_lines
from jkrig.common.facade import inner
from jkrig.estimation.estimate import probability_of
from jkrig.estimation.observed import observed_terms
from jkrig.examples import half_car
from jkrig.numerics.precision import with_float64
from jkrig.problem.simulations import Simulations

_CHECK_SAMPLES = 16384


@with_float64
def _on_simulator(result: "jkrig.Result") -> tuple[float, float]:
    """Estimate the objective by importance sampling. The surrogate's density adds no bias."""
    task, answer = inner(result).task, inner(result).answer
    space, measure, density = task.space, task.measures[0], inner(result).criterion(0).proposal
    samples = density.draw(_CHECK_SAMPLES, np.random.default_rng(0))
    points = space.points(answer.x, samples.u)
    responses = cast(Callable, task.problem.simulator)(
        dict(zip(space.names, points.T, strict=True))
    )
    failed = ~np.isfinite(sum(responses.values()))
    terms = observed_terms(measure, Simulations(points, responses, failed))
    return probability_of(terms[:, 0], samples)[:2]


def demo(arguments: Namespace) -> Printout:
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
