"""A response keeps the bounds that its runs show: its sign, and a plateau at either extreme."""

from typing import NamedTuple

import numpy as np

from jkrig.numerics.precision import ROUNDING
from jkrig.numerics.types import Floats

# A bound is only one that the runs have not yet passed, if the surrogate passes it by so many of
# its deviations.
_SURE = 6.0


class Bounds(NamedTuple):
    """`Bounds` have a row for the lower and one for the upper side, and a column for each entry."""

    levels: np.ndarray  # They are infinite where the runs show none.
    rests: np.ndarray  # Several runs lie on the bound, which is a plateau.
    rounding: np.ndarray
    has_steps: np.ndarray  # The other runs repeat their values too, as a count's do.

    @classmethod
    def of(cls, rows: np.ndarray) -> "Bounds":
        """Find the bounds of the runs' (rows, entries) values."""
        ends = np.stack([rows.min(axis=0), rows.max(axis=0)])
        rests, sides = np.sum(rows[:, None] == ends, axis=0) > 1, np.array([[-1], [1]])
        levels = np.where(rests, ends, np.where(sides * ends <= 0, 0.0, sides * np.inf))
        ordered = np.sort(rows, axis=0)[1:-1]
        is_inner = (ordered > ends[0]) & (ordered < ends[1])
        repeats = np.sum((np.diff(ordered, axis=0) == 0) & is_inner[1:], axis=0)
        has_steps = 2 * repeats >= is_inner.sum(axis=0)
        return cls(levels, rests, ROUNDING * np.abs(ends).max(axis=0), has_steps)

    def kept(
        self, values: np.ndarray, deviations: np.ndarray, noise: Floats | float = 0.0
    ) -> np.ndarray:
        """Bring back the values that only the surrogate's error has taken beyond a bound.

        They go onto a plateau, and are mirrored in a bound that the response only approaches.
        Random `noise` of this deviation may truly pass the latter, but never a plateau.
        """
        for side, level, rests in zip((-1, 1), self.levels, self.rests, strict=True):
            beyond = (side * (values - level)).clip(0)
            is_error = beyond <= _SURE * (deviations + rests * noise) + self.rounding
            # A staircase may have a further step, but nothing passes another plateau.
            is_error = (beyond > 0) & (is_error | rests & ~self.has_steps)
            values = np.where(is_error, level - side * beyond * ~rests, values)
        return values
