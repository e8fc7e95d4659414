"""Sobol' indices measure variance-based sensitivity on a surrogate."""

import re
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from jkrig.common.display import brief, titled
from jkrig.common.facade import inner
from jkrig.kriging.categories import place_of
from jkrig.kriging.columns import Labels
from jkrig.kriging.predictor import Predictor
from jkrig.numerics.precision import with_float64
from jkrig.numerics.seeds import Seed, number_of
from jkrig.numerics.types import Rng
from jkrig.problem.problem import Problem
from jkrig.problem.space import InputSpace
from jkrig.problem.variables import Design
from jkrig.sampling.densities import normal_points
from jkrig.sampling.marginals.forms import FARTHEST, Marginal

# Discrete inputs' scores get so many Gibbs sweeps. Each keeps at most a share ρ² of its start.
_SWEEPS = 50


class SobolIndices(NamedTuple):
    """`SobolIndices` map each input's name to a number, or to one for each output of the model."""

    first: dict[str, np.ndarray]
    total: dict[str, np.ndarray]

    def __repr__(self) -> str:
        first, total = jax.tree.map(lambda index: brief(np.round(index, 3)), tuple(self))
        record = {name: f"first {first[name]}, total {total[name]}" for name in self.first}
        return titled("SobolIndices", record)


class _Copula(NamedTuple):
    """A `_Copula` is the joint law of the inputs' normal scores, and draws conditional samples."""

    correlation: np.ndarray
    marginals: tuple[Marginal | None, ...]  # It is None where the score itself is the input.
    rng: Rng

    @property
    def correlated(self) -> np.ndarray:
        return np.count_nonzero(self.correlation, axis=1) > 1

    def redrawn(self, scores: np.ndarray, kept: np.ndarray, fresh: np.ndarray) -> np.ndarray:
        """Give scores that keep the `kept` inputs' values, with the others drawn given those.

        What the kept inputs do not explain is taken from the independent sample `fresh`.
        """
        precision = np.linalg.inv(self.correlation[np.ix_(kept, kept)])
        known = self._within_values(scores[:, kept], np.flatnonzero(kept), precision)
        return fresh + (known - fresh[:, kept]) @ precision @ self.correlation[kept]

    def _within_values(
        self, scores: np.ndarray, places: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        """Draw other scores that give the same values of the inputs.

        A discrete value tells only the stretch in which its score lies. To keep the score itself
        would credit the input with more than it tells of those that are correlated with it.
        """
        scores, stretches = scores.copy(), {}
        for column, place in enumerate(places):
            if self.correlated[place] and (marginal := self.marginals[place]):
                ends = np.array(marginal.stretch(scores[:, column]))
                if np.any(ends[0] < ends[1]):
                    stretches[column] = ends
        for _ in range(_SWEEPS if len(stretches) > 1 else 1):
            for column, ends in stretches.items():
                deviation = precision[column, column] ** -0.5
                centre = scores[:, column] - scores @ precision[column] * deviation**2
                drawn = _normals_between((ends - centre) / deviation, self.rng)
                scores[:, column] = np.clip(centre + deviation * drawn, *ends)
        return scores


def _normals_between(ends: np.ndarray, rng: Rng) -> np.ndarray:
    """Draw a truncated normal for each pair of ends, which unlike in SciPy may be equal."""
    side = np.where(ends[0] > 0, -1, 1)  # Only the lower tail keeps its digits.
    first, last = ndtr(side * ends)
    return side * ndtri(first + (last - first) * rng.random(len(side))).clip(-FARTHEST, FARTHEST)


def _label_places(
    model: Labels, space: InputSpace, order: tuple[str, ...]
) -> dict[int, np.ndarray]:
    """Give by column the model's places for the problem's labels, which it may order otherwise."""
    own, places = dict(zip(space.inputs, space.labels.categories or (), strict=False)), {}
    for column, known in enumerate(model.categories or [None] * len(order)):
        labels = own.get(order[column])
        if labels and not known and order[column] in space.uncertain:
            continue  # The model took these numbered categories for ordered values.
        found = [place_of(label, known or ()) for label in labels or ()]
        if bool(known) != bool(labels) or None in found:
            raise ValueError(f"{order[column]!r} has the labels {labels}, but in the model {known}")
        if found:
            places[column] = np.array(found)
    return places


@with_float64
def sobol_indices(
    model: Predictor,
    problem: Problem,
    *,
    x: Design | None = None,
    samples: int = 8192,
    seed: Seed = 0,
) -> SobolIndices:
    """First-order and total Sobol' indices of the model's mean under the problem's inputs.

    The first-order index is the share of the variance that an input explains alone, through its
    correlations too. The total index is the share that remains when all other inputs are known, so
    that of a correlated input may be the smaller.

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
        and Estimator for the Total Sensitivity Index". Kucherenko, Tarantola and Annoni (2012),
        "Estimation of Global Sensitivity Indices for Models with Dependent Variables".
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

    # Stored models of studies may be of a response's logarithm, and then say so in its name.
    for name in (own for own in posterior.labels.outputs or () if re.fullmatch(r"ln\(.+\)", own)):
        warnings.warn(f"these are the indices of {name}, and not of {name[3:-1]}", stacklevel=3)

    def mean(scores: np.ndarray) -> np.ndarray:
        unit = ndtr(scores[:, :free])
        design = space.from_unit(space.lattice.scattered(unit)) if fixed is None else fixed
        X = space.points(design, space.from_scores(scores[:, free:]))[:, columns]
        for column, own in places.items():
            X[:, column] = own[X[:, column].astype(int)]
        return np.asarray(model.mean(X))

    rng = np.random.default_rng(number_of(seed))
    mixing = block_diag(np.eye(free), space.random.mixing)
    copula = _Copula(mixing @ mixing.T, (None,) * free + space.random.marginals, rng)
    A, B = (u @ mixing.T for u in np.split(normal_points(samples, 2 * len(names), rng), 2, axis=1))
    at_a, at_b = mean(A), mean(B)
    centre = np.mean([at_a, at_b], axis=(0, 1))
    variance = np.var([at_a, at_b], axis=(0, 1)) + 1e-300
    indices = SobolIndices({}, {})
    for index, name in enumerate(names):  # These are Saltelli's and Jansen's estimators.
        own = np.arange(len(names)) == index
        if copula.correlated[index]:
            sharing = mean(copula.redrawn(B, own, A))
            differing = mean(copula.redrawn(A, ~own, B))
        else:  # One sample then shares only this input with B, and differs only in it from A.
            sharing = differing = mean(np.where(own, B, A))
        indices.first[name] = np.mean((at_b - centre) * (sharing - at_a), axis=0) / variance
        indices.total[name] = np.mean((differing - at_a) ** 2, axis=0) / (2 * variance)
    return indices
