"""Each group's penalised likelihood, on the host or on the device, with the descent that suits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import numpy as np
from jax import Array

from jkrig.kriging.correlations import gram_cache
from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.fitting.hyperspace import HostPrior, Space
from jkrig.kriging.host.likelihood import negative_log_likelihood
from jkrig.kriging.host.radial import Radial, suits_host
from jkrig.kriging.host.system import Observations
from jkrig.kriging.kernels import Kernel
from jkrig.kriging.likelihood import group_log_likelihood
from jkrig.kriging.system import Sites, Targets
from jkrig.kriging.trends import Trend
from jkrig.numerics import lbfgs, newton
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.linalg import plain_cholesky
from jkrig.numerics.pytree import entry

End = tuple[float, np.ndarray]  # Of a descent: the value and the vector


class Objective(ABC):
    tell: Callable[[], None] = staticmethod(lambda: None)  # Of each evaluation, to show progress

    @abstractmethod
    def __call__(self, vector: np.ndarray) -> tuple:
        """The value, infinite where there is none, and what `descend` needs to go on from there."""

    @abstractmethod
    def descend(
        self, vector: np.ndarray, first: tuple, tolerance: float, steps: int, known: Sequence[End]
    ) -> End: ...


def objectives(
    kernel: Kernel,
    data: Data,
    scaling: Scaling,
    trend: Trend,
    groups: int,
    space: Space,
    prior: tuple,
    restricted: bool,
) -> Iterator[Objective]:
    if suits_host(kernel, data):
        for seen in Observations.grouped(data, scaling, trend, groups):
            yield OnHost(type(kernel), space, prior, seen, restricted)
        return
    sites, cache, all_targets = _standardised(kernel, data, scaling, groups)
    fixed = jax.device_put((prior, (sites, trend, cache)))
    for targets in all_targets:
        yield OnDevice(*fixed, targets, space, restricted)


class OnHost(Objective):
    """Newton's steps with the average information, which need a fifth of L-BFGS's evaluations."""

    def __init__(
        self, kind: type[Kernel], space: Space, prior: tuple, seen: Observations, restricted: bool
    ) -> None:
        self.kind, self.seen, self.restricted = kind, seen, restricted
        self.prior, self.free = HostPrior(space, *prior), 1.0 * ~space.held
        names = "lengths", "roughness", "directions", ".nugget", ".variance"
        self.places = [np.flatnonzero(space.select(name)) for name in names]

    def __call__(self, vector: np.ndarray) -> newton.Evaluation:
        self.tell()
        lengths, logit, directions, nugget, variance = self.places
        natural, free = np.exp(vector), self.free
        roughness = 1 / (1 + 1 / natural[logit[0]]) if len(logit) else 0.0
        rows = (free * vector)[directions].reshape(-1, len(lengths))
        value, derivatives = negative_log_likelihood(
            Radial(self.kind, natural[lengths], roughness, rows),
            natural[nugget[0]] if len(nugget) else None,
            natural[variance[0]] if len(variance) else np.nan,
            self.seen,
            self.restricted,
        )
        penalty, slope, curvature = self.prior(vector)

        def penalised() -> tuple[np.ndarray, np.ndarray]:
            gradient, information = derivatives()
            return free * gradient + slope, free * information * free[:, None] + np.diag(curvature)

        return value + penalty if np.isfinite(value) else np.inf, penalised

    def descend(
        self, vector: np.ndarray, first: tuple, tolerance: float, steps: int, known: Sequence[End]
    ) -> End:
        return newton.descend(self, vector, first, tolerance=tolerance, steps=steps, known=known)


class OnDevice(Objective):
    def __init__(self, *arguments: object) -> None:
        """Those of `cost`, after the vector."""
        self.arguments = arguments

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        self.tell()
        value, gradient = _cost_and_gradient(vector, *self.arguments)
        value, gradient = float(value), np.asarray(gradient)
        return value if np.isfinite(value + gradient.sum()) else np.inf, gradient

    def descend(
        self, vector: np.ndarray, first: tuple, tolerance: float, steps: int, known: Sequence[End]
    ) -> End:
        # Its steps gain little long before the end, where Newton's would still promise much.
        return lbfgs.descend(self, vector, first, tolerance=tolerance / 10, steps=steps)


def cost(
    vector: Array, prior: tuple, inputs: tuple, targets: Targets, space: Space, restricted: bool
) -> Array:
    """The negative log likelihood plus the prior's penalty."""
    sites, trend, cache = inputs
    hyper = space.decode(vector)
    # Where more jitter would be needed, the search backs away instead.
    fit = group_log_likelihood(
        hyper,
        sites,
        trend,
        targets,
        cache,
        restricted=restricted,
        pooled=True,
        factor=plain_cholesky,
    )
    return space.penalty(vector, *prior) - fit


_cost_and_gradient = host_jit(jax.value_and_grad(cost), static=(4, 5), hot=True)


@partial(host_jit, static=(3,))
def _standardised(kernel: Kernel, data: Data, scaling: Scaling, groups: int) -> tuple:
    sites = Sites.of(data, scaling)
    targets = Targets.grouped(data, scaling, groups)
    cache = gram_cache(kernel, sites.Z) if data.direction is None else None
    return sites, cache, [entry(targets, group) for group in range(groups)]
