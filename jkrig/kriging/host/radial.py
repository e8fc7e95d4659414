"""Correlations that depend on one distance, with their derivatives."""

from typing import NamedTuple

import jax
import numpy as np

from jkrig.kriging import kernels
from jkrig.kriging.data import Data
from jkrig.kriging.kernels import Kernel

_BLOCK = 2**14  # Elements of one block: its few temporaries stay in the processor's cache.
_RADIAL = kernels.Gaussian, kernels.Matern32, kernels.Matern52, kernels.Blend, kernels.LearnedMetric


def suits_host(kernel: Kernel, data: Data) -> bool:
    radial = type(kernel) in _RADIAL and not getattr(kernel, "product", False)
    return radial and data.direction is None and jax.default_backend() == "cpu"


class Radial(NamedTuple):
    """One group's kernel, without the cost of building a pytree for each trial."""

    kind: type[Kernel]
    lengths: np.ndarray
    roughness: float
    directions: np.ndarray  # (0, inputs) without a learned metric

    @classmethod
    def of(cls, kernel: Kernel, group: int) -> "Radial":
        lengths = np.asarray(kernel.lengths)[group]
        roughness = kernel.roughness[group] if hasattr(kernel, "roughness") else 0.0
        directions = kernel.directions[group] if hasattr(kernel, "directions") else ()
        return cls(type(kernel), lengths, roughness, np.reshape(directions, (-1, len(lengths))))

    def features(self, Z: np.ndarray) -> np.ndarray:
        """Points whose Euclidean distances are the kernel's."""
        scaled = Z / self.lengths
        return np.hstack([scaled, Z @ self.directions.T]) if len(self.directions) else scaled

    def profile(self, squared: np.ndarray) -> tuple[np.ndarray, ...]:
        """The correlation, its derivative in the squared distance, and for a blend in roughness."""
        if self.kind is kernels.Gaussian:
            smooth = np.exp(-0.5 * squared)
            return smooth, -0.5 * smooth
        if self.kind is kernels.Matern32:
            decay = np.exp(-(h := np.sqrt(3 * squared)))
            return (1 + h) * decay, -1.5 * decay
        # In place where it can be, since this is a third of a likelihood's cost.
        falling = np.sqrt(5 * squared)
        rough = np.exp(-falling)
        falling += 1
        falling *= rough
        rough *= 5 / 3 * squared
        rough += falling
        if self.kind is kernels.Matern52:
            return rough, -5 / 6 * falling
        smooth, share = np.exp(-0.5 * squared), self.roughness
        rough -= smooth
        falling *= -5 / 6 * share
        falling += (share - 1) / 2 * smooth
        smooth += share * rough
        return smooth, falling, rough

    def slopes(self, Z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(rows, inputs): at each row, the gradient of the weighted correlations with all rows."""
        from scipy.spatial.distance import cdist

        features, height = self.features(Z), max(4, _BLOCK // len(Z))
        weighted = weights[:, None] * np.hstack([np.ones((len(Z), 1)), features])
        blocks = (features[start : start + height] for start in range(0, len(Z), height))
        sums = np.vstack(
            [self.profile(cdist(block, features, "sqeuclidean"))[1] @ weighted for block in blocks]
        )
        return 2 * (sums[:, :1] * features - sums[:, 1:]) @ self.features(np.eye(Z.shape[1])).T

    def triangles(self, features: np.ndarray) -> list[np.ndarray]:
        """`profile` for all pairs, in LAPACK's order. Only what is below the diagonal counts."""
        rows, norms = len(features), np.einsum("ij,ij->i", features, features)
        doubled = -2 * features.T

        def block(start: int, stop: int) -> tuple[np.ndarray, ...]:
            squared = features[start:stop] @ doubled[:, start:]
            squared += norms[start:stop, None] + norms[start:]
            return self.profile(np.abs(squared, out=squared))

        if rows * rows <= _BLOCK / 2:
            return [part.T for part in block(0, rows)]
        wholes: list[np.ndarray] = []
        height = max(4, min(_BLOCK // rows, rows // 4 + 1))
        for start in range(0, rows, height):
            parts = block(start, start + height)
            wholes = wholes or [np.zeros((rows, rows)) for _ in parts]
            for whole, part in zip(wholes, parts, strict=True):
                whole[start : start + height, start:] = part
        return [whole.T for whole in wholes]
