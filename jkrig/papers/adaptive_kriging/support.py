"""The support points of each trust region follow the hybrid design of Steps 2 and 3."""

from typing import NamedTuple

import numpy as np

from jkrig.numerics.types import Rng
from jkrig.optimize.box import Box
from jkrig.problem.simulations import Simulations
from jkrig.problem.space import InputSpace
from jkrig.sampling.densities import Mixture, log_normal
from jkrig.sampling.designs import space_filling


class Support(NamedTuple):
    """A `Support` holds a region and how each simulation was drawn, so that runs can be reused."""

    box: Box
    wanted: np.ndarray  # These count the filling points and the target points.
    ratios: np.ndarray  # Each run has p(θ)/f(θ) if it is a target point, or else zero.
    first: int = 0  # Simulations before this row are not reused.
    halo: float = 0.0  # Later ones are reused only within this distance of the box.

    @staticmethod
    def adopted(space: InputSpace, data: Simulations, wanted: np.ndarray) -> "Support":
        """Give a support around the latest simulations.

        The study's own runs count as filling and target points, in the proportions of `wanted`.
        """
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
        """Give the rows of the newest points of each kind at the box, or all if those failed."""
        kinds = zip(self._kinds(space, data), self.wanted, strict=True)
        rows = np.sort(np.concatenate([rows[::-1][:count] for rows, count in kinds]))
        return rows if np.sum(~data.failed[rows]) > 1 else np.arange(len(data))

    def lacking(
        self, space: InputSpace, data: Simulations, last: Box | None, share: float, rng: Rng
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the designs that fill the box to a `share` of its points, and a count by kind."""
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
        """Draw θ for the `lacking` designs, uniformly within `reach` or from the `density`."""
        (units, missing), randoms = designs, len(space.uncertain)
        filling = reach * (2 * space_filling(missing[0], randoms, rng) - 1)
        target = np.resize(density.draw(max(missing[1], 1), rng).u, (missing[1], randoms))
        ratios = np.pad(np.exp(log_normal(target) - density.log_density(target)), (missing[0], 0))
        order = rng.permutation(missing.sum())
        points = space.at(rng.permutation(units), np.vstack([filling, target])[order])
        return self._replace(ratios=np.append(self.weights(data), ratios[order])), points
