"""This module gives the covariance of several fidelities (Kennedy and O'Hagan 2000).

Each level is a weighted sum of independent processes: one of its own, and those of cheaper levels.
Level 0 is the full simulator, and the only one that users query.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.kernel_algebra import Kernel, Offset
from jkrig.kriging.kernels import is_general
from jkrig.kriging.own_kernels import function_of
from jkrig.numerics.types import Floats


class Coregional(Kernel):
    """A `Coregional` holds the kernels of the independent processes, and their weights by level.

    Used as a plain kernel, it is the full simulator's correlation. Its `lengths` summarise those of
    its parts.
    """

    parts: tuple[Kernel, ...]
    # The weights have the shape (levels, parts), and are in standard deviations of the full
    # simulator, whose own row therefore has the norm 1.
    loadings: Floats
    noise: Floats  # (levels,): a cheap run's noise variance over the full simulator's variance

    def __post_init__(self) -> None:
        """Skip the conversion of the fields, since only `fit` makes this kernel, from arrays."""

    @classmethod
    def of(
        cls, parts: tuple[Kernel, ...], loadings: np.ndarray, noise: np.ndarray, columns: int
    ) -> "Coregional":
        """Build the kernel from arguments that all have a leading axis of output groups."""
        unit = np.ones((len(noise), columns))
        rates = np.stack([unit if is_general(own) else own.lengths**-2.0 for own in parts], axis=1)
        lengths = np.einsum("gp,gpi->gi", loadings[:, 0] ** 2, rates) ** -0.5
        return cls(lengths, parts, loadings, noise)

    def correlation(self, offset: Offset) -> Array:
        each = [function_of(part)(offset * self.lengths / part.lengths) for part in self.parts]
        return self.loadings[0] ** 2 @ jnp.stack(each)

    def of_level(self, levels: Floats | None) -> Array:
        """Give the (points, parts) loadings, or with no `levels` the full simulator's one row."""
        return jnp.asarray(self.loadings)[np.zeros(1, int) if levels is None else levels]

    def of_terms(self, levels: Floats | None, terms: int) -> Array:
        """Give the (points, terms) weights of the trend's terms.

        Each part has an equal block of the terms, which is weighted as that part is.
        """
        return jnp.repeat(self.of_level(levels), terms // len(self.parts), axis=1)
