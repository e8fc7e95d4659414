"""What arguments may be."""

from collections.abc import Iterable
from types import ModuleType
from typing import Any, Protocol

import jax
import numpy as np
from numpy.typing import ArrayLike

# An array on the device or on the host. A function that takes both has an argument `xp`.
Floats = jax.Array | np.ndarray
Namespace = ModuleType  # `numpy` or `jax.numpy`
Rng = np.random.Generator


class Columns(Protocol):
    """Columns by name: a dict or a data frame."""

    def keys(self) -> Iterable[str]: ...

    def __getitem__(self, name: str, /) -> ArrayLike: ...


Tabular = ArrayLike | Columns

# What `json` reads and writes. Its users check its shape themselves.
Json = Any
