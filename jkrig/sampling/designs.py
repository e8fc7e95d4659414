"""This module makes space-filling designs on the unit cube."""

import jax
import numpy as np

from jkrig.common.limits import ANNEALED_POINTS, DESIGN_CELLS, require_within
from jkrig.common.names import require_flag
from jkrig.kriging.columns import numeric
from jkrig.kriging.data import capacity_for
from jkrig.numerics.precision import with_float64
from jkrig.numerics.seeds import Seed, number_of
from jkrig.numerics.types import Rng, Tabular
from jkrig.sampling.annealing import CRITERIA, anneal, anneal_many
from jkrig.sampling.densities import sobol

METHODS = (*CRITERIA, "latin", "sobol", "halton")


@with_float64
def design(
    points: int,
    dimension: int,
    *,
    method: str = "periodic",
    centred: bool = False,
    existing: Tabular | None = None,
    copies: int | None = None,
    swaps: int | None = None,
    seed: Seed = 0,
) -> np.ndarray:
    """A space-filling design of experiments in the unit cube.

    Args:
        points: How many rows.
        dimension: How many columns.
        method: A Latin hypercube annealed on the "periodic" Audze–Eglājs criterion, on the plain
            "audze_eglajs" one or on "maximin"; a plain "latin" one; "sobol" or "halton".
        centred: Put a hypercube's points at the centres of their strata.
        existing: Earlier points in the unit cube. The new ones fill the gaps between them.
        copies: Make this many independent designs at once.
        swaps: The annealing's length; by default 20 for each coordinate.
        seed: The same seed gives the same design.

    Returns:
        (points, dimension), or with `copies` (copies, points, dimension).

    Example:
        >>> np.sort(jkrig.design(4, 2, centred=True)[:, 0]).tolist()
        [0.125, 0.375, 0.625, 0.875]

    Source:
        Eliáš and Vořechovský (2016), "Modification of the Audze–Eglājs Criterion to Achieve a
        Uniform Distribution of Sampling Points".
    """
    for name, value in (("points", points), ("dimension", dimension), ("copies", copies)):
        if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
            raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    require_flag("centred", centred)
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    require_within(
        int(points) * int(dimension) * int(copies or 1), DESIGN_CELLS, "the design", "numbers"
    )
    given = np.asarray(
        numeric("existing", np.empty((0, dimension)) if existing is None else existing)
    )
    if given.ndim != 2 or given.shape[1] != dimension or not ((given >= 0) & (given <= 1)).all():
        raise ValueError(f"existing must be (n, {dimension}) and lie in [0, 1]; got {given.shape}")
    if anneals := method in CRITERIA and points > 1 and dimension > 1:
        remedy = "the methods 'latin', 'sobol' and 'halton' allow more"
        require_within(
            points + len(given), ANNEALED_POINTS, "the design", "points to anneal", remedy
        )
    rng = np.random.default_rng(number_of(seed))
    if method in ("sobol", "halton"):
        if len(given):
            raise ValueError(f"method {method!r} cannot extend existing points; a hypercube can")
        designs = np.stack([_sequence(method, points, dimension, rng) for _ in range(copies or 1)])
    else:
        designs = np.stack([_hypercube(points, given, centred, rng) for _ in range(copies or 1)])
    if anneals:
        swaps = 20 * points * dimension if swaps is None else swaps
        designs = _annealed(designs, given, method, swaps, rng)
    return designs if copies else designs[0]


def _sequence(method: str, points: int, dimension: int, rng: Rng) -> np.ndarray:
    from scipy.stats import qmc

    if method == "sobol":
        return sobol(points, dimension, rng)
    return qmc.Halton(dimension, rng=rng).random(points)


def _hypercube(points: int, given: np.ndarray, centred: bool, rng: Rng) -> np.ndarray:
    """Draw a Latin hypercube whose points take strata that the given points leave empty."""
    strata = points + len(given)
    taken = np.minimum(given * strata, strata - 1).astype(int)
    empty = [np.setdiff1d(np.arange(strata), column) for column in taken.T]
    cells = np.column_stack([rng.permutation(column)[:points] for column in empty])
    return (cells + (0.5 if centred else rng.random(cells.shape))) / strata


def _annealed(
    designs: np.ndarray, given: np.ndarray, method: str, swaps: int, rng: Rng
) -> np.ndarray:
    copies, points, dimension = designs.shape
    count = len(given) + points
    whole = np.zeros((copies, count if copies > 1 else capacity_for(count), dimension))
    whole[:, : len(given)], whole[:, len(given) : count] = given, designs
    key = jax.random.key(rng.integers(2**31))
    settings = (len(given), count, swaps, CRITERIA[method])
    if copies == 1:
        return np.array(anneal(whole[0], key, *settings))[None, len(given) : count]
    return np.array(anneal_many(whole, jax.random.split(key, copies), *settings))[:, len(given) :]


def space_filling(points: int, dimension: int, rng: Rng) -> np.ndarray:
    """Make a briefly annealed design for a strategy, which may ask for no points at all."""
    if not points or not dimension:
        return np.empty((points, dimension))
    swaps = min(20 * points * dimension, 20_000)
    return design(int(points), dimension, swaps=swaps, seed=int(rng.integers(2**31)))


def column_scales(table: np.ndarray) -> np.ndarray:
    """Give each column's standard deviation, or 1 where the column has no spread."""
    deviations = table.std(axis=0) if len(table) else np.zeros(table.shape[1])
    return np.where(deviations > 0, deviations, 1.0)


def farthest_points(candidates: np.ndarray, existing: np.ndarray, count: int) -> np.ndarray:
    """Give the indices of `count` candidates, each in turn the farthest from all points so far."""
    from scipy.spatial.distance import cdist

    nearest = cdist(candidates, existing).min(axis=1, initial=np.inf)
    chosen = []
    for _ in range(min(count, len(candidates))):
        chosen.append(int(np.argmax(nearest)))
        nearest = np.minimum(nearest, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return np.array(chosen, dtype=int)
