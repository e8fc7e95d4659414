"""This module finds hyperparameters by descent on the penalised likelihood, from good starts."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.fitting import solvers
from jkrig.kriging.fitting.hyperspace import Prior, Space
from jkrig.kriging.fitting.metric import with_directions
from jkrig.kriging.fitting.solvers import Exact, Solver
from jkrig.kriging.kernel_algebra import Kernel, hyperparameters
from jkrig.kriging.kernels import BY_NAME, is_general
from jkrig.kriging.system import Hyper, Sites, Targets
from jkrig.kriging.trends import Trend
from jkrig.numerics.compiling import Effort
from jkrig.numerics.descent import End
from jkrig.numerics.implicit import as_minimum
from jkrig.numerics.multistart import Plan
from jkrig.numerics.precision import from_device, is_traced, namespace_of
from jkrig.numerics.pytree import entry, with_fields
from jkrig.numerics.types import Floats, Rng

# Up to this many rows an evaluation costs so little that several starts are worth while.
SMALL = 256
USUAL_NUGGET = 1e-2  # This is noise with a tenth of the process's standard deviation.
_OTHER_NUGGETS = np.array([1e-6, 1.0])
# After the first `_APART` outputs, one output's optimum is the next one's only start if it beats
# `_RIVALS` of the usual starts, and if the two outputs correlate by more than `_ALIKE`.
_APART, _RIVALS, _ALIKE = 4, 3, 0.9
_GLANCE = 0.001  # A long search is polled at this interval, in seconds.


@dataclass(frozen=True)
class Search:
    """A `Search` holds the settings of a search for hyperparameters."""

    restricted: bool = False
    estimate_noise: bool = False
    starts: int | None = None
    method: str = "gradient"
    length_width: float = 3.0  # The standard deviation of the prior on ln(length)
    # This is the same width for a model with noise. It is narrower, since the model of a study's
    # few rows would otherwise fit the noise.
    noisy_width: float = 1.0
    steps: int = 200
    tolerance: float = 1e-3  # A descent may leave this much log likelihood for each row ungained.
    # If this is given, the best descent goes on to this tighter tolerance.
    polish: float | None = None
    # This is the least compiler effort. It is low, as a study fits a small model only a few dozen
    # times.
    effort: Effort = Effort.LOW
    watch: Callable[[str], None] | None = None  # It is told the stage while a search runs.

    def run(self, prior: Prior, solver: Solver, plan: Plan, stage: str) -> End:
        """Search on the device, and bring the end to the host."""
        end = solvers.search(prior, solver, plan, self.method == "pattern", self.effort)
        if self.watch:
            self.watch(stage)
            # Waiting in Python keeps the progress line alive, and lets an interrupt through.
            while solver.effort != Effort.LOW and not end.value.is_ready():
                time.sleep(_GLANCE)
                self.watch(stage)
        return from_device(end)


# A table's idle inputs must be free to drop out, or a model without noise would seem the better.
TABLE_SEARCH = Search(noisy_width=2.0, effort=Effort.MEDIUM)


def stage_of(rows: int, group: int, groups: int) -> str:
    return f"fitting {rows:,} rows" + f", output {group + 1} of {groups}" * (groups > 1)


def usual_length(inputs: int) -> float:
    """Give a length, in standard deviations, at which typical points correlate by about 0.7."""
    return 1.7 * np.sqrt(inputs)


def _usual_hyper(kernel: Kernel) -> Hyper:
    return Hyper(kernel, np.array(USUAL_NUGGET), np.array(1.0))


def prior_of(kernel: Kernel, known_noise: bool, search: Search, levels: tuple[int, ...]) -> Prior:
    space = Space.of(kernel, nugget=search.estimate_noise, variance=known_noise, levels=levels)
    if is_general(kernel):
        return Prior.around(space, _usual_hyper(kernel), Search.length_width)
    columns = len(kernel.lengths)
    lengths = np.full(columns, usual_length(len(levels) or columns))
    usual = _usual_hyper(with_fields(kernel, lengths=lengths))
    return Prior.around(
        space, usual, search.noisy_width if search.estimate_noise else search.length_width
    )


def usual_kernel(kernel: Kernel) -> Kernel:
    """Give the kernel on which the prior of a fitted one was centred."""
    if type(kernel) not in BY_NAME.values() or is_general(kernel):
        return kernel
    defaults = hyperparameters(type(kernel)(kernel.lengths))
    return with_fields(kernel, **{n: v for n, v in defaults.items() if n != "directions"})


def prior_like(hyper: Hyper, search: Search, levels: tuple[int, ...]) -> Prior:
    """Give the prior of the search that found one group's `hyper`."""
    return prior_of(usual_kernel(hyper.kernel), hyper.variance is not None, search, levels)


