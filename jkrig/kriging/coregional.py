"""The covariance of simulators of several fidelities (Kennedy and O'Hagan 2000).

Each level is a weighted sum of independent processes: one of its own, and those of cheaper levels.
Level 0 is the full simulator, and the only one that users query.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.kernels import Kernel, Offset
from jkrig.kriging.own_kernels import correlation_of
from jkrig.numerics.types import Floats


class Coregional(Kernel):
    """As a kernel it is the full simulator's correlation. `lengths` sum up those of its parts."""

    parts: tuple[Kernel, ...]
    loadings: Floats  # (levels, parts), in deviations of the full simulator; its own row has norm 1
    noise: Floats  # (levels,): that of a cheap run, over the full simulator's variance

    def __post_init__(self) -> None:
        """Only `fit` makes one, from arrays."""

    @classmethod
    def of(cls, parts: tuple[Kernel, ...], loadings: np.ndarray, noise: np.ndarray) -> "Coregional":
        """All have a leading axis of groups."""
        rates = np.stack([np.asarray(part.lengths) ** -2.0 for part in parts], axis=1)
        lengths = np.einsum("gp,gpi->gi", loadings[:, 0] ** 2, rates) ** -0.5
        return cls(lengths, parts, loadings, noise)

    def correlation(self, offset: Offset) -> Array:
        each = [correlation_of(part)(offset * self.lengths / part.lengths) for part in self.parts]
        return self.loadings[0] ** 2 @ jnp.stack(each)

    def of_level(self, levels: Floats | None) -> Array:
        """(points, parts) loadings; one row for all if they are the full simulator's."""
        return jnp.asarray(self.loadings)[np.zeros(1, int) if levels is None else levels]

    def of_terms(self, levels: Floats | None, terms: int) -> Array:
        """(points, terms): each part has an equal block of the trend, weighted as the part is."""
        return jnp.repeat(self.of_level(levels), terms // len(self.parts), axis=1)
