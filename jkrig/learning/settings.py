"""Users hold a strategy as a frozen dataclass of settings, which are checked at once."""

from collections.abc import Callable
from typing import get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from jkrig.common.names import require_flag
from jkrig.kriging.fitting.exact import require_kernel


class Strategy:
    """`Strategy` is the base of all strategies. Each has a `Method`, which does the work."""

    def _require(self, *, positive: str = "", fractions: str = "", **choices: tuple) -> None:
        """Check the named settings, and a `kernel`, before any simulation is paid for."""
        self._require_numbers(positive, "be positive", lambda value: value > 0)
        self._require_numbers(fractions, "lie between 0 and 1", lambda v: (v >= 0) & (v <= 1))
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}")
        for name, kind in get_type_hints(type(self)).items():
            if kind is bool:
                require_flag(name, getattr(self, name))
        kernel, rule = getattr(self, "kernel", None), getattr(self, "acquisition", None)
        require_kernel("auto" if kernel is None else kernel)
        if isinstance(rule, type):
            raise TypeError(
                f"acquisition must be an object, such as {rule.__name__}(), not a class"
            )
        if not (rule is None or callable(rule)):
            raise TypeError(f"acquisition must be a jkrig.Acquisition or a function, not {rule!r}")

    def _require_numbers(
        self, names: str, rule: str, holds: Callable[[np.ndarray], ArrayLike]
    ) -> None:
        hints = get_type_hints(type(self))
        for name in names.split():
            value, kind = getattr(self, name), str(hints[name])
            if value is None and "None" in kind:
                continue
            numbers = np.asarray(value)
            if numbers.shape != ((2,) if "tuple" in kind else ()):
                shape = "two numbers" if "tuple" in kind else "one number"
                raise ValueError(f"{name} must be {shape}, not {value!r}")
            if numbers.dtype.kind not in "iuf" or not np.all(holds(numbers)):
                raise ValueError(f"{name} must {rule}, not {value!r}")
            if "int" in kind:  # A count may be written as 1e4.
                if not np.all(np.isfinite(numbers) & (numbers == numbers.round())):
                    raise ValueError(f"{name} must be a whole number, not {value!r}")
                whole = numbers.astype(int).tolist()
                object.__setattr__(self, name, tuple(whole) if numbers.ndim else whole)
