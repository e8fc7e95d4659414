"""This module names the types that arguments may have."""

from collections.abc import Iterable
from types import ModuleType
from typing import Any, Protocol

import jax
import numpy as np
from numpy.typing import ArrayLike

# `Floats` is an array on the device or the host. A function that takes both has an argument `xp`.
Floats = jax.Array | np.ndarray
Namespace = ModuleType  # `numpy` or `jax.numpy`
Rng = np.random.Generator


class Columns(Protocol):
    """`Columns` is a table whose columns are found by name, such as a dict or a data frame."""

    def keys(self) -> Iterable[str]: ...

    def __getitem__(self, name: str, /) -> ArrayLike: ...


Tabular = ArrayLike | Columns

# `Json` is whatever `json` reads and writes. Code that takes it checks its structure.
Json = Any
