"""`Predictive` estimates a task's quantities at many designs, on one surrogate and sample set."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.population import ANCHORS, Population
from jkrig.learning.tuning import TUNING
from jkrig.numerics.types import Rng
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.solver import FEASIBLE
from jkrig.optimize.subproblem import Subproblem
from jkrig.questions.front.dominance import dominated, log_probability
from jkrig.sampling.densities import sobol
from jkrig.sampling.designs import farthest_points


class Designs(NamedTuple):
    units: np.ndarray
    values: np.ndarray  # (designs, quantities)
    scores: np.ndarray

    def take(self, rows: np.ndarray) -> "Designs":
        return Designs(*(part[rows] for part in self))


def on_front_scale(subproblem: Subproblem, values: np.ndarray) -> np.ndarray:
    """Give the objectives' columns, with probabilities as logarithms, since all decades matter."""
    count = len(subproblem.task.objectives)
    logarithmic = [criterion.is_probability for criterion in subproblem.criteria[:count]]
    return np.where(logarithmic, log_probability(values[:, :count]), values[:, :count])


def sample_count(criterion: Criterion, samples: int) -> int:
    """Give a criterion's sample size. An expectation converges faster, and takes a quarter."""
    return samples if any(part.is_rare for part in criterion.parts) else samples // 4


@dataclass(frozen=True)
class Predictive:
    subproblem: Subproblem
    populations: tuple[Population | None, ...]  # There is one for each criterion.
    size: int  # One call evaluates this many designs.

    @classmethod
    def of(
        cls, subproblem: Subproblem, near: np.ndarray, samples: int, size: int, rng: Rng
    ) -> "Predictive":
        space = subproblem.task.space
        along = near[farthest_points(near, near[:0], ANCHORS - TUNING.free_anchors)]
        anchors = space.from_unit(
            np.vstack([along, sobol(TUNING.free_anchors, near.shape[1], rng)])
        )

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
            estimates = (
                population.estimates(xs, self.size) if population else [Estimate(0.0)] * len(xs)
            )
            if known := criterion.known:
                estimates = [
                    e._replace(value=e.value + known(x).value)
                    for e, x in zip(estimates, xs, strict=True)
                ]
            columns.append([(estimate.value, criterion.scale(estimate)) for estimate in estimates])
        return Designs(units, *np.transpose(columns, (2, 1, 0)))

    def objectives(self, designs: Designs) -> np.ndarray:
        return on_front_scale(self.subproblem, designs.values)

    def excess(self, designs: Designs) -> np.ndarray:
        """Give how far each design breaks each constraint. A target allows for sampling error."""
        scores = designs.scores[:, self.count :]
        is_target = [criterion.is_target for criterion in self.subproblem.criteria[self.count :]]
        return np.where(is_target, np.abs(scores) - TUNING.target_slack, scores)

    def violation(self, designs: Designs) -> np.ndarray:
        excess = self.excess(designs)
        return np.sum(excess * (excess > FEASIBLE), axis=1)

    def front(self, designs: Designs) -> Designs:
        """Give the feasible non-dominated designs, or if none is feasible, the least infeasible."""
        violation = self.violation(designs)
        designs = designs.take(violation <= violation.min())
        designs = designs.take(np.unique(self.objectives(designs), axis=0, return_index=True)[1])
        objectives = self.objectives(designs)
        return designs.take(~dominated(objectives, objectives))
