"""Failure probabilities on fixed samples, as the design moves their density."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.compiling import host_jit
from jkrig.problem.problem import Problem
from jkrig.sampling.densities import Samples
from jkrig.sampling.inputs import RandomInputs
from jkrig.strategies.parts.solver import Smooth


@host_jit
def _reweighted(
    random: RandomInputs, x: Array, values: Array, log_ratios: Array, fails: Array
) -> tuple:
    """The probability at `x` from fixed samples. Its gradient is the score-function estimate."""

    def probability(x: Array) -> tuple[Array, Array]:
        terms = fails * jnp.exp(random.log_density(x, values) + log_ratios)
        return terms.sum(), terms.std() * len(terms) ** 0.5

    return jax.value_and_grad(probability, has_aux=True)(x)


_log_density = host_jit(RandomInputs.log_density)


class FixedSamples:
    """Values of the random inputs that stay fixed while the design moves their density."""

    def __init__(self, problem: Problem, x: np.ndarray, samples: Samples) -> None:
        points = problem._points(x, samples.u)
        self.problem = problem
        self.x = x
        self.inputs = points[:, problem._columns]
        self.values = jax.device_put(points[:, len(x) :])
        self.log_ratios = np.log(samples.weights)
        self.log_ratios -= np.asarray(_log_density(problem._random, x, self.values))

    def deviations(self) -> np.ndarray:
        """For each design variable, the step in the unit cube that moves θ by one deviation."""
        problem = self.problem
        centre = self.problem._to_unit(self.x)
        steps = np.diag(np.where(centre < 0.5, 1e-5, -1e-5))
        u = np.ones((len(steps), len(problem.uncertain)))
        points = problem._points(problem._from_unit(centre + steps), u)
        points[:, : len(centre)] = self.x
        return 1 / np.maximum(np.linalg.norm(problem._normals(points) - 1, axis=1) / 1e-5, 1.0)

    def _at(self, fails: np.ndarray, x: np.ndarray) -> tuple:
        random = self.problem._random
        return jax.device_get(_reweighted(random, x, self.values, self.log_ratios, fails))

    def probability(self, fails: np.ndarray, x: np.ndarray) -> tuple[float, float]:
        (value, error), _ = self._at(fails, x)
        return min(float(value), 1.0), float(error)

    def constraint(self, fails: np.ndarray, limit: float) -> Smooth:
        problem = self.problem

        def function(unit: np.ndarray) -> tuple[float, np.ndarray]:
            (value, _), gradient = self._at(fails, problem._from_unit(unit))
            value = max(float(value), 1e-300)
            return np.log(value / limit), gradient / value * (problem._upper - problem._lower)

        return function
