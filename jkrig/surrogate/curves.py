"""A curve is the surrogate of a whole array, which `propagate` needs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reduced.basis import Basis, Components
from jkrig.kriging.reduced.fitting import doubling, validated
from jkrig.measures.expectations import Expected
from jkrig.numerics.types import Rng
from jkrig.problem.arrays import rows_of
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.surrogate.bounds import Bounds
from jkrig.surrogate.surrogate import Surrogate, predicted
from jkrig.surrogate.updating import Fitter, WarmStart

_MOST_COMPONENTS = 64


class Curve(NamedTuple):
    surrogate: Surrogate  # It models the principal components.
    basis: Basis
    shape: tuple[int, ...]
    warm: WarmStart
    bounds: Bounds

    def components(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the components' means, their kriging variances, and their variances of noise."""
        mean, variance = map(np.asarray, predicted(self.surrogate, X)[:2])
        count = len(self.basis.vectors)
        noise = np.exp(mean[:, count:]) if self.surrogate.scatter else 0 * variance
        return mean[:, :count], variance[:, :count], noise


def fit_curve(
    task: Task, name: str, data: Simulations, kernel: str | Kernel, last: Curve | None, rng: Rng
) -> Curve:
    """Fit a curve to the full simulator's runs, with no fewer components than the `last` had."""
    rows, fits = rows_of(data.succeeded, name), []
    components = Components.of(flat := rows.reshape(len(rows), -1))
    before = len(last.basis.vectors) if last else 0

    def fit(scores: np.ndarray) -> Kriging:
        columns = np.full((scores.shape[1], len(data)), np.nan)
        columns[:, ~data.failed] = scores.T
        named = {f"component {i} of {name}": own for i, own in enumerate(columns, start=1)}
        fitter = Fitter(replace(task, objectives=tuple(map(Expected, named))), kernel)
        warm = last.warm if last and len(named) == before else None
        fits.append(fitter.fit(replace(data, responses=named, cheaper=()), warm, rng))
        return fits[-1][0].model

    counts = doubling(min(components.rank, _MOST_COMPONENTS), before)
    count = validated(components, fit, counts).data.y.shape[1]
    surrogate, warm = fits[-1]
    return Curve(surrogate, components.basis(count), rows.shape[1:], warm, Bounds.of(flat))
