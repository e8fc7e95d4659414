"""Branch and bound (Land and Doig 1960) around a smooth solver searches the allowed designs.

An ordered variable is relaxed to its range, and labels are tried in turn. On a surrogate, a local
optimum of the relaxation is no true bound, so it is also solved with each variable a step aside.
"""

import heapq
from collections.abc import Callable, Iterator
from itertools import count, product

import numpy as np

from jkrig.optimize.box import Box
from jkrig.optimize.solver import Solution, best_of
from jkrig.problem.lattice import Lattice

Solver = Callable[[np.ndarray, Box], Solution]  # It searches from a start, within a box.

# Up to this many combinations of labels are all tried; beyond it, one label changes at a time.
_COMBINATIONS = 24
# Once each combination has a design, so many relaxations may be solved for each ordered variable.
_RELAXATIONS = 6
# The best design moves at most so often to one nearby, by these numbers of steps.
_MOVES, _SIDESTEPS = 8, (-1, 1, -2, 2)
_WHOLE = 1e-3  # A rank this near to a whole number is that number.


class Branching:
    """A `Branching` is one search. Its `solutions` are allowed, and differ in discrete values."""

    def __init__(self, lattice: Lattice, solver: Solver) -> None:
        self.lattice, self.solver = lattice, solver
        self.ordered = lattice.discrete & ~lattice.labelled
        self._leaves: dict[bytes, Solution] = {}
        self._open: list[tuple[float, float, int, np.ndarray, Box]] = []
        self._order, self._relaxations = count(), 0

    @property
    def solutions(self) -> list[Solution]:
        """List the solutions, the best first."""
        return sorted(self._leaves.values(), key=lambda solution: solution[:2])

    def _held(self, unit: np.ndarray, held: np.ndarray) -> Box:
        return Box(np.where(held, unit, 0.0), np.where(held, unit, 1.0))

    def visit(self, unit: np.ndarray, *, again: bool = False) -> None:
        """Optimise the continuous variables, with the discrete ones as they are."""
        unit = self.lattice.allowed(unit)
        key = np.rint(self.lattice.ranks(unit)).tobytes()
        if again or key not in self._leaves:
            found = self.solver(unit, self._held(unit, self.lattice.discrete))
            self._leaves[key] = best_of([self._leaves.get(key, found), found])

    def search(self, *, relabel: bool = True) -> list[Solution]:
        """Search from the best design visited so far. Without `relabel`, its labels stay."""
        tried: set[bytes] = set()
        while starts := [s for s in self._labellings(relabel) if self._labels(s) not in tried]:
            tried.update(map(self._labels, starts))
            for start in starts:
                self._dive(*self._relaxed(start, self._held(start, self.lattice.labelled)))
        limit = self._relaxations + _RELAXATIONS * self.ordered.sum()
        while self._open and self._relaxations < limit:
            violation, value, _, point, box = heapq.heappop(self._open)
            if (violation, value) >= self.solutions[0][:2]:
                break
            self._dive(Solution(violation, value, point), box)
        for _ in range(_MOVES):
            best = self.solutions[0]
            for unit, place in self._sidesteps(best.point):
                node, box = self._relaxed(unit, self._held(unit, self.lattice.labelled | place))
                if node[:2] < self.solutions[0][:2]:
                    self._dive(node, box)
            if self.solutions[0] is best:
                break
        return self.solutions

    def _sidesteps(self, unit: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield designs a few steps away in one ordered variable, with that variable's mask."""
        lattice, ranks = self.lattice, np.rint(self.lattice.ranks(unit))
        for place, steps in product(np.eye(len(unit), dtype=bool)[self.ordered], _SIDESTEPS):
            if 0 <= (ranks + steps)[place] < lattice.counts[place]:
                yield lattice.with_ranks(unit, ranks + steps * place), place

    def _labels(self, unit: np.ndarray) -> bytes:
        return self.lattice.ranks(unit)[self.lattice.labelled].tobytes()

    def _labellings(self, relabel: bool) -> Iterator[np.ndarray]:
        lattice, best = self.lattice, self.solutions[0].point
        yield best
        counts, ranks = lattice.counts[lattice.labelled].astype(int), np.rint(lattice.ranks(best))
        if not relabel:
            return
        others = list(lattice.neighbours(best))
        if np.prod(counts, dtype=float) <= _COMBINATIONS:
            every = np.tile(ranks, (np.prod(counts, dtype=int), 1))
            every[:, lattice.labelled] = list(product(*map(range, counts)))
            others = list(lattice.with_ranks(best, every))
        yield from (unit for unit in others if self._labels(unit) != self._labels(best))

    def _relaxed(self, start: np.ndarray, box: Box) -> tuple[Solution, Box]:
        self._relaxations += 1
        return self.solver(start, box), box

    def _dive(self, node: Solution, box: Box) -> None:
        """Follow the better branch down to a design, and leave the others open."""
        for _ in range(2 * self.ordered.sum()):
            ranks = self.lattice.ranks(node.point)
            fractions = np.abs(ranks - np.rint(ranks)) * self.ordered
            if fractions.max() < _WHOLE:
                break
            # The coarsest variable costs most to round, so it is settled first.
            place = np.argmax(fractions / self.lattice.counts * (fractions >= _WHOLE))
            own = np.arange(len(ranks)) == place
            down, up = (self.lattice.with_ranks(node.point, f(ranks)) for f in (np.floor, np.ceil))
            halves = (
                box._replace(upper=np.where(own, down, box.upper)),
                box._replace(lower=np.where(own, up, box.lower)),
            )
            children = (self._relaxed(node.point, half) for half in halves)
            (node, box), (other, rest) = sorted(children, key=lambda child: child[0][:2])
            heapq.heappush(self._open, (*other[:2], next(self._order), other.point, rest))
        self.visit(node.point, again=True)


def best_allowed(
    lattice: Lattice, solver: Solver, starts: list[np.ndarray], *, relabel: bool = True
) -> list[Solution]:
    """List local optima among the allowed designs, the best first."""
    if not lattice.steps:
        found = (solver(start, Box.whole(len(start))) for start in starts)
        return sorted(found, key=lambda solution: solution[:2])
    branching = Branching(lattice, solver)
    for start in starts:
        branching.visit(start, again=True)
    return branching.search(relabel=relabel)
