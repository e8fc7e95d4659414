"""Variance-based sensitivity on a surrogate."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from jkrig.kriging.display import brief
from jkrig.kriging.precision import with_float64
from jkrig.kriging.predictor import Predictor
from jkrig.problem.problem import Problem
from jkrig.sampling.densities import normal_points


class SobolIndices(NamedTuple):
    """By input name: a number, or an array with one for each output of the model."""

    first: dict[str, Any]
    total: dict[str, Any]

    def __repr__(self) -> str:
        width = max(map(len, self.first), default=0)
        first, total = jax.tree.map(lambda index: brief(np.round(index, 3)), tuple(self))
        lines = [
            f"  {name:<{width}}  first {first[name]}, total {total[name]}" for name in self.first
        ]
        return "\n".join(["SobolIndices", *lines])


@with_float64
def sobol_indices(
    model: Predictor,
    problem: Problem,
    *,
    x: Mapping[str, float] | None = None,
    samples: int = 8192,
    seed: int = 0,
) -> SobolIndices:
    """First-order and total Sobol' indices of the model's mean under the problem's inputs.

    Design variables are fixed at `x`, or else uniform within their bounds. Of correlated inputs,
    the one named first takes what they share.
    """
    if model._shape[1] != len(problem.inputs):
        raise ValueError(
            f"the model has {model._shape[1]} inputs, but the problem has {problem.inputs}"
        )
    fixed = None if x is None else problem._vector(x, "x", bounded=False)
    free = len(problem.design) if fixed is None else 0
    names = problem._names[len(problem.design) - free :]
    order = model._layout[1].inputs
    order = order if order and set(order) == set(problem.inputs) else problem.inputs
    columns = [problem._names.index(name) for name in order]

    def mean(u: np.ndarray) -> np.ndarray:
        design = problem._from_unit(ndtr(u[:, :free])) if fixed is None else fixed
        return np.asarray(model.mean(problem._points(design, u[:, free:])[:, columns]))

    A, B = np.split(normal_points(samples, 2 * len(names), np.random.default_rng(seed)), 2, axis=1)
    at_a, at_b = mean(A), mean(B)
    centre = np.mean([at_a, at_b], axis=(0, 1))
    variance = np.var([at_a, at_b], axis=(0, 1)) + 1e-300
    indices = SobolIndices({}, {})
    for index, name in enumerate(names):  # Saltelli's and Jansen's estimators
        change = mean(np.where(np.arange(len(names)) == index, B, A)) - at_a
        indices.first[name] = np.mean((at_b - centre) * change, axis=0) / variance
        indices.total[name] = np.mean(change**2, axis=0) / (2 * variance)
    return indices
