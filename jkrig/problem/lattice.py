"""A lattice holds the allowed designs, and maps them to the unit cube.

Each variable's range is the unit interval, by its logarithm if it spans decades. A search may
pass between the allowed values of an ordered variable; there is nothing between labels.
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from jkrig.numerics.types import Floats, Namespace, Rng
from jkrig.problem.axes import Axis, Labelled, Steps


@dataclass(frozen=True)
class Lattice:
    """A `Lattice` has an axis for each design variable. Designs lie on the last axis of arrays."""

    axes: tuple[Axis, ...]

    @cached_property
    def lower(self) -> np.ndarray:
        return np.array([axis.low for axis in self.axes], float)

    @cached_property
    def upper(self) -> np.ndarray:
        return np.array([axis.high for axis in self.axes], float)

    @cached_property
    def steps(self) -> dict[int, Steps]:
        """Give the discrete variables' axes, by their place in a design."""
        return {i: axis for i, axis in enumerate(self.axes) if isinstance(axis, Steps)}

    @cached_property
    def discrete(self) -> np.ndarray:
        return np.array([isinstance(axis, Steps) for axis in self.axes], bool)

    @cached_property
    def labelled(self) -> np.ndarray:
        return np.array([isinstance(axis, Labelled) for axis in self.axes], bool)

    @cached_property
    def logarithmic(self) -> np.ndarray:
        return np.array([axis.logarithmic for axis in self.axes], bool)

    @property
    def size(self) -> float:
        """Give the number of designs, which is infinite if any variable is continuous."""
        return prod(float(getattr(axis, "count", np.inf)) for axis in self.axes)

    @cached_property
    def centre(self) -> np.ndarray:
        middle = self.from_unit(self.scattered(np.full(len(self.axes), 0.5)))
        return np.where(self.discrete | self.logarithmic, middle, (self.lower + self.upper) / 2)

    def _straightened(self, x: np.ndarray) -> np.ndarray:
        if not self.logarithmic.any():
            return x
        return np.where(self.logarithmic, np.log(np.maximum(x, 1e-300)), x)

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self._straightened(self.lower), self._straightened(self.upper)

    def stretched(self, unit: Floats, xp: Namespace = np) -> np.ndarray:
        """Apply the smooth part of `from_unit`."""
        low, high = self._ends
        x = low + unit * (high - low)
        if not self.logarithmic.any():
            return x
        return xp.where(self.logarithmic, xp.exp(x * self.logarithmic), x)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        x = np.clip(self.stretched(unit), self.lower, self.upper)
        if self.logarithmic.any():  # The ends are the user's own numbers.
            x = np.select([unit <= 0, unit >= 1], [self.lower, self.upper], x)
        for place, axis in self.steps.items():
            x[..., place] = axis.settled(x[..., place])
        return x

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        low, high = self._ends
        return (self._straightened(x) - low) / (high - low)

    def stretch(self, x: np.ndarray) -> np.ndarray:
        """Give the derivative of `from_unit`, at a design."""
        low, high = self._ends
        return (high - low) * np.where(self.logarithmic, x, 1.0)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """Give the allowed designs that are nearest to these."""
        x = np.array(x)
        for place, axis in self.steps.items():
            x[..., place] = axis.nearest(x[..., place])
        return x

    def allowed(self, units: np.ndarray) -> np.ndarray:
        """Give the nearest allowed designs, in the unit cube."""
        return self.with_ranks(units, np.rint(self.ranks(units))) if self.steps else units

    def ranks(self, units: np.ndarray) -> np.ndarray:
        """Give the ranks of the discrete variables' values, and zero for the other variables."""
        x, ranks = self.from_unit(units), np.zeros(np.shape(units))
        for place, axis in self.steps.items():
            ranks[..., place] = axis.rank(x[..., place])
        return ranks

    def with_ranks(self, units: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Keep the continuous variables, and set the discrete ones to these ranks."""
        x = np.ones(ranks.shape)
        for place, axis in self.steps.items():
            x[..., place] = axis.at(ranks[..., place])
        return np.where(self.discrete, self.to_unit(x), units)

    @cached_property
    def counts(self) -> np.ndarray:
        """Give the number of each variable's values, or 1 for a continuous one."""
        return np.array([getattr(axis, "count", 1) for axis in self.axes], float)

    def scattered(self, shares: np.ndarray) -> np.ndarray:
        """Turn uniform shares into designs in which all a variable's values are equally likely."""
        return self.with_ranks(shares, np.floor(shares * self.counts)) if self.steps else shares

    def mutated(self, units: np.ndarray, rng: Rng) -> np.ndarray:
        """Give allowed designs, with on average half a discrete variable changed in each."""
        if not self.steps:
            return units
        moves = rng.choice([-1, 1], units.shape) * rng.geometric(0.6, units.shape)
        ranks, anywhere = (
            np.rint(self.ranks(units)),
            np.floor(rng.random(units.shape) * self.counts),
        )
        changed = rng.random(units.shape) < 0.5 / len(self.steps)
        moved = np.where(self.labelled, anywhere, ranks + moves)
        return self.with_ranks(units, np.where(changed, moved, ranks))

    def neighbours(self, unit: np.ndarray) -> np.ndarray:
        """List the designs that differ by one step, or by one label."""
        own, rows = np.rint(self.ranks(unit)), []
        for place, axis in self.steps.items():
            near = range(axis.count) if self.labelled[place] else own[place] + np.array([-1, 1])
            others = (rank for rank in near if rank != own[place] and 0 <= rank < axis.count)
            rows += [np.where(np.arange(len(own)) == place, rank, own) for rank in others]
        return self.with_ranks(unit, np.reshape(rows, (-1, len(own))))

    def embedded(self, units: np.ndarray) -> np.ndarray:
        """Give coordinates for distances, in which any two labels are a range apart."""
        if not self.labelled.any():
            return units
        ranks, places = self.ranks(units), np.flatnonzero(self.labelled)
        flags = [ranks[..., [place]] == np.arange(self.counts[place]) for place in places]
        return np.concatenate([units[..., ~self.labelled], *(f / np.sqrt(2) for f in flags)], -1)
