"""A Gaussian-kernel support vector machine whose decision function is differentiable."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.columns import Names, by_name, names_of
from jkrig.kriging.compiling import host_jit
from jkrig.kriging.data import Data, Frame, capacity_for, read_data
from jkrig.kriging.kernels import Gaussian
from jkrig.kriging.precision import call_wide, hand_back
from jkrig.kriging.pytree import Pytree, static
from jkrig.kriging.tiles import tile_size, tiled
from jkrig.sampling.chunks import in_chunks


class Classifier(Pytree):
    """A boundary between two classes, made by `classify`."""

    _frame: Frame
    _vectors: Array
    _weights: Array
    _bias: Array
    _length: Array
    _names: Names = static(default=None)

    def decision(self, X: Any) -> Array:
        """s(x) = b + Σ αᵢ yᵢ K(x, xᵢ): positive for the class `True`, within ±1 in the margin."""
        X = by_name("the query", X, self._names)
        inputs = self._vectors.shape[1]
        if X.ndim not in (1, 2) or X.shape[-1] != inputs:
            raise ValueError(f"the query has shape {X.shape}, not (q, {inputs}) or ({inputs},)")
        return hand_back(call_wide(_decision, self, X), X)

    def _decide(self, X: Array) -> Array:
        closeness = Gaussian(self._length)._matrix(self._frame.inputs(X), self._vectors)
        return self._bias + closeness @ self._weights


def _decision(classifier: Classifier, X: Array) -> Array:
    values = tiled(classifier._decide, jnp.atleast_2d(X), tile_size(len(classifier._vectors)))
    return values.reshape(X.shape[:-1])


_decide = host_jit(Classifier._decide)


def decisions(classifier: Classifier, points: np.ndarray) -> np.ndarray:
    """For the host: any number of points, with no new compilation."""
    return in_chunks(partial(_decide, classifier), points, size=4096)


def classify(X: Any, labels: Any) -> Classifier:
    """Train a classifier on (n, d) points and (n,) truth values. Cross-validation sets its width.

    With one class only, the decision is that class everywhere.

    >>> boundary = jkrig.classify([[0.0], [1.0], [2.0], [3.0]], [False, False, True, True])
    >>> bool(boundary.decision([2.5]) > 0)
    True
    """
    data, vector = read_data(X, labels)
    if not vector or not np.isin(data.y, (0, 1)).all():
        raise ValueError("labels must be a vector of True and False")
    return train(data.X, data.y[:, 0] > 0)._replace(_names=names_of(X))


def train(X: np.ndarray, labels: np.ndarray, warp: np.ndarray | None = None) -> Classifier:
    frame = Frame.of(Data(X, np.zeros((len(X), 1)), np.ones(len(X))), warp)
    capacity = capacity_for(1)
    vectors = np.zeros((0, X.shape[1]))
    weights = np.zeros(0)
    bias = 1.0 if labels[0] else -1.0
    gamma = 1.0
    if 0 < labels.sum() < len(labels):
        machine = _best_machine(np.asarray(frame.inputs(X, np)), labels)
        vectors = machine.support_vectors_
        weights = machine.dual_coef_[0]
        bias = machine.intercept_[0]
        gamma = machine.gamma
        capacity = max(capacity, 2 ** (len(weights) - 1).bit_length())
    spare = capacity - len(weights)
    padded = np.pad(vectors, ((0, spare), (0, 0))), np.pad(weights, (0, spare))
    parts = frame, *padded, np.float64(bias), np.float64((2 * gamma) ** -0.5)
    return Classifier(*call_wide(tuple, parts))


def _best_machine(Z: np.ndarray, labels: np.ndarray) -> Any:
    from sklearn.svm import SVC

    # Dealing each class out in turn keeps both in every training fold.
    folds = np.empty(len(Z), dtype=int)
    folds[np.argsort(labels, kind="stable")] = np.arange(len(Z)) % 4
    lone = np.where(labels, labels.sum(), (~labels).sum()) == 1
    folds[lone] = -1

    def errors(settings: dict[str, float]) -> tuple[int, int]:
        def mistakes(trained: Any, tested: Any) -> int:
            machine = SVC(**settings).fit(Z[trained], labels[trained])
            return int(np.sum(machine.predict(Z[tested]) != labels[tested]))

        wrong = mistakes(slice(None), slice(None))
        missed = sum(mistakes(folds != fold, folds == fold) for fold in set(folds) - {-1})
        return 3 * wrong + missed, wrong  # A simulator is deterministic, so `wrong` weighs most.

    # On a tie the first, and so the smoothest, wins.
    gammas = np.array([0.1, 0.3, 1, 3, 10, 30]) / Z.shape[1]
    grid = [{"gamma": gamma, "C": C} for gamma in gammas for C in (1e3, 1e6)]
    return SVC(**min(grid, key=errors)).fit(Z, labels)