def find_hyper(
    kernel: Kernel,
    data: Data,
    scaling: Scaling,
    trend: Trend,
    groups: int,
    search: Search,
    rng: Rng,
    warm: Hyper | None = None,
    room: int = 0,
) -> Hyper:
    """Find the best hyperparameters of each group, stacked. `kernel` and `warm` are standardised.

    A blend is searched as a metric with `room` for so many directions, and an exact model as one
    with noise. Both are held at zero, so that one compiled search serves them all.
    """
    data, scaling, warm = from_device((data, scaling, warm))
    prior = prior_of(kernel, data.noise is not None, search, scaling.levels)
    rows = len(data.mask) if is_traced(data) else int(data.mask.sum())
    starts = _Starts(prior.space, prior.space.encode(_usual_hyper(kernel)), rows, search, rng)
    warms = [None if warm is None else prior.space.encode(entry(warm, g)) for g in range(groups)]
    exact = Exact(Sites.of(data, scaling), trend, None, search.restricted)  # type: ignore[arg-type]
    targets = Targets.grouped(data, scaling, groups)
    if is_traced(data):
        plans = jax.tree.map(lambda *own: jnp.stack(own), *map(starts.plan, warms))
        return jax.lax.map(partial(_traced_search, prior, exact, search), (targets, plans))
    is_known = data.noise is not None
    nugget = search.estimate_noise or (search.method == "gradient" and not is_known)
    widest = with_directions(kernel, room) if room else kernel
    wide, is_own = prior.within(
        Space.of(widest, nugget=nugget, variance=is_known, levels=scaling.levels)
    )

    def searched(group: int, plan: Plan) -> End:
        candidates = np.zeros((len(plan.candidates), len(is_own)))
        candidates[:, is_own] = plan.candidates
        solver = with_fields(exact, targets=entry(targets, group))
        stage = stage_of(rows, group, groups)
        value, point = search.run(wide, solver, plan._replace(candidates=candidates), stage)
        return End(value, point[is_own])

    found: list[Floats] = []
    for group, start in enumerate(warms):
        plan, y = starts.plan(start), np.asarray(data.y)[data.mask > 0]
        if search.method == "gradient" and (search.starts or 1) == 1 and _follows(y, group):
            rivals = plan.candidates[plan.families == 0][:_RIVALS]
            best = searched(group, Plan.of([([found[-1], *rivals], 1)], 0, 0.0))
            if np.array_equal(best.point, found[-1]):
                plan = starts.planned([([found[-1]], 1)])
        end = searched(group, plan)
        if end.value == np.inf and start is not None:  # A warm start may be singular on new rows.
            end = searched(group, starts.plan(None))
        if end.value == np.inf:
            raise ValueError(
                "the likelihood or its gradient is not finite at any start; check that the kernel "
                "is positive definite, and differentiable at zero offset"
            )
        found.append(end.point)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(prior.decode(v, np) for v in found))


@np.errstate(all="ignore")  # A constant output correlates with none.
def _follows(y: np.ndarray, group: int) -> bool:
    """Tell whether an output is so like the previous one, as on a curve, as to share its start."""
    return group >= _APART and abs(np.corrcoef(y[:, group - 1 : group + 1].T)[0, 1]) > _ALIKE


def _traced_search(prior: Prior, exact: Exact, search: Search, own: tuple[Targets, Plan]) -> Hyper:
    """Search for one group. Where that fails nothing can be raised, and so the result is NaN."""
    problem = prior, with_fields(exact, targets=own[0])
    end = solvers.traced_search(*problem, own[1], search.method == "pattern")
    point: Array = jnp.where(end.value < jnp.inf, end.point, jnp.nan)
    return prior.decode(as_minimum(solvers.cost, point, problem))


@dataclass(frozen=True)
class _Starts:
    """`_Starts` chooses the starting points of a search, by the number of rows."""

    space: Space
    usual: Floats
    rows: int
    search: Search
    rng: Rng

    def plan(self, warm: Floats | None) -> Plan:
        search, select = self.search, self.space.select
        count = search.starts or (3 if self.rows <= SMALL and warm is None else 1)
        known = [] if warm is None else [warm]
        # What suited other points may be poor on these, so the usual starts compete with it.
        if warm is None or search.starts != 1:
            known += self._cold((count > 1) * count * (4 if warm is None else 1))
        # Zero directions are a saddle point, so they are nudged.
        nudge = select("directions") * self.rng.normal(0, 0.02, len(self.usual))
        xp = namespace_of(known, nudge)
        known = list(xp.stack(known) + nudge * ~xp.any(xp.stack(known) * nudge, 1, keepdims=True))
        families = [(known, count)]
        if search.estimate_noise and warm is None and self.rows <= SMALL:
            # Much noise on a smooth model, and little on a rough one, are optima of their own.
            for shift in np.log(_OTHER_NUGGETS / USUAL_NUGGET):
                families.append(([vector + shift * select(".nugget") for vector in known], 1))
        return self.planned(families)

    def planned(self, families: list[tuple[list[Floats], int]]) -> Plan:
        search, rows = self.search, self.rows
        polish = search.polish * rows if search.polish and search.method == "gradient" else None
        return Plan.of(families, search.steps, search.tolerance * rows, polish)

    def _cold(self, scattered: int) -> list[Floats]:
        lengths, usual = self.space.select("lengths"), self.usual
        smooth = -12.0 * self.space.select("roughness")
        # With few inputs the points lie close, and far shorter lengths are possible.
        shortest = np.log(2 * self.rows) / max(lengths.sum(), 1) + 0.7
        shifts = np.linspace(0.7, -shortest, 6 if self.rows <= SMALL else 3)
        vectors = [usual + shift * lengths for shift in shifts]
        vectors += [usual] * (not self.space.is_standardised)  # The user has chosen this start.
        if not scattered:
            return vectors
        # A smooth model may be an optimum of its own.
        if smooth.any():
            vectors += [vector + smooth for vector in vectors[:4]]
        levels = self.rng.uniform(-shortest, 0.7, (scattered, 1))
        return vectors + list(usual + lengths * self.rng.normal(levels, 1, (scattered, len(usual))))
