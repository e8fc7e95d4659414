"""For array responses, `propagate` needs their errors, their checks and their next runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from jkrig.estimation.bands import Bands
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.learning.acquisition import ByName, Candidates, Named, Rule, seen_by
from jkrig.learning.batches import CANDIDATES, Pool, greedy_batch
from jkrig.learning.levels import Allowance
from jkrig.learning.tuning import TUNING
from jkrig.numerics.precision import ROUNDING
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Checks
from jkrig.problem.arrays import rows_of
from jkrig.problem.simulations import Request, Simulations, places
from jkrig.problem.task import Task
from jkrig.sampling.densities import normal_points
from jkrig.surrogate.curves import fit_curve
from jkrig.surrogate.surrogate import Surrogate


@dataclass(frozen=True)
class Curves:
    """`Curves` holds the fits and checks of the array responses, as part of a strategy's state."""

    bands: dict[str, Bands] = field(default_factory=dict)
    checks: Checks = Checks()
    # These probes are judged against `claim`, the bands as they were before them.
    probes: Request | None = None
    claim: dict[str, Bands] = field(default_factory=dict)
    checked: bool = False
    contradicted: bool = False  # The probes that were just judged contradict the bands.

    def updated(
        self, task: Task, names: Sequence[str], data: Simulations, kernel: str | Kernel, rng: Rng
    ) -> "Curves":
        bands = {}
        for name in names:
            last = self.bands[name].curve if name in self.bands else None
            curve = fit_curve(task, name, data, kernel, last, rng)
            bands[name] = Bands.of(curve, task.space, task.start, rng)
        return replace(self, bands=bands)

    def judged(self, task: Task, data: Simulations) -> "Curves":
        if not self.probes or np.any(places(self.probes.points, data.running) >= 0):
            return replace(self, contradicted=False)
        rows = data.rows_of(self.probes)
        results = data[rows[rows >= 0]]
        good, wrong = results.succeeded, np.zeros(np.sum(~results.failed), bool)
        for name, own in self.claim.items() if len(good) else ():
            scores, variance, noise = own.curve.components(task.space.model_inputs(good.points))
            mean, variance = own.curve.basis.moments(scores, variance + noise)
            errors = np.abs(rows_of(good, name).reshape(len(good), -1) - mean)
            allowed = np.maximum(
                TUNING.entry_surprise * np.sqrt(variance), TUNING.material * own.std.max()
            )
            wrong |= np.any(errors > allowed + ROUNDING * np.abs(mean), axis=1)
        counts = len(results), np.sum(~wrong), wrong.sum(), results.failed.sum()
        checks, stood = Checks(*np.add(self.checks, counts).tolist()), not wrong.any()
        return Curves(
            self.bands, checks, checked=stood and bool(np.all(rows >= 0)), contradicted=not stood
        )

    def needs(self, tolerance: float) -> dict[str, float]:
        """Give the ratio of each array's worst error to the error that it is allowed."""
        needs = {}
        for name, own in self.bands.items():
            allowed = tolerance * np.maximum(own.std, TUNING.noise_as_spread * own.noise).max()
            allowed += ROUNDING * np.abs(own.mean).max()
            needs[name] = np.max([own.mean_error, own.std_error]) / allowed if allowed else 0.0
        return needs

    def probing(self, task: Task, data: Simulations, rng: Rng) -> tuple["Curves", np.ndarray]:
        """Give a round of probes, unless one is still out or the bands have passed one."""
        if self.checked or self.probes or not self.bands:
            return self, data.points[:0]
        points = _widened(task, 2 * len(task.space.uncertain) + TUNING.spare_probes, rng)
        if not task.problem.noise:
            points = np.unique(points[places(points, data.asked) < 0], axis=0)
        if not len(points):
            return replace(self, checked=True), points
        return replace(self, probes=Request(len(data), points), claim=self.bands), points

    def refinement(
        self, task: Task, name: str, rule: Rule | None, count: int, data: Simulations, rng: Rng
    ) -> np.ndarray:
        """Choose the runs that most reduce one array's variance, over the inputs' distribution."""
        space, curve = task.space, self.bands[name].curve
        points = _widened(task, CANDIDATES, rng)
        squares = np.sum(space.normals(points) ** 2, axis=1, keepdims=True)
        _, variance, noise = curve.components(space.model_inputs(points))
        # The root of the importance weight is used, as a deviation's error grows with distance.
        importance = variance * np.exp(-squares / 4 * (1 - TUNING.widening**-2))
        importance *= np.any(curve.basis.vectors, axis=1)
        importance = np.hstack([importance, 0 * noise] if curve.surrogate.scatter else [importance])
        allowance, full = Allowance(count, count), replace(data, cheaper=())
        return greedy_batch(
            space, curve.surrogate, Pool(points, importance), rule, allowance, full, rng
        )[0]

    def offered_to(self, rule: Rule, numbers: Surrogate | None) -> Rule:
        """Let a rule read all responses, whichever of their surrogates the runs are chosen for.

        An array is read at the entry whose statistics are the least certain.
        """

        def scores(given: Candidates) -> ArrayLike:
            plain = seen_by(given, numbers) if numbers else None
            arrays = {name: seen_by(given, own.curve.surrogate) for name, own in self.bands.items()}

            def read(part: Callable[[Candidates], ByName], is_deviation: bool = False) -> Named:
                named = Named(part(plain) if plain else {})
                for name, bands in self.bands.items():
                    basis = bands.least_certain()
                    own = np.column_stack(list(part(arrays[name]).values()))
                    entry = np.sqrt(basis.spread(own**2)) if is_deviation else basis.expanded(own)
                    named[name] = entry[:, 0]
                return named

            whole: dict = {
                "mean": read(lambda own: own.mean),
                "std": read(lambda own: own.std, is_deviation=True),
                "_draw": lambda: read(Candidates.draw),
                "_model": lambda: plain.model if plain else None,
            }
            return rule(replace(given, **whole))

        return scores


def _widened(task: Task, count: int, rng: Rng) -> np.ndarray:
    u = normal_points(count, len(task.space.uncertain), rng)
    return task.space.points(task.start, TUNING.widening * np.resize(u, (count, u.shape[1])))
