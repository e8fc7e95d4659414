"""A sweep's designs are a grid over the swept variables, at given values of the others."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jkrig.common.entries import flattened
from jkrig.common.names import unknown
from jkrig.problem.space import InputSpace
from jkrig.problem.variables import Design

Over = str | Sequence[str] | Mapping[str, PyTree]
_USUAL = {1: 21, 2: 7}  # Each of so many variables gets so many values.
_MOST = 1000  # Each design is sampled after every fit.


class Grid(NamedTuple):
    ticks: dict[str, np.ndarray]  # These are the numbers that each swept variable takes.
    designs: np.ndarray  # Each row is one design, and the last variable moves fastest.

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ticks.values()))

    @property
    def middle(self) -> int:
        return int(np.ravel_multi_index([n // 2 for n in self.shape], self.shape))

    @property
    def landmarks(self) -> np.ndarray:
        """Give the rows of the corners and of the middle."""
        corners = np.arange(len(self.designs)).reshape(self.shape)[
            np.ix_(*[[0, -1]] * len(self.shape))
        ]
        return np.union1d(corners, self.middle)


def grid_of(space: InputSpace, over: Over, x: Design | None) -> Grid:
    names = [over] if isinstance(over, str) else over
    if not isinstance(names, list | tuple | Mapping) or not all(isinstance(n, str) for n in names):
        raise TypeError(
            "`over` is a design variable's name, a list of two, or a dict of the values for each; "
            f"not {over!r:.80}"
        )
    given = dict(names) if isinstance(names, Mapping) else dict.fromkeys(names)
    if len(given) not in _USUAL:
        raise ValueError(f"a sweep is over one or two design variables, not {len(given)}")
    for name in (name for name in given if name not in space.design):
        if name in space.groups:
            raise ValueError(f"{name!r} is uncertain; to sweep it, make it a design variable")
        raise ValueError(unknown("design variable", name, space.design))
    # A whole design, such as a search's answer, may be given, and its swept values are replaced.
    first = {name: space.named(space.centre)[name] for name in given}
    held = flattened(x or {}, space.design) | first
    base = space.vector(held, "x")
    ticks = {
        name: _ticks(space, held, name, own, _USUAL[len(given)]) for name, own in given.items()
    }
    if (count := int(np.prod([*map(len, ticks.values())]))) > _MOST:
        raise ValueError(f"a sweep takes at most {_MOST} designs, and `over` gives {count}")
    designs = np.tile(base, (count, 1))
    designs[:, list(map(space.design.index, ticks))] = list(product(*ticks.values()))
    return Grid(ticks, designs)


def _ticks(space: InputSpace, held: Design, name: str, values: PyTree, usual: int) -> np.ndarray:
    place, lattice = space.design.index(name), space.lattice
    if values is None:
        count = int(lattice.counts[place])
        if lattice.labelled[place] or lattice.discrete[place] and count <= usual:
            return lattice.steps[place].at(np.arange(count, dtype=float))
        units = np.tile(np.linspace(0, 1, usual)[:, None], len(space.design))
        return np.unique(space.from_unit(lattice.allowed(units))[:, place])
    listed = [] if isinstance(values, str) or not np.iterable(values) else list(values)
    numbers = np.unique([space.vector({**held, name: own}, "over")[place] for own in listed])
    if not len(numbers):
        raise ValueError(f"over[{name!r}] must be a list of values, not {values!r:.80}")
    return numbers
