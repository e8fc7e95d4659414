"""The score-function method holds the values of θ fixed, while the design moves their density."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation.estimate import Estimate, Estimator, probability_of
from jkrig.numerics.compiling import Effort, host_jit
from jkrig.problem.space import InputSpace
from jkrig.sampling.densities import Samples
from jkrig.sampling.inputs import RandomInputs


@partial(host_jit, effort=Effort.MEDIUM)
def _reweighted(
    random: RandomInputs, x: Array, values: Array, log_ratios: Array, fails: Array
) -> tuple[Array, Array]:
    """Give the samples' weights at `x`, and the score-function gradient of the probability."""
    weights, pull_back = jax.vjp(lambda x: jnp.exp(random.log_density(x, values) + log_ratios), x)
    return weights, pull_back(fails)[0]


_log_density = host_jit(RandomInputs.log_density)


class ScoreFunction(Estimator):
    """This `Estimator` of a probability needs no derivative of the responses (Zhao et al. 2011).

    The `samples` are drawn at the design `x`, and `fails` judges rows of the model's inputs.
    """

    def __init__(
        self,
        space: InputSpace,
        x: np.ndarray,
        samples: Samples,
        fails: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.points = points = space.points(x, samples.u)
        self.random, self.samples = space.random, samples
        self.fails = 1.0 * fails(space.model_inputs(points))
        self.values = jax.device_put(points[:, len(x) :])
        self.log_ratios = np.log(samples.weights) - _log_density(self.random, x, self.values)

    def with_gradient(self, x: np.ndarray) -> Estimate:
        reweighted = _reweighted(self.random, x, self.values, self.log_ratios, self.fails)
        weights, gradient = jax.device_get(reweighted)
        estimate = probability_of(self.fails, self.samples._replace(weights=weights))
        return estimate._replace(gradient=gradient)

    def at(self, xs: np.ndarray) -> list[Estimate]:
        return list(map(self.with_gradient, xs))

    def failing_share(self, x: np.ndarray, among: np.ndarray) -> float:
        """Give the share of the probability at `x` that the samples marked by `among` carry."""
        weights = _reweighted(self.random, x, self.values, self.log_ratios, self.fails)[0]
        mass = np.asarray(weights) * self.fails
        return float(mass @ among / max(mass.sum(), 1e-300))
