"""Finding the Pareto set of the surrogate: by NSGA-II, or by ε-constraints on gradients."""

from typing import Any, NamedTuple

import numpy as np

from jkrig.problem.known import Known
from jkrig.problem.measures import NEGLIGIBLE
from jkrig.problem.population import Population
from jkrig.sampling.densities import sobol
from jkrig.strategies.base import Box
from jkrig.strategies.modu_aim.fronts import dominated, log_chance
from jkrig.strategies.parts.goals import Goal, Goals
from jkrig.strategies.parts.solver import FEASIBLE, shifted, solve


class Designs(NamedTuple):
    units: np.ndarray
    values: np.ndarray  # (designs, quantities)
    scores: np.ndarray

    def take(self, rows: Any) -> "Designs":
        return Designs(*(part[rows] for part in self))


def on_front_scale(goals: Goals, values: np.ndarray) -> np.ndarray:
    """The objectives' columns, with chances as logarithms: their decades all matter alike."""
    count = len(goals.task.objectives)
    chances = [goal.is_chance for goal in goals.entries[:count]]
    return np.where(chances, log_chance(values[:, :count]), values[:, :count])


def sample_count(goal: Goal, samples: int) -> int:
    """An expectation converges faster than a chance."""
    return samples if goal.is_chance else samples // 4


class Predictive:
    """All of a task's quantities on one surrogate and one set of samples, for many designs."""

    def __init__(
        self,
        goals: Goals,
        anchors: np.ndarray,
        samples: int,
        size: int,
        rng: np.random.Generator,
    ) -> None:
        self.goals = goals
        self.size = size
        self.count = len(goals.task.objectives)
        problem = goals.task.problem
        xs = problem._from_unit(anchors)
        self.populations = {}
        for index, goal in enumerate(goals.entries):
            if goal.integrand:
                drawn = goal.draw(sample_count(goal, samples), rng)
                widths = problem._upper - problem._lower
                self.populations[index] = Population(goal.integrand, drawn, xs, widths)

    def __call__(self, units: np.ndarray) -> Designs:
        xs = self.goals.task.problem._from_unit(units)
        columns = []
        for index, goal in enumerate(self.goals.entries):
            if isinstance(goal.quantity, Known):
                pairs: list[Any] = [(goal.quantity(x), None) for x in xs]
            else:
                population = self.populations[index]
                value = population.integrand.measure._value
                pairs = [(float(value(row)), row) for row in population.averages(xs, self.size)]
            columns.append([(pair[0], goal.score(*pair)) for pair in pairs])
        return Designs(units, *np.transpose(columns, (2, 1, 0)))

    def objectives(self, designs: Designs) -> np.ndarray:
        return on_front_scale(self.goals, designs.values)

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


def evolve(
    predictive: Predictive, previous: np.ndarray, generations: int, rng: np.random.Generator
) -> Designs:
    """pymoo's NSGA-II, started from the previous Pareto set among fresh designs."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.config import Config
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    Config.warnings["not_compiled"] = False
    size = predictive.size
    count = predictive.count
    dimension = previous.shape[1]

    class OnSurrogate(Problem):
        def _evaluate(self, units: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            designs = predictive(units)
            out["F"] = predictive.objectives(designs)
            out["G"] = predictive.violation(designs)

    kept = rng.permutation(previous)[: 3 * size // 4]
    first = np.vstack([kept, sobol(size - len(kept), dimension, rng)])
    problem = OnSurrogate(n_var=dimension, n_obj=count, n_ieq_constr=1, xl=0.0, xu=1.0)
    seed = int(rng.integers(2**31))
    result = minimize(problem, NSGA2(size, sampling=first), ("n_gen", generations), seed=seed)
    return predictive.front(predictive(result.pop.get("X")))


class Descent:
    """Gradient searches that minimise one objective with the others capped."""

    def __init__(
        self, predictive: Predictive, centre: np.ndarray, samples: int, rng: np.random.Generator
    ) -> None:
        self.predictive = predictive
        self.box = Box.whole(len(centre))
        goals = predictive.goals.entries
        scores = [goal.for_search(centre, sample_count(goal, samples), rng) for goal in goals]
        self.objectives = scores[: predictive.count]
        self.limits = scores[predictive.count :]

    def lowest(self, index: int, start: np.ndarray, caps: dict[int, float]) -> np.ndarray:
        """The least of objective `index`, with the scores of others at most their `caps`."""
        capped = [shifted(self.objectives[other], -cap) for other, cap in caps.items()]
        margins = np.full(len(self.limits), 2 * FEASIBLE)
        objective = self.objectives[index]
        point = start
        for _ in range(3):  # The front is judged on other samples, by which a limit may be broken.
            limits = [shifted(*pair) for pair in zip(self.limits, margins, strict=True)] + capped
            point = solve(objective, limits, self.box, point, tolerance=1e-4, steps=12).point
            if not self.limits:
                break
            excess = self.predictive(point[None]).scores[0, self.predictive.count :]
            if not np.any(excess > FEASIBLE):
                break
            margins = margins + 1.2 * np.maximum(excess, 0)
        return point

    def _extremes(self, designs: Designs) -> list[np.ndarray]:
        extremes = []
        for index, row in enumerate(np.argmin(self.predictive.objectives(designs), axis=0)):
            start, is_chance = designs.units[row], self.predictive.goals.entries[index].is_chance
            at_floor = is_chance and designs.values[row, index] <= NEGLIGIBLE
            extremes.append(start if at_floor else self.lowest(index, start, {}))
        return extremes

    def polish(self, front: Designs, rows: np.ndarray) -> Designs:
        """Push out each objective's extreme, and improve the designs `rows` with no loss."""
        found = self._extremes(front)
        for unit in front.units[rows]:
            caps = {i: score(unit)[0] for i, score in enumerate(self.objectives) if i}
            found.append(self.lowest(0, unit, caps))
        return self.predictive.front(self.predictive(np.vstack([front.units, found])))

    def epsilon_constraints(
        self, previous: np.ndarray, count: int, rng: np.random.Generator
    ) -> Designs:
        """Two objectives: the first is minimised under evenly spaced caps on the second."""
        units = np.vstack([previous, sobol(64, previous.shape[1], rng)])
        pool = self.predictive.front(self.predictive(units))
        ends = np.array(self._extremes(pool))
        found = [ends[0]]
        goal = self.predictive.goals.entries[1]
        levels = self.predictive.objectives(pool)[:, 1]
        highest, lowest = self.predictive.objectives(self.predictive(ends))[:, 1]
        # An end at the floor of chances is only the first design found there, not the best.
        at_floor = goal.is_chance and lowest <= np.log(NEGLIGIBLE)
        for cap in np.linspace(highest, lowest, count)[1 : count if at_floor else -1]:
            nearest = pool.units[np.argmin(np.abs(levels - cap))]
            score = goal.score(np.exp(cap) if goal.is_chance else cap)
            found.append(self.lowest(0, nearest, {1: score}))
        return self.predictive.front(self.predictive(np.vstack([found, ends[1:]])))
