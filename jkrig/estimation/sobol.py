"""Sobol' indices measure variance-based sensitivity on a surrogate."""

import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jkrig.common.display import brief, titled
from jkrig.common.facade import inner
from jkrig.estimation.conditionals import Conditionals
from jkrig.kriging.categories import place_of
from jkrig.kriging.columns import Labels
from jkrig.kriging.predictor import Predictor
from jkrig.numerics.precision import with_float64
from jkrig.numerics.seeds import Seed, number_of
from jkrig.problem.problem import Problem
from jkrig.problem.space import InputSpace
from jkrig.problem.variables import Design
from jkrig.sampling.densities import normal_points

_BLOCKS = 8  # Each block of Sobol' points is a net of its own, and their scatter gives an error.
_PAIRED = 512  # The kriging error's covariance is taken among so many samples.


class _Indices(NamedTuple):
    first: dict[str, np.ndarray]
    total: dict[str, np.ndarray]


class SobolIndices(_Indices):
    """`SobolIndices` map each input's name to a number, or to one for each output of the model.

    They unpack as `first, total`. `first_error` and `total_error` hold their standard errors.
    """

    first_error: dict[str, np.ndarray]
    total_error: dict[str, np.ndarray]

    @classmethod
    def of(cls, rows: Mapping[str, np.ndarray]) -> "SobolIndices":
        """Make them from each input's first and total index, and then those two's errors."""
        first, total, *errors = ({name: own[i] for name, own in rows.items()} for i in range(4))
        indices = cls(first, total)
        indices.first_error, indices.total_error = errors
        return indices

    def _rows(self) -> dict[str, np.ndarray]:
        kinds = *self, self.first_error, self.total_error
        return {name: np.array([own[name] for own in kinds]) for name in self.first}

    def __repr__(self) -> str:
        record = {}
        for name, (*indices, first, total) in self._rows().items():
            errors = (
                brief(np.vectorize(lambda e: float(f"{e:.1g}"))(own)) for own in (first, total)
            )
            parts = zip(("first", "total"), np.round(indices, 3), errors, strict=True)
            record[name] = ", ".join(f"{kind} {brief(own)} ± {error}" for kind, own, error in parts)
        return titled("SobolIndices", record)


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
        `first` and `total`, each by input name; an array or a field is one input. `first_error` and
        `total_error` are their standard errors, from the sample and from the model's own error.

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
    return SobolIndices.of(index_rows(model, inner(problem), x, samples, number_of(seed)))


def index_rows(
    model: Predictor, space: InputSpace, x: Design | None, samples: int, seed: int
) -> dict[str, np.ndarray]:
    """Give the rows that `SobolIndices.of` takes."""
    posterior = inner(model)
    if posterior.shape[1] != len(space.inputs):
        raise ValueError(
            f"the model has {posterior.shape[1]} inputs, but the problem has {space.inputs}"
        )
    fixed = None if x is None else space.vector(x, "x", bounded=False)
    free = len(space.design) if fixed is None else 0
    order = posterior.labels.inputs
    order = order if order and set(order) == set(space.inputs) else space.inputs
    columns = [space.names.index(name) for name in order]
    places = _label_places(posterior.labels, space, order)

    # Stored models of studies may be of a response's logarithm, and then say so in its name.
    for name in (own for own in posterior.labels.outputs or () if re.fullmatch(r"ln\(.+\)", own)):
        warnings.warn(f"these are the indices of {name}, and not of {name[3:-1]}", stacklevel=4)

    def inputs(scores: np.ndarray) -> np.ndarray:
        unit = ndtr(scores[:, :free])
        design = space.from_unit(space.lattice.scattered(unit)) if fixed is None else fixed
        X = space.points(design, space.from_scores(scores[:, free:]))[:, columns]
        for column, own in places.items():
            X[:, column] = own[X[:, column].astype(int)]
        return X

    def mean(scores: np.ndarray) -> np.ndarray:
        return np.asarray(model.mean(inputs(scores)))

    rng = np.random.default_rng(seed)
    law = Conditionals(space, free, space.centre if fixed is None else fixed, rng)
    size = free + len(space.uncertain)
    A, B = (u @ law.mixing.T for u in np.split(normal_points(samples, 2 * size, rng), 2, axis=1))
    at_a, at_b = mean(A), mean(B)
    centre = np.mean([at_a, at_b], axis=(0, 1))
    squares = ((at_a - centre) ** 2 + (at_b - centre) ** 2) / 2 + 1e-300
    variance = squares.mean(axis=0)
    of_a, of_b = (np.asarray(model.covariance(inputs(own[:_PAIRED]))) / variance for own in (A, B))
    groups = {name: [place] for place, name in enumerate(space.design[:free])}
    groups |= {name: [free + place for place in own] for name, own in space.groups.items()}
    rows = {}
    for name, group in groups.items():  # These are Saltelli's and Jansen's estimators.
        if law.is_independent(own := np.isin(np.arange(size), group)):
            # One sample then shares only this input with B, and differs only in it from A.
            sharing = differing = mean(np.where(own, B, A))
        else:
            sharing, differing = mean(law.redrawn(B, own, A)), mean(law.redrawn(A, ~own, B))
        terms = (at_b - centre) * (sharing - at_a), (differing - at_a) ** 2 / 2
        first, total = (part.mean(axis=0) / variance for part in terms)
        # To first order, an error e of the model moves an index by the mean of e times these.
        slopes = (
            sharing - at_a - first * (at_b - centre),
            at_a - differing - total * (at_a - centre),
        )
        errors = [
            np.hypot(_sampling_error(part, squares), _model_error(2 * slope / variance**0.5, among))
            for part, slope, among in zip(terms, slopes, (of_b, of_a), strict=True)
        ]
        rows[name] = np.array([first, total, *errors])
    return rows


def _sampling_error(terms: np.ndarray, squares: np.ndarray) -> np.ndarray:
    count = min(_BLOCKS, len(terms))
    blocks = zip(*(np.array_split(own, count) for own in (terms, squares)), strict=True)
    ratios = [above.sum(axis=0) / below.sum(axis=0) for above, below in blocks]
    return np.std(ratios, axis=0) / np.sqrt(max(count - 1, 1))


def _model_error(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Give an index's kriging deviation, from the covariance as a share of the model's variance."""
    slopes = slopes[: len(covariance)] / len(covariance)
    linear = np.einsum("i...,ij...,j...->...", slopes, covariance, slopes)
    # The error has a variance of its own too, which may fall to any one input.
    own = np.einsum("ii...->...", covariance) / len(covariance) - covariance.mean(axis=(0, 1))
    return np.sqrt(np.maximum(linear, 0) + own**2).clip(max=1)
