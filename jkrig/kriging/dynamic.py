"""Dynamic kriging (Zhao et al. 2011): a genetic search for the trend's polynomial terms."""

from collections.abc import Callable
from functools import cache
from math import comb

import jax
import numpy as np

from jkrig.kriging.compiling import host_jit
from jkrig.kriging.linalg import join_blocks
from jkrig.kriging.model import Model
from jkrig.kriging.system import Targets
from jkrig.kriging.trends import Trend, polynomial_terms

# Higher powers are numerically dependent, and swing wildly outside the data.
_HIGHEST_DEGREE = 6
_MOST_CANDIDATES = 250


def highest_degree(rows: int, inputs: int) -> int:
    """The largest P with C(inputs + P, P) ≤ rows − 1."""
    limit = min(rows - 1, _MOST_CANDIDATES)
    return max((p for p in range(_HIGHEST_DEGREE + 1) if comb(inputs + p, p) <= limit), default=0)


@host_jit
def _whitened(model: Model, trend: Trend) -> tuple[jax.Array, jax.Array]:
    W = join_blocks(tuple(block[0] for block in model._factors.whitener))
    targets = Targets.grouped(model._data, model._frame, 1)
    return W @ model._sites.observe(trend.basis), W @ targets.Y[0]


def select_terms(model: Model, rng: np.random.Generator) -> Trend:
    """The best subset of terms under the correlation of `model`.

    The process variance alone always falls with more terms. So the criterion is its AICc, which
    grows without limit as the terms approach the points in number.
    """
    rows = int(np.sum(model._data.mask))
    inputs = model._shape[1]
    degree = highest_degree(rows, inputs)
    terms = polynomial_terms(range(inputs), degree)
    F, Y = (np.asarray(part) for part in _whitened(model, Trend.of(terms)))
    F = F / np.maximum(np.linalg.norm(F, axis=0), 1e-300)

    @cache
    def criterion(genes: tuple[bool, ...]) -> float:
        basis = F[:, [True, *genes]]
        count = basis.shape[1]
        coefficients, _, rank, _ = np.linalg.lstsq(basis, Y, rcond=1e-9)
        if rank < count or (count > 1 and rows - count < 3):
            return np.inf
        variance = np.mean((Y - basis @ coefficients) ** 2) + 1e-14  # Below this it is rounding.
        return rows * np.log(variance) + 2 * (count + 1) * rows / max(rows - count - 2, 0.5)

    seeds = [[len(term) <= order for term in terms[1:]] for order in range(degree + 1)]
    genes = _evolve(criterion, np.array(seeds, dtype=bool).reshape(len(seeds), -1), rng)
    kept = [term for term, keep in zip(terms, [True, *genes], strict=True) if keep]
    return Trend.of(kept, len(terms), max(degree, 1))


def _evolve(
    criterion: Callable[[tuple[bool, ...]], float], seeds: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Tournaments, uniform crossover and bit flips, until the best stands for 15 generations."""
    size, length = 40, seeds.shape[1]
    population = np.vstack([seeds, rng.random((size, length)) < rng.random((size, 1))])[:size]
    best, stalls = np.inf, 0
    while stalls < 15 and length:
        scores = np.array([criterion(tuple(genes)) for genes in population])
        population = population[np.argsort(scores, kind="stable")]
        best, stalls = min(best, scores.min()), 0 if scores.min() < best else stalls + 1
        mothers, fathers = population[rng.integers(size, size=(2, size - 2, 2)).min(axis=-1)]
        children = np.where(rng.random(mothers.shape) < 0.5, mothers, fathers)
        population = np.vstack(
            [population[:2], children ^ (rng.random(children.shape) < 1 / length)]
        )
    return population[0]
