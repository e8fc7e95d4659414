"""The optimum with all random inputs at their medians, where the first window is placed."""

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.margins import Margins
from jkrig.estimation.scales import LinearScale, Score
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.types import Floats
from jkrig.problem.task import Task
from jkrig.surrogate.surrogate import Surrogate

# A margin in units of its response's range changes little near the limit, so it is magnified.
_MARGIN_UNIT = 0.1


@host_jit
def _margins(integrand: Integrand, x: Array) -> tuple[Margins, Array]:
    def at(x: Array) -> tuple[Floats, Margins]:
        margins = cast(
            Margins, integrand.at(x, jnp.zeros((1, len(integrand.surrogate.random.marginals))))[1]
        )
        return margins.mean[0], margins

    jacobian, margins = jax.jacrev(at, has_aux=True)(x)
    return margins, jacobian


@dataclass(frozen=True)
class MedianMargin:
    """The `Estimator` of a system's margin with every random input at its median."""

    integrand: Integrand

    def with_gradient(self, x: np.ndarray) -> Estimate:
        margins, jacobian = jax.device_get(_margins(self.integrand, x))
        return Estimate(margins.system()[0], gradient=jacobian[margins.governing()[0]])

    __call__ = with_gradient


def median_limits(task: Task, surrogate: Surrogate) -> list[Score]:
    margins = (MedianMargin(Integrand.of(surrogate, event)) for event in task.measures)
    return [Score(task.space, margin, LinearScale(unit=_MARGIN_UNIT)) for margin in margins]
