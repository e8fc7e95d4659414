"""This module trains a Gaussian-kernel support vector machine with a differentiable decision."""

from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jkrig.kriging.columns import Names, by_name, names_of
from jkrig.kriging.correlations import correlation_matrix
from jkrig.kriging.data import Data, Scaling, capacity_for
from jkrig.kriging.kernels import Gaussian
from jkrig.kriging.reading import read_data
from jkrig.numerics.compiling import Effort, host_jit
from jkrig.numerics.precision import call_in_float64, to_caller_precision
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.tiles import in_chunks, tile_size, tiled
from jkrig.numerics.types import Tabular

if TYPE_CHECKING:
    from sklearn.svm import SVC


class Boundary(Pytree):
    """A `Boundary` is a trained support vector machine."""

    scaling: Scaling
    vectors: Array
    weights: Array
    bias: Array
    length: Array

    def decision(self, X: Array) -> Array:
        closeness = correlation_matrix(Gaussian(self.length), self.scaling.inputs(X), self.vectors)
        return self.bias + closeness @ self.weights

    def decisions(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the decision from the host at any number of points, with no new compilation."""
        return in_chunks(partial(_decision, self), points, size=4096)


_decision = host_jit(Boundary.decision, effort=Effort.MEDIUM)


class Classifier(Pytree):
    """A boundary between two classes, made by `classify`.

    Example:
        >>> boundary = jkrig.classify([[0.0], [1.0], [2.0], [3.0]], [False, False, True, True])
        >>> (boundary.decision([[0.5], [2.5]]) > 0).tolist()
        [False, True]

    Source:
        Cortes and Vapnik (1995), "Support-Vector Networks".
    """

    _boundary: Boundary
    _names: Names = eqx.field(static=True)

    def decision(self, X: Tabular) -> Array:
        """s(x) = b + Σ αᵢ yᵢ K(x, xᵢ), which is differentiable.

        Args:
            X: (q, d) points or one point, matched by name if the training points had names.

        Returns:
            A number for each: positive for the class `True`, and within ±1 in the margin.
        """
        X = by_name("the query", X, self._names)
        inputs = self._boundary.vectors.shape[1]
        if X.ndim not in (1, 2) or X.shape[-1] != inputs:
            raise ValueError(f"the query has shape {X.shape}, not (q, {inputs}) or ({inputs},)")
        return to_caller_precision(call_in_float64(_tiled_decision, self._boundary, X), X)


def _tiled_decision(boundary: Boundary, X: Array) -> Array:
    values = tiled(boundary.decision, jnp.atleast_2d(X), tile_size(len(boundary.vectors)))
    return values.reshape(X.shape[:-1])


def classify(X: Tabular, labels: ArrayLike) -> Classifier:
    """Train a support vector machine. Cross-validation sets the width of its Gaussian kernel.

    Args:
        X: (n, d) points.
        labels: (n,) truth values. With one class only, the decision is that class everywhere.

    Returns:
        A classifier with a differentiable `decision`.

    Example:
        >>> boundary = jkrig.classify([[0.0], [1.0], [2.0], [3.0]], [False, False, True, True])
        >>> bool(boundary.decision([2.5]) > 0)
        True

    Source:
        Cortes and Vapnik (1995), "Support-Vector Networks".
    """
    data, vector = read_data(X, labels)
    if not vector or not np.isin(data.y, (0, 1)).all():
        raise ValueError("labels must be a vector of True and False")
    return Classifier(train(np.asarray(data.X), np.asarray(data.y[:, 0] > 0)), names_of(X))


def train(
    X: np.ndarray, labels: np.ndarray, warp: np.ndarray | None = None, levels: tuple[int, ...] = ()
) -> Boundary:
    scaling = Scaling.of(Data(X, np.zeros((len(X), 1)), np.ones(len(X))), warp, levels)
    capacity = capacity_for(1)
    vectors = np.zeros((0, len(scaling.scale)))
    weights = np.zeros(0)
    bias = 1.0 if labels[0] else -1.0
    gamma = 1.0
    if 0 < labels.sum() < len(labels):
        machine = _best_machine(np.asarray(scaling.inputs(X, np)), labels)
        vectors = machine.support_vectors_
        weights = machine.dual_coef_[0]
        bias = machine.intercept_[0]
        gamma = machine.gamma
        capacity = max(capacity, 2 ** (len(weights) - 1).bit_length())
    spare = capacity - len(weights)
    padded = np.pad(vectors, ((0, spare), (0, 0))), np.pad(weights, (0, spare))
    parts = scaling, *padded, np.float64(bias), np.float64((2 * gamma) ** -0.5)
    return Boundary(*call_in_float64(tuple, parts))


def _best_machine(Z: np.ndarray, labels: np.ndarray) -> "SVC":
    from sklearn.svm import SVC

    # Dealing each class out over the folds in turn keeps both classes in every training set.
    folds = np.empty(len(Z), dtype=int)
    folds[np.argsort(labels, kind="stable")] = np.arange(len(Z)) % 4
    lone = np.where(labels, labels.sum(), (~labels).sum()) == 1
    folds[lone] = -1

    def errors(settings: dict[str, float]) -> tuple[int, int]:
        def mistakes(trained: slice | np.ndarray, tested: slice | np.ndarray) -> int:
            machine = SVC(**settings).fit(Z[trained], labels[trained])
            return int(np.sum(machine.predict(Z[tested]) != labels[tested]))

        wrong = mistakes(slice(None), slice(None))
        missed = sum(mistakes(folds != fold, folds == fold) for fold in set(folds) - {-1})
        # A simulator is deterministic, so errors on the training points weigh most.
        return 3 * wrong + missed, wrong

    # On a tie the first setting, which is the smoothest, wins.
    gammas = np.array([0.1, 0.3, 1, 3, 10, 30]) / Z.shape[1]
    grid = [{"gamma": gamma, "C": C} for gamma in gammas for C in (1e3, 1e6)]
    return SVC(**min(grid, key=errors)).fit(Z, labels)
