"""The search begins at the deterministic optimum, with all random inputs at their medians."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation.integrand import Integrand
from jkrig.measures.margins import Margins
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.types import Rng
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.solver import best_from
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Task
from jkrig.sampling.densities import sobol
from jkrig.surrogate.surrogate import Surrogate


def at_medians(space: InputSpace, units: np.ndarray) -> np.ndarray:
    return space.at(units, np.zeros((len(units), len(space.uncertain))))


def deterministic_optimum(
    task: Task, surrogate: Surrogate, criteria: list[Criterion], centre: np.ndarray, rng: Rng
) -> np.ndarray:
    cost, *explicit = (c.score(centre, 1, rng) for c in criteria if not c.is_probability)
    events = (Integrand.of(surrogate, event) for event in task.measures)
    limits = [partial(_median_limit, task.space, event) for event in events]
    starts = [centre, task.space.to_unit(task.start), *sobol(2, len(centre), rng)]
    return best_from(starts, cost, [*limits, *explicit]).point


@host_jit
def _median_margins(integrand: Integrand, x: Array) -> tuple[Margins, Array]:
    """Give the modes' margins with every random input at its median, and their Jacobian."""

    def margins(x: Array) -> Margins:
        u = jnp.zeros((1, len(integrand.surrogate.random.marginals)))
        return integrand.margins(integrand.at(x, u))

    return margins(x), jax.jacrev(lambda x: margins(x).mean[0])(x)


def _median_limit(space: InputSpace, integrand: Integrand, unit: np.ndarray) -> tuple:
    """Give the margin at the medians and its gradient, in tenths of the response's range.

    The unit is small because a margin changes little near its limit.
    """
    margins, jacobian = jax.device_get(_median_margins(integrand, x := space.from_unit(unit)))
    return 10 * margins.system()[0], 10 * space.unit_gradient(jacobian[margins.governing()[0]], x)
