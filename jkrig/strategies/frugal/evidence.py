"""What the surrogate's posterior says about where the optimum is, and how much is left to gain."""

from dataclasses import dataclass

import numpy as np

from jkrig.sampling.densities import sobol
from jkrig.strategies.base import Box
from jkrig.strategies.parts.goals import Goal, Goals
from jkrig.strategies.parts.uncertainty import Doubt, doubt

_DRAWS = 1000


def _shape(goal: Goal, centre: np.ndarray, width: float, rng: np.random.Generator) -> np.ndarray:
    """Rows that span the region: long along the objective's valleys, short across them."""
    axes = np.eye(len(centre))
    if not goal.integrand or len(centre) == 1:
        return axes
    score = goal.for_search(centre, 512, rng)
    steps = np.where(centre < 0.5, 1, -1) * width / 5
    here = score(centre)[1]
    hessian = np.nan_to_num(
        [(score(centre + s * a)[1] - here) / s for s, a in zip(steps, axes, strict=True)]
    )
    curvatures, directions = np.linalg.eigh(hessian + hessian.T)
    curvatures = np.maximum(np.abs(curvatures), 0.08 * np.abs(curvatures).max()) + 1e-300
    return (directions * np.sqrt(curvatures.min() / curvatures)).T


def probe_designs(
    goals: Goals,
    centre: np.ndarray,
    width: float,
    rivals: list[np.ndarray],
    everywhere: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Designs to compare, `centre` first, and each one's radius in the region (inf outside)."""
    dimension = len(centre)
    count = 16 * -(-(2 * dimension + 22) // 16)
    far = [rival for rival in rivals if np.abs(rival - centre).max() > width / 4]
    far += list(sobol(8 * everywhere, dimension, rng))
    spare = count - 1 - 2 * dimension - len(far)
    directions = rng.standard_normal((spare // 2, dimension))
    radii = np.linspace(0.15, 0.8, len(directions))[:, None]
    inner = radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension), inner])
    shape = _shape(goals.entries[0], centre, width, rng)
    shaped = np.clip(centre + width / 2 * offsets @ shape, 0, 1)
    # A probe that a bound has pushed back says nothing about the region's edge.
    moved = np.abs(shaped - centre).max(axis=1)
    reach = np.minimum(np.linalg.norm(offsets, axis=1), 8 * moved / width)
    # The shape comes from the surrogate, so other probes fill the region whatever it believes.
    filling = Box.around(centre, width).place(sobol(spare - len(inner), dimension, rng))
    reach = np.append(reach, 2 * np.abs(filling - centre).max(axis=1) / width)
    return np.vstack([shaped, filling, *far]), np.append(reach, np.full(len(far), np.inf))


@dataclass(frozen=True)
class Evidence:
    """Some designs, the present best first, compared under the joint posterior."""

    goals: Goals
    designs: np.ndarray
    radii: np.ndarray
    doubts: list[Doubt]
    wins: np.ndarray  # The posterior probability that each design is the best
    gain: float  # The expected gain over the first design, in the objective's score
    tolerance: float

    @classmethod
    def gather(
        cls,
        goals: Goals,
        designs: np.ndarray,
        radii: np.ndarray,
        tolerance: float,
        rng: np.random.Generator,
    ) -> "Evidence":
        few_rows = goals.surrogate.model._shape[0] < 256
        doubts = [
            doubt(goal, designs, 512 if goal.is_chance and few_rows else 256, rng)
            for goal in goals.entries
        ]
        objective, *constraints = (entry.draws(_DRAWS, rng) for entry in doubts)
        violation = np.zeros_like(objective)
        for entry, draws in zip(doubts[1:], constraints, strict=True):
            # The search has held the first design to its limits, on more samples.
            offset = entry.scores[0] if abs(entry.scores[0]) < 0.1 else 0
            violation += np.maximum(draws - offset, 0)
        best = np.lexsort((objective, violation))[:, 0]
        draw = np.arange(_DRAWS)
        feasible = violation[draw, best] == 0
        gains = np.maximum(objective[:, 0] - objective[draw, best], 0) * feasible
        wins = np.bincount(best, minlength=len(designs)) / _DRAWS
        return cls(goals, designs, radii, doubts, wins, float(gains.mean()), tolerance)

    def _unit(self, index: int) -> float:
        """The change in a goal's score that counts as 100 %."""
        goal = self.goals.entries[index]
        score = self.doubts[index].scores[0]
        if goal.is_chance:
            level = goal.score(0.5) if goal.constraint else score
            return 1 / np.clip(abs(level) + 0.5, 1, 8)  # About d(probit) / d(ln H)
        return 0.2 * (1.0 if goal.constraint else np.clip(abs(score), 0.02, 1))

    def _allowed(self, index: int) -> float:
        """The kriging deviation at which a goal is known well enough."""
        factor = 3 if self.goals.entries[index].constraint else 9
        return self.tolerance * self._unit(index) * factor

    def suffices(self, error: float, premium: float, slack: float) -> bool:
        """Whether more simulations would change the answer by less than the tolerance.

        `error` and `premium` are the objective's. `slack` widens the limits on noisy estimates.
        """
        objective = self.doubts[0]
        negligible = self.goals.entries[0].is_chance and objective.scores[0] < -7
        known = objective.deviations[0] <= slack * self._allowed(0)
        known &= premium * objective.steepness[0] <= 0.9 * (1 + slack) * self._allowed(0)
        noise = min(error * objective.steepness[0], self._allowed(0))
        small = max(self.tolerance * self._unit(0), noise / 2)
        if not negligible and not (known and self.gain <= slack * small):
            return False
        for index, entry in enumerate(self.doubts[1:], start=1):
            # The sum of stakes, the error if all parts err together, guards the linear estimate.
            deviation = max(entry.deviations[0], entry.stakes[0].sum() / 4)
            if deviation > self._allowed(index) and abs(entry.scores[0]) < 4 * deviation:
                return False
        return self._no_feasible_rival()

    def _no_feasible_rival(self) -> bool:
        infeasible = any(entry.scores[0] > 0.1 for entry in self.doubts[1:])
        hopeful = np.all([e.scores < 3 * e.deviations for e in self.doubts[1:]], axis=0)
        return not (infeasible and np.any(hopeful))

    def growth(self, blocked: bool) -> float:
        """The factor on the region: it grows while the optimum may lie at its edge."""
        near = np.isfinite(self.radii)
        at_edge = self.wins[near & (self.radii > 0.7)].sum() / max(self.wins[near].sum(), 1e-9)
        # A surrogate that is still rough may be wrong about the region too, so it shrinks slowly.
        shrink = 0.75 if self.doubts[0].deviations[0] <= self._allowed(0) else 0.9
        return 1.4 if blocked else 1.2 if at_edge > 0.4 else 1.0 if at_edge > 0.08 else shrink

    def priorities(self) -> list[np.ndarray]:
        """For each goal, how much each design deserves more simulations."""
        near = np.isfinite(self.radii)
        # Contrast across the region is what locates an optimum that no constraint pins down.
        spread = 0.6 if self.goals.entries[0].integrand else 0.15
        shares = (1 - spread) * self.wins + spread * near / near.sum()
        shares[0] += 0.1 if spread > 0.5 else 0.5
        priorities = []
        for index, (goal, entry) in enumerate(zip(self.goals.entries, self.doubts, strict=True)):
            deviations = np.maximum(entry.deviations, entry.stakes.sum(axis=(1, 2)) / 4)
            need = np.minimum(deviations / self._allowed(index), 3) + 0.01
            if goal.constraint:
                need *= np.exp(-0.5 * (entry.scores / (2 * deviations + 0.2)) ** 2) + 1e-3
            priorities.append(shares * need)
        return priorities
