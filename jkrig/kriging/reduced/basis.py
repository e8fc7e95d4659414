"""This module finds the principal components of some rows, and the error of truncating them."""

from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

Values = TypeVar("Values", bound=Floats)

_FOLDS = 10
# A Gram matrix squares the singular values, so below this share of the largest they are rounding.
_ROUNDING = 1e-7


class Basis(Pytree):
    centre: Floats  # (entries,)
    unit: Floats  # (entries,): the units in which the vectors are orthonormal
    vectors: Floats  # (components, entries)
    truncation: Floats  # (entries,): the variance of a new row that the vectors leave unexplained

    def coefficients(self, rows: Values) -> Values:
        return cast(Values, (rows - self.centre) / self.unit @ self.vectors.T)

    def expanded(self, coefficients: Values) -> Values:
        return cast(Values, coefficients @ self.vectors * self.unit + self.centre)

    def spread(self, variances: Values) -> Values:
        """Give the entries' variances from those of independent components."""
        return cast(Values, variances @ self.vectors**2 * self.unit**2)

    def moments(self, mean: Values, variance: Values) -> tuple[Values, Values]:
        return self.expanded(mean), cast(Values, self.spread(variance) + self.truncation)


def _principal(rows: np.ndarray) -> np.ndarray:
    """Give the principal axes as orthonormal rows, the strongest first.

    They come from a Gram matrix, since an SVD of 10⁵ columns takes many times as long.
    """
    wide = rows.shape[0] < rows.shape[1]
    values, axes = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = np.flatnonzero(values > _ROUNDING**2 * values[-1])[::-1]
    if not wide:
        return axes[:, kept].T
    vectors = axes[:, kept].T @ rows / np.sqrt(values[kept, None])
    # The weakest axes have lost their orthogonality to rounding, so it is restored.
    return np.linalg.solve(np.linalg.cholesky(vectors @ vectors.T), vectors)


@dataclass(frozen=True)
class Components:
    """`Components` hold all the principal components of some rows, before any truncation."""

    centre: np.ndarray
    unit: np.ndarray
    vectors: np.ndarray
    scores: np.ndarray  # (rows, components)

    @classmethod
    def of(cls, rows: np.ndarray, unit: np.ndarray | float = 1.0) -> "Components":
        # This form is exact for a constant entry.
        centre = rows[0] + np.mean(rows - rows[0], axis=0)
        offsets = (rows - centre) / unit
        size = np.abs(offsets).max() or 1.0  # Squares of huge or tiny units would overflow.
        vectors = _principal(offsets := offsets / size)
        return cls(centre, unit * np.full(len(centre), size), vectors, offsets @ vectors.T)

    @property
    def rank(self) -> int:
        return len(self.vectors)

    def first(self, count: int) -> np.ndarray:
        """Give the scores of the first `count` components. Beyond the rank they are zero."""
        return np.pad(self.scores[:, :count], ((0, 0), (0, max(count - self.rank, 0))))

    def basis(self, count: int) -> Basis:
        """Give the basis of the first `count` components.

        Its truncation error is cross-validated, since the rows that made a basis understate it.
        """
        folds, squares = np.arange(len(self.scores)) % _FOLDS, np.zeros(len(self.centre))
        for fold in np.unique(folds) if self.rank else ():
            others = self.scores[folds != fold]
            own = self.scores[folds == fold] - others.mean(axis=0)
            axes = _principal(others - others.mean(axis=0))[:count]
            squares += np.sum(((own - own @ axes.T @ axes) @ self.vectors) ** 2, axis=0)
        vectors = np.pad(self.vectors[:count], ((0, max(count - self.rank, 0)), (0, 0)))
        return Basis(self.centre, self.unit, vectors, squares / len(folds) * self.unit**2)
