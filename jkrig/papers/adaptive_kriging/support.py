"""The support points of each trust region: the hybrid design of Steps 2 and 3."""

from typing import NamedTuple

import numpy as np

from jkrig.numerics.types import Rng
from jkrig.optimize.box import Box
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.sampling.densities import Mixture, log_normal
from jkrig.sampling.designs import space_filling


class Support(NamedTuple):
    """It remembers how each simulation was drawn, so as to use it again."""

    box: Box
    wanted: np.ndarray  # Filling points and target points
    ratios: np.ndarray  # For each simulation, p(θ)/f(θ) of a target point, or zero
    first: int = 0  # Earlier simulations are not used again,
    halo: float = 0.0  # and others only within this distance from the box.

    @staticmethod
    def adopted(space: InputSpace, data: Simulations, wanted: np.ndarray) -> "Support":
        """Around the latest simulations. The study's own count as both kinds, in these shares."""
        # A region takes over some points of the one before, so only the latest are surely its own.
        units = space.units(data.points[-max(min(data.proposed, wanted.sum() // 4), 1) :])
        box = Box((units.min(axis=0) - 1e-3).clip(0, 1), (units.max(axis=0) + 1e-3).clip(0, 1))
        own = np.resize(np.repeat([0.0, 1.0], wanted), data.proposed)
        return Support(box, wanted, np.pad(own, (len(data) - len(own), 0)))

    def weights(self, data: Simulations) -> np.ndarray:
        return np.pad(self.ratios, (0, len(data)))[: len(data)]

    def _kinds(self, space: InputSpace, data: Simulations) -> list[np.ndarray]:
        near = Box(self.box.lower - self.halo, self.box.upper + self.halo)
        inside, target = near.holds(space.units(data.points)), self.weights(data) > 0
        inside[: self.first] = False
        return [np.flatnonzero(inside & ~target), np.flatnonzero(inside & target)]

    def rows(self, space: InputSpace, data: Simulations) -> np.ndarray:
        """The newest points of each kind at the box; all points if those failed."""
        kinds = zip(self._kinds(space, data), self.wanted, strict=True)
        rows = np.sort(np.concatenate([rows[::-1][:count] for rows, count in kinds]))
        return rows if np.sum(~data.failed[rows]) > 1 else np.arange(len(data))

    def lacking(
        self, space: InputSpace, data: Simulations, last: Box | None, share: float, rng: Rng
    ) -> tuple[np.ndarray, np.ndarray]:
        """Designs that bring all of the box up to a `share` of its points; and how many by kind."""
        wanted = np.ceil(share * self.wanted).astype(int)
        units = self.box.place(space_filling(wanted.sum(), len(space.design), rng))
        # Reused points crowd the overlap with the last region, and say little of the rest.
        crowded = last.holds(units) if last else np.ones(len(units), bool)
        short = wanted - [len(rows) for rows in self._kinds(space, data)]
        missing = np.maximum(short, wanted * np.mean(~crowded)).astype(int)
        return units[np.argsort(crowded, kind="stable")[: missing.sum()]], missing

    def drawn(
        self,
        space: InputSpace,
        data: Simulations,
        designs: tuple[np.ndarray, np.ndarray],
        reach: float,
        density: Mixture,
        rng: Rng,
    ) -> tuple["Support", np.ndarray]:
        """Points at the `lacking` designs: θ uniform within `reach`, or from the `density`."""
        (units, missing), randoms = designs, len(space.uncertain)
        filling = reach * (2 * space_filling(missing[0], randoms, rng) - 1)
        target = np.resize(density.draw(max(missing[1], 1), rng).u, (missing[1], randoms))
        ratios = np.pad(np.exp(log_normal(target) - density.log_density(target)), (missing[0], 0))
        order = rng.permutation(missing.sum())
        points = space.at(rng.permutation(units), np.vstack([filling, target])[order])
        return self._replace(ratios=np.append(self.weights(data), ratios[order])), points
