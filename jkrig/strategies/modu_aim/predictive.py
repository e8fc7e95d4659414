"""All of a task's quantities on one surrogate and one set of samples, for many designs."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from jkrig.estimation.estimate import Exact
from jkrig.estimation.population import ANCHORS, Population
from jkrig.numerics.types import Rng
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.fronts import dominated, log_probability
from jkrig.optimize.solver import FEASIBLE
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.explicit import ExplicitFunction
from jkrig.sampling.densities import sobol
from jkrig.sampling.designs import farthest_points

# Of the designs at which the kriging variance is exact, this many lie anywhere.
_FREE_ANCHORS = 4


class Designs(NamedTuple):
    units: np.ndarray
    values: np.ndarray  # (designs, quantities)
    scores: np.ndarray

    def take(self, rows: np.ndarray) -> "Designs":
        return Designs(*(part[rows] for part in self))


def on_front_scale(subproblem: Subproblem, values: np.ndarray) -> np.ndarray:
    """The objectives' columns, with probabilities as logarithms: their decades all matter alike."""
    count = len(subproblem.task.objectives)
    logarithmic = [criterion.is_probability for criterion in subproblem.criteria[:count]]
    return np.where(logarithmic, log_probability(values[:, :count]), values[:, :count])


def sample_count(criterion: Criterion, samples: int) -> int:
    """An expectation converges faster than a probability."""
    return samples if criterion.is_probability or criterion.rarity else samples // 4


@dataclass(frozen=True)
class Predictive:
    subproblem: Subproblem
    populations: tuple[Population | None, ...]  # By criterion
    size: int  # Designs for one call

    @classmethod
    def of(
        cls, subproblem: Subproblem, near: np.ndarray, samples: int, size: int, rng: Rng
    ) -> "Predictive":
        space = subproblem.task.space
        along = near[farthest_points(near, near[:0], ANCHORS - _FREE_ANCHORS)]
        anchors = space.from_unit(np.vstack([along, sobol(_FREE_ANCHORS, near.shape[1], rng)]))

        def population(c: Criterion) -> Population | None:
            if not c.integrand:
                return None
            drawn = c.proposal.draw(sample_count(c, samples), rng)
            return Population(c.integrand, drawn, anchors, space.lattice)

        return cls(subproblem, tuple(map(population, subproblem.criteria)), size)

    @property
    def count(self) -> int:
        return len(self.subproblem.task.objectives)

    def __call__(self, units: np.ndarray) -> Designs:
        space = self.subproblem.task.space
        xs, columns = space.from_unit(units := space.lattice.allowed(units)), []
        for criterion, population in zip(self.subproblem.criteria, self.populations, strict=True):
            exact = Exact(cast(ExplicitFunction, criterion.quantity))
            estimates = population.estimates(xs, self.size) if population else map(exact, xs)
            columns.append([(estimate.value, criterion.scale(estimate)) for estimate in estimates])
        return Designs(units, *np.transpose(columns, (2, 1, 0)))

    def objectives(self, designs: Designs) -> np.ndarray:
        return on_front_scale(self.subproblem, designs.values)

    def violation(self, designs: Designs) -> np.ndarray:
        excess = designs.scores[:, self.count :]
        return np.sum(excess * (excess > FEASIBLE), axis=1)

    def front(self, designs: Designs) -> Designs:
        """The feasible, non-dominated designs; if none is feasible, the nearest to it."""
        violation = self.violation(designs)
        designs = designs.take(violation <= violation.min())
        designs = designs.take(np.unique(self.objectives(designs), axis=0, return_index=True)[1])
        objectives = self.objectives(designs)
        return designs.take(~dominated(objectives, objectives))
