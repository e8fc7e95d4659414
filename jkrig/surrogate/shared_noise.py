"""Responses that one random draw of the simulator moves have correlated noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.posterior import Kriging
from jkrig.kriging.validation import loo_errors
from jkrig.numerics.types import Floats


class SharedNoise(NamedTuple):
    """`SharedNoise` gives each output's standardised noise as a mix of independent factors."""

    root: Floats  # (outputs, factors): its product with its transpose is the correlation matrix
    rows: Floats  # The correlations were estimated from so many runs.

    @classmethod
    def of(cls, model: Kriging) -> "SharedNoise":
        """Take the correlations of the standardised leave-one-out errors."""
        errors, variances = loo_errors(model)
        scores = errors / np.sqrt(variances + 1e-300)
        scores /= np.linalg.norm(scores, axis=0) + 1e-300
        return cls(_square(scores.T), np.array(float(len(scores))))

    def of_outputs(self, places: np.ndarray) -> "SharedNoise | None":
        """Give the noise of these outputs, or None if there are too few to share any."""
        if len(places) < 2:
            return None
        return self._replace(root=_square(np.asarray(self.root)[places]))

    def drawn(self, normals: Array) -> "SharedNoise":
        """Give correlations that the runs might as well have shown, from square `normals`.

        A sample covariance of whitened noise errs by 1/√rows in each entry, and its root by half.
        """
        errors = (normals + normals.T) / jnp.sqrt(2 * self.rows)
        root = self.root + self.root @ errors / 2
        return self._replace(root=root / (jnp.linalg.norm(root, axis=1, keepdims=True) + 1e-300))


def _square(root: np.ndarray) -> np.ndarray:
    """Give the root of the same correlations that has as many factors as outputs."""
    return np.linalg.qr(np.pad(root, ((0, 0), (0, len(root)))).T).R.T
