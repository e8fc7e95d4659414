"""This module selects a trend's terms by genetic search: dynamic kriging (Zhao et al. 2011)."""

from collections.abc import Callable
from functools import cache
from math import comb

import jax
import numpy as np

from jkrig.kriging.posterior import Kriging
from jkrig.kriging.system import Targets
from jkrig.kriging.trends import Trend, polynomial_terms
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.linalg import join_blocks
from jkrig.numerics.types import Rng

# Higher powers are numerically dependent, and swing wildly outside the data.
_HIGHEST_DEGREE = 6
_MOST_CANDIDATES = 250
# The search ends when its best has stood for this many generations.
_POPULATION, _GENERATIONS = 40, 15


def highest_degree(rows: int, inputs: int) -> int:
    """Give the largest degree P with C(inputs + P, P) ≤ rows − 1, within this module's limits."""
    limit = min(rows - 1, _MOST_CANDIDATES)
    return max((p for p in range(_HIGHEST_DEGREE + 1) if comb(inputs + p, p) <= limit), default=0)


@host_jit
def _whitened(model: Kriging, trend: Trend) -> tuple[jax.Array, jax.Array]:
    W = join_blocks(tuple(block[0] for block in model.factors.whitener))
    targets = Targets.grouped(model.data, model.scaling, 1)
    return W @ model.sites.basis(trend), W @ targets.Y[0]


def select_terms(model: Kriging, rng: Rng) -> Trend:
    """Select the best subset of polynomial terms under the correlation of `model`.

    The process variance alone always falls with more terms. So the criterion is its AICc, which
    grows without limit as the terms approach the points in number.
    """
    rows = int(np.sum(model.data.mask))
    columns = list(model.scaling.numeric.values())
    degree = highest_degree(rows, len(columns)) if columns else 0
    terms = polynomial_terms(columns, degree)
    F, Y = (np.asarray(part) for part in _whitened(model, Trend.of(terms)))
    F = F / np.maximum(np.linalg.norm(F, axis=0), 1e-300)

    @cache
    def criterion(genes: tuple[bool, ...]) -> float:
        basis = F[:, [True, *genes]]
        count = basis.shape[1]
        coefficients, _, rank, _ = np.linalg.lstsq(basis, Y, rcond=1e-9)
        if rank < count or (count > 1 and rows - count < 3):
            return 1e30  # The penalty is finite, since the search takes differences.
        variance = np.mean((Y - basis @ coefficients) ** 2) + 1e-14  # Below this it is rounding.
        return rows * np.log(variance) + 2 * (count + 1) * rows / max(rows - count - 2, 0.5)

    seeds = [[len(term) <= order for term in terms[1:]] for order in range(degree + 1)]
    genes = _evolve(criterion, np.array(seeds), rng) if degree else np.empty(0)
    kept = [term for term, keep in zip(terms, [True, *genes], strict=True) if keep]
    return Trend.of(kept, len(terms), max(degree, 1))


def _evolve(
    criterion: Callable[[tuple[bool, ...]], float], seeds: np.ndarray, rng: Rng
) -> np.ndarray:
    """Run pymoo's genetic algorithm on bits, from the `seeds` and random sets of every size."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.config import Config
    from pymoo.operators.crossover.ux import UniformCrossover
    from pymoo.operators.mutation.bitflip import BitflipMutation
    from pymoo.optimize import minimize
    from pymoo.problems.functional import FunctionalProblem
    from pymoo.termination.ftol import SingleObjectiveSpaceTermination
    from pymoo.termination.robust import RobustTermination

    Config.warnings["not_compiled"] = False
    length = seeds.shape[1]
    first = np.vstack([seeds, rng.random((_POPULATION, length)) < rng.random((_POPULATION, 1))])
    problem = FunctionalProblem(length, lambda genes: criterion(tuple(genes)), vtype=bool)
    operators = {"crossover": UniformCrossover(), "mutation": BitflipMutation()}
    search = GA(_POPULATION, sampling=first, eliminate_duplicates=False, **operators)
    stands = RobustTermination(SingleObjectiveSpaceTermination(1e-9), period=_GENERATIONS)
    return np.atleast_2d(minimize(problem, search, stands, seed=int(rng.integers(2**31))).X)[0]
