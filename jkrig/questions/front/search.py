"""The surrogate's Pareto set is found by NSGA-II, or by gradients under ε-constraints."""

import numpy as np

from jkrig.estimation.estimate import Estimate
from jkrig.measures.measure import NEGLIGIBLE
from jkrig.numerics.types import Rng
from jkrig.optimize.branching import best_allowed
from jkrig.optimize.solver import FEASIBLE, shifted, solver_of
from jkrig.questions.front.dominance import greatest_hypervolume
from jkrig.questions.front.predictive import Designs, Predictive, sample_count
from jkrig.sampling.densities import sobol


def evolve(predictive: Predictive, previous: np.ndarray, generations: int, rng: Rng) -> Designs:
    """Run pymoo's NSGA-II, starting from the previous Pareto set and some fresh designs."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.config import Config
    from pymoo.core.problem import Problem
    from pymoo.core.repair import Repair
    from pymoo.optimize import minimize

    Config.warnings["not_compiled"] = False
    size = predictive.size
    count = predictive.count
    dimension = previous.shape[1]
    tried = list[Designs]()

    class OnSurrogate(Problem):
        def _evaluate(
            self, units: np.ndarray, out: dict[str, np.ndarray], *_: object, **__: object
        ) -> None:
            tried.append(designs := predictive(units))
            out["F"] = predictive.objectives(designs)
            out["G"] = predictive.violation(designs)

    lattice = predictive.subproblem.task.space.lattice

    class Allowed(Repair):
        """`Allowed` mutates discrete variables, which NSGA-II's short steps leave unchanged."""

        def _do(self, problem: Problem, units: np.ndarray, **_: object) -> np.ndarray:
            return lattice.mutated(units, rng)

    kept = rng.permutation(previous)[: 3 * size // 4]  # The rest keep the search global.
    first = np.vstack([kept, sobol(size - len(kept), dimension, rng)])
    problem = OnSurrogate(n_var=dimension, n_obj=count, n_ieq_constr=1, xl=0.0, xu=1.0)
    seed = int(rng.integers(2**31))
    if lattice.size <= size * generations / 4:  # Trying them all is cheaper.
        ranks = np.array(list(np.ndindex(*lattice.counts.astype(int))), float)
        return predictive.front(predictive(lattice.with_ranks(0 * ranks, ranks)))
    method = NSGA2(size, sampling=first, **({"repair": Allowed()} if lattice.steps else {}))
    found = minimize(problem, method, ("n_gen", generations), seed=seed).pop.get("X")
    front = predictive.front(predictive(np.vstack([found, previous]) if lattice.steps else found))
    # Crowding distances spread a curve well, but not a surface (Kukkonen and Deb 2006).
    return _chosen_by_volume(predictive, front, tried, rng) if count > 2 else front


def _chosen_by_volume(
    predictive: Predictive, front: Designs, tried: list[Designs], rng: Rng
) -> Designs:
    pool = Designs(*map(np.vstack, zip(front, *tried, strict=True)))
    pool = pool.take(predictive.violation(pool) <= predictive.violation(front).max())
    points, ranges = map(predictive.objectives, (pool, front))
    return predictive.front(pool.take(greatest_hypervolume(points, ranges, predictive.size, rng)))


class Descent:
    """A `Descent` minimises one objective by gradients, with the others capped."""

    def __init__(self, predictive: Predictive, centre: np.ndarray, samples: int, rng: Rng) -> None:
        self.predictive = predictive
        self.lattice = predictive.subproblem.task.space.lattice
        self.criteria = predictive.subproblem.criteria
        scores = [c.score(centre, sample_count(c, samples), rng) for c in self.criteria]
        self.objectives = scores[: predictive.count]
        self.limits = scores[predictive.count :]

    def lowest(self, index: int, start: np.ndarray, caps: dict[int, float]) -> np.ndarray:
        """Minimise the objective `index`, with the scores of the others at most their `caps`."""
        capped = [shifted(self.objectives[other], -cap) for other, cap in caps.items()]
        limited = self.criteria[self.predictive.count :]
        is_bound = np.array([not criterion.is_target for criterion in limited], bool)
        margins = 2 * FEASIBLE * is_bound
        objective, point = self.objectives[index], start
        for _ in range(3):  # The front is judged on other samples, by which a limit may be broken.
            triples = zip(limited, self.limits, margins, strict=True)
            limits = [
                own for c, score, by in triples for own in c.limits(shifted(score, by))
            ] + capped
            solver = solver_of(objective, limits, tolerance=1e-4, steps=12)
            point = best_allowed(self.lattice, solver, [point], relabel=False)[0].point
            if not self.limits:
                break
            excess = self.predictive.excess(self.predictive(point[None]))[0] * is_bound
            if not np.any(excess > FEASIBLE):
                break
            margins = margins + 1.2 * np.maximum(excess, 0)
        return point

    def _extremes(self, designs: Designs) -> list[np.ndarray]:
        extremes = []
        for index, row in enumerate(np.argmin(self.predictive.objectives(designs), axis=0)):
            start, is_probability = designs.units[row], self.criteria[index].is_probability
            at_floor = is_probability and designs.values[row, index] <= NEGLIGIBLE
            extremes.append(start if at_floor else self.lowest(index, start, {}))
        return extremes

    def polish(self, front: Designs, rows: np.ndarray) -> Designs:
        """Push out each objective's extreme, and improve the designs `rows` with no loss."""
        found = self._extremes(front)
        for unit in front.units[rows]:
            caps = {i: score(unit)[0] for i, score in enumerate(self.objectives) if i}
            found.append(self.lowest(0, unit, caps))
        return self.predictive.front(self.predictive(np.vstack([front.units, found])))

    def epsilon_constraints(self, previous: np.ndarray, count: int, rng: Rng) -> Designs:
        """Minimise the first of two objectives under evenly spaced caps on the second."""
        units = np.vstack([previous, sobol(64, previous.shape[1], rng)])
        pool = self.predictive.front(self.predictive(units))
        ends = np.array(self._extremes(pool))
        found = [ends[0]]
        capped = self.criteria[1]
        levels = self.predictive.objectives(pool)[:, 1]
        highest, lowest = self.predictive.objectives(self.predictive(ends))[:, 1]
        # An end at the floor of probabilities is only the first design found there, not the best.
        at_floor = capped.is_probability and lowest <= np.log(NEGLIGIBLE)
        for cap in np.linspace(highest, lowest, count)[1 : count if at_floor else -1]:
            nearest = pool.units[np.argmin(np.abs(levels - cap))]
            score = capped.scale(Estimate(np.exp(cap) if capped.is_probability else cap))
            found.append(self.lowest(0, nearest, {1: score}))
        return self.predictive.front(self.predictive(np.vstack([found, ends[1:]])))
