"""Variance-based sensitivity on a surrogate."""

import re
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from jkrig.common.display import brief
from jkrig.common.facade import inner
from jkrig.kriging.columns import Labels, Logarithm
from jkrig.kriging.predictor import Predictor
from jkrig.numerics.precision import with_float64
from jkrig.problem.problem import Problem
from jkrig.problem.space import InputSpace
from jkrig.problem.variables import Design
from jkrig.sampling.densities import normal_points


class SobolIndices(NamedTuple):
    """By input name: a number, or an array with one for each output of the model."""

    first: dict[str, np.ndarray]
    total: dict[str, np.ndarray]

    def __repr__(self) -> str:
        width = max(map(len, self.first), default=0)
        first, total = jax.tree.map(lambda index: brief(np.round(index, 3)), tuple(self))
        lines = [
            f"  {name:<{width}}  first {first[name]}, total {total[name]}" for name in self.first
        ]
        return "\n".join(["SobolIndices", *lines])


def _label_places(
    model: Labels, space: InputSpace, order: tuple[str, ...]
) -> dict[int, np.ndarray]:
    """By the model's column: its places for the problem's labels, which it may order otherwise."""
    own, places = dict(zip(space.inputs, space.labels.categories or (), strict=False)), {}
    for column, known in enumerate(model.categories or [None] * len(order)):
        labels = own.get(order[column])
        if labels and not known and order[column] in space.uncertain:
            continue  # Numbers of categories, which the model took for ordered
        if bool(known) != bool(labels) or not set(labels or ()) <= set(known or ()):
            raise ValueError(f"{order[column]!r} has the labels {labels}, but in the model {known}")
        if known and labels:
            places[column] = np.array(list(map(known.index, labels)))
    return places


@with_float64
def sobol_indices(
    model: Predictor,
    problem: Problem,
    *,
    x: Design | None = None,
    samples: int = 8192,
    seed: int = 0,
) -> SobolIndices:
    """First-order and total Sobol' indices of the model's mean under the problem's inputs.

    Of correlated inputs, the one named first takes what they share. Where a study has modelled a
    response by its logarithm, they are the indices of the response itself.

    Args:
        model: A model of the problem's `inputs`.
        problem: It gives their distributions.
        x: The design; without one, design variables are uniform over their values.
        samples: The base sample's size.
        seed: For that sample.

    Returns:
        `first` and `total`, each by input name.

    Example:
        >>> problem = jkrig.Problem(None, uncertain=dict.fromkeys("ab", dist.Uniform(0, 1)))
        >>> X = jkrig.design(12, 2)
        >>> round(float(jkrig.sobol_indices(jkrig.fit(X, X @ [1, 2]), problem).first["b"]), 2)
        0.8

    Source:
        Saltelli and others (2010), "Variance Based Sensitivity Analysis of Model Output. Design
        and Estimator for the Total Sensitivity Index".
    """
    space, posterior = inner(problem), inner(model)
    if posterior.shape[1] != len(space.inputs):
        raise ValueError(
            f"the model has {posterior.shape[1]} inputs, but the problem has {space.inputs}"
        )
    fixed = None if x is None else space.vector(x, "x", bounded=False)
    free = len(space.design) if fixed is None else 0
    names = space.names[len(space.design) - free :]
    order = posterior.labels.inputs
    order = order if order and set(order) == set(space.inputs) else space.inputs
    columns = [space.names.index(name) for name in order]
    places = _label_places(posterior.labels, space, order)

    outputs = posterior.labels.outputs or ("",)
    logged = np.array([isinstance(name, Logarithm) for name in outputs])
    for name in (
        n for n in outputs if re.fullmatch(r"ln\(.+\)", n) and not isinstance(n, Logarithm)
    ):
        warnings.warn(f"these are the indices of {name}, and not of {name[3:-1]}", stacklevel=3)

    def mean(u: np.ndarray) -> np.ndarray:
        design = (
            space.from_unit(space.lattice.scattered(ndtr(u[:, :free]))) if fixed is None else fixed
        )
        X = space.points(design, u[:, free:])[:, columns]
        for column, own in places.items():
            X[:, column] = own[X[:, column].astype(int)]
        values = np.asarray(model.mean(X))
        return np.where(logged, np.exp(values * logged), values)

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
