"""The optimum with all random inputs at their medians, where the first window is placed."""

from collections.abc import Generator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.compiling import host_jit
from jkrig.problem.chances import Event
from jkrig.problem.observations import Observations
from jkrig.problem.problem import Problem
from jkrig.problem.surrogate import Integrand
from jkrig.problem.task import Task
from jkrig.sampling.densities import sobol
from jkrig.sampling.designs import space_filling
from jkrig.strategies.base import Box, Step, affordable
from jkrig.strategies.parts.modelling import Modeller
from jkrig.strategies.parts.solver import Smooth, best_of, solve


def _median_margin(x: Array, integrand: Integrand) -> Array:
    surrogate = integrand.surrogate
    X = surrogate.inputs(x, jnp.zeros((1, len(surrogate.random.marginals))))
    return cast(Event, integrand.measure)._margins(surrogate.predict(X))[0][0]


_with_gradient = host_jit(jax.value_and_grad(_median_margin))


def _limit(problem: Problem, integrand: Integrand) -> Smooth:
    def function(unit: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = jax.device_get(_with_gradient(problem._from_unit(unit), integrand))
        return 10 * value, 10 * gradient * (problem._upper - problem._lower)

    return function


def deterministic_optimum(
    task: Task, cost: Smooth, known: list[Smooth], data: Observations, rng: np.random.Generator
) -> Generator[Step, Observations, tuple[np.ndarray, Observations]]:
    """Simulate the surrogate's optimum until it stays put."""
    problem = task.problem
    modeller = Modeller(task, rng)
    centre = start = problem._to_unit(task.start)
    dimension = len(start)
    units = np.vstack([start, space_filling(affordable(5 * dimension, data), dimension, rng)])
    stays = 0
    for _ in range(15 * dimension):
        medians = np.zeros((len(units), len(problem.uncertain)))
        data = yield Step(problem._points(problem._from_unit(units), medians))
        surrogate = modeller.fit(data)
        limits = [_limit(problem, Integrand.of(surrogate, event)) for event in task.measures]
        starts = [centre, start, *sobol(2, dimension, rng)]
        best = best_of([solve(cost, limits + known, Box.whole(dimension), s) for s in starts]).point
        stays = stays + 1 if np.abs(best - centre).max() < 5e-3 else 0
        centre, units = best, best[None]
        if stays == 2 or data.remaining < 1:
            break
    return centre, data
