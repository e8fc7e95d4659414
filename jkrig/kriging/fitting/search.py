"""The search for hyperparameters: good starts, then descent on the penalised likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.fitting.hyperspace import Space
from jkrig.kriging.fitting.objectives import End, Objective, objectives
from jkrig.kriging.kernels import BY_NAME, Kernel, hyperparameters
from jkrig.kriging.system import Hyper
from jkrig.kriging.trends import Trend
from jkrig.numerics.pattern import pattern_search
from jkrig.numerics.pytree import entry, with_fields
from jkrig.numerics.types import Rng

# Up to this many rows an evaluation costs so little that several starts are worth while.
_SMALL = 256
USUAL_NUGGET = 1e-2  # Noise of a tenth of the process's deviation
# Noisy data say little of each length, and fit their noise unless the prior is this firm.
_NOISY_WIDTH = 1.0
_OTHER_NUGGETS = np.array([1e-6, 1.0])
# After so many outputs, one's optimum is the next one's only start if it beats so many usual ones,
# and if the two correlate so well.
_APART, _RIVALS, _ALIKE = 4, 3, 0.9


@dataclass(frozen=True)
class Search:
    """How to search."""

    restricted: bool = False
    estimate_noise: bool = False
    starts: int | None = None
    method: str = "gradient"
    length_width: float = 3.0  # Of the prior on ln(length)
    steps: int = 200
    tolerance: float = 1e-3  # The log likelihood, for each row, that a descent may leave ungained
    watch: Callable[[str], None] | None = None  # Told the stage at each evaluation

    def tell(self, rows: int, group: int, groups: int) -> None:
        if self.watch:
            self.watch(
                f"fitting {rows:,} rows" + f", output {group + 1} of {groups}" * (groups > 1)
            )


def usual_length(inputs: int) -> float:
    """In standard deviations: typical pairs of points then correlate by about 0.7."""
    return 1.7 * np.sqrt(inputs)


def _usual_hyper(kernel: Kernel) -> Hyper:
    return Hyper(kernel, np.array(USUAL_NUGGET), np.array(1.0))


def space_and_prior(
    kernel: Kernel, known_noise: bool, search: Search, levels: tuple[int, ...]
) -> tuple[Space, tuple]:
    columns = len(kernel.lengths)
    space = Space.of(kernel, nugget=search.estimate_noise, variance=known_noise, levels=levels)
    lengths = np.full(columns, usual_length(len(levels) or columns))
    usual = _usual_hyper(with_fields(kernel, lengths=lengths))
    return space, space.prior(usual, _NOISY_WIDTH if search.estimate_noise else search.length_width)


def prior_like(hyper: Hyper, search: Search, levels: tuple[int, ...]) -> tuple[Space, tuple]:
    """`space_and_prior` of the search that found one group's `hyper`."""
    usual = hyper.kernel
    if type(usual) in BY_NAME.values():  # The prior is centred on the defaults.
        defaults = hyperparameters(type(usual)(usual.lengths))
        usual = with_fields(usual, **{n: v for n, v in defaults.items() if n != "directions"})
    return space_and_prior(usual, hyper.variance is not None, search, levels)


@np.errstate(all="ignore")  # A trial may overflow, and then has no value.
def find_hyper(
    kernel: Kernel,
    data: Data,
    scaling: Scaling,
    trend: Trend,
    groups: int,
    search: Search,
    rng: Rng,
    warm: Hyper | None = None,
) -> Hyper:
    """The best hyperparameters of each group, stacked. `kernel` and `warm` are standardised."""
    space, prior = space_and_prior(kernel, data.noise is not None, search, scaling.levels)
    parts = kernel, data, scaling, trend, groups, space, prior, search.restricted
    rows = int(np.sum(np.asarray(data.mask)))
    starts = search.starts or (3 if rows <= _SMALL and warm is None else 1)
    scattered = (starts > 1) * starts * (4 if warm is None else 1)
    cold = partial(_cold_starts, space, space.encode(_usual_hyper(kernel)), rows, scattered, rng)
    found: list[np.ndarray] = []
    warm, Y = jax.tree.map(np.asarray, warm), np.asarray(data.y)[np.asarray(data.mask) > 0]
    for group, objective in enumerate(objectives(*parts)):
        objective.tell = partial(search.tell, rows, group, groups)
        known = [] if warm is None else [space.encode(entry(warm, group))]
        # What suited other points may be poor on these, so the usual starts compete with it.
        known += cold() if warm is None or search.starts != 1 else []
        # Zero directions are a saddle point, so they are nudged.
        nudge = space.select("directions") * rng.normal(0, 0.02, len(known[0]))
        known = [v + nudge * (not v[space.select("directions")].any()) for v in known]
        ends = []
        alike = group >= _APART and abs(np.corrcoef(Y[:, group - 1 : group + 1].T)[0, 1]) > _ALIKE
        if alike and search.method == "gradient" and (search.starts or 1) == 1:  # As along a curve
            rival = min(objective(vector)[0] for vector in known[:_RIVALS])
            ends = _descents(objective, found[-1:], 1, rows, search, below=rival)
        ends = ends or _descents(objective, known, starts, rows, search)
        if not ends and warm is not None:  # It may even be singular on them.
            ends = _descents(objective, [v + nudge for v in cold()], starts, rows, search)
        if search.estimate_noise and warm is None:
            # Much noise on a smooth model, and little on a rough one, are optima of their own.
            for shift in np.log(_OTHER_NUGGETS / USUAL_NUGGET):
                shifted = [vector + shift * space.select(".nugget") for vector in known]
                ends += _descents(objective, shifted, 1, rows, search)
        if not ends:
            raise ValueError(
                "the likelihood or its gradient is not finite at any start; check that the kernel "
                "is positive definite, and differentiable at zero offset"
            )
        found.append(min(ends, key=lambda end: end[0])[1])
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(space.decode(v, np) for v in found))


def _cold_starts(
    space: Space, base: np.ndarray, rows: int, scattered: int, rng: Rng
) -> list[np.ndarray]:
    lengths = space.select("lengths")
    smooth = -12.0 * space.select("roughness")
    # With few inputs the points lie close, and far shorter lengths are possible.
    shortest = np.log(2 * rows) / lengths.sum() + 0.7
    shifts = np.linspace(0.7, -shortest, 6 if rows <= _SMALL else 3)
    vectors = [base + shift * lengths for shift in shifts]
    if not scattered:
        return vectors
    # A smooth model may be an optimum of its own.
    if smooth.any():
        vectors += [vector + smooth for vector in vectors[:4]]
    levels = rng.uniform(-shortest, 0.7, (scattered, 1))
    return vectors + list(base + lengths * rng.normal(levels, 1, (scattered, len(base))))


def _descents(
    objective: Objective,
    candidates: list[np.ndarray],
    starts: int,
    rows: int,
    search: Search,
    below: float = np.inf,
) -> list[End]:
    """From the best `starts` of the candidates at which the objective is `below`."""
    best: list[tuple[tuple, np.ndarray]] = []
    for vector in candidates:  # One at a time, since an evaluation holds on to its matrices.
        if (first := objective(vector))[0] < below:
            best = sorted([*best, (first, vector)], key=lambda pair: pair[0][0])[:starts]
    if search.method == "pattern":
        return [pattern_search(lambda v: objective(v)[0], vector) for _, vector in best]
    ends: list[End] = []
    for first, vector in best:
        ends.append(objective.descend(vector, first, search.tolerance * rows, search.steps, ends))
    return ends
