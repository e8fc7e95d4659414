"""A failure probability by active learning on a kriging model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from jkrig.kriging.kernels import Kernel
from jkrig.problem.measures import NEGLIGIBLE
from jkrig.problem.observations import Observations
from jkrig.problem.surrogate import Integrand
from jkrig.problem.task import Task
from jkrig.sampling.chunks import in_chunks
from jkrig.sampling.densities import Mixture, fit_mixture, resample
from jkrig.sampling.designs import farthest_points
from jkrig.sampling.rare import SAMPLERS, Draw, drive, sample_failures
from jkrig.strategies.active_learning.limit_state import View, interval, view
from jkrig.strategies.base import Report, Step, Steps, Strategy, affordable, joined
from jkrig.strategies.parts.batches import CANDIDATES, greedy_batch
from jkrig.strategies.parts.modelling import Modeller, first_size, initial_points
from jkrig.strategies.parts.reporting import at_limit, risk_report
from jkrig.strategies.parts.uncertainty import linearised


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Strategy):
    """Simulates where the sign of the limit state is in doubt, until the interval is narrow.

    Args:
        criterion: "variance" removes the most doubt about the probability; "u" takes the least
            |mean| / deviation (Echard's U); "eff" the greatest expected feasibility.
        sampler: "monte_carlo", "importance" or "subset" on the surrogate, or "auto".
        tolerance: It stops when the 95 % interval is within this share of the probability.
        initial: The first batch; by default 2 for each random input and 2 more, at least 12.
        batch: Later batches; by default a tenth of the points so far.
        samples: Samples on the surrogate.
        kernel: As in `fit`.
        limit: The most calls when there is no budget.
    """

    _solves: ClassVar = ("failure_probability",)
    criterion: str = "variance"
    sampler: str = "auto"
    tolerance: float = 0.1
    initial: int | None = None
    batch: int | None = None
    samples: int = 16384
    kernel: str | Kernel = "auto"
    limit: int = 600

    def __post_init__(self) -> None:
        positive = "tolerance initial batch samples limit"
        self._require(positive=positive, criterion=("variance", "u", "eff"), sampler=SAMPLERS)

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        problem, seeded = task.problem, len(data)
        dimension = len(problem.uncertain)
        first = first_size(task, self.initial or max(12, 2 * dimension + 2), data)
        data = yield Step(initial_points(task, affordable(first - seeded, data), rng))

        modeller = Modeller(task, rng, self.kernel)
        settled, count = 0, self.samples
        while True:
            surrogate = modeller.fit(data)
            integrand = Integrand.of(surrogate, task.measures[0])
            draw, seen = self._sample(integrand, task, count, rng)
            probability, error, (lower, upper) = interval(integrand, draw, seen, rng)
            failures = fit_mixture(draw.samples.u, draw.samples.weights * seen.chance, rng)
            density = failures if probability > 0 else Mixture.normal(dimension)
            report = risk_report(task, probability, (lower, upper))
            note = _crash_note(draw, seen)
            report = replace(report, surrogate=surrogate, densities=(density,), message=note)

            doubtful = np.sum(draw.samples.weights * seen.doubt)
            allowed = self.tolerance * max(min(probability, 0.5), NEGLIGIBLE)
            narrow = upper - lower <= 2 * allowed and doubtful <= 1.5 * allowed
            settled = settled + 1 if narrow or upper < NEGLIGIBLE else 0
            if settled >= 2:
                return _conclusion(report, data, task, draw.sampler)
            if final := at_limit(report, data, seeded, self.limit):
                return final

            if 4 * error > allowed and doubtful < 3 * allowed:
                count = min(4 * count, 16 * self.samples)  # The sampling now limits the accuracy.
            size = self.batch or max(2, len(data) // 10)
            u = self._batch(integrand, draw, seen, size, rng)
            if settled:
                probes = _unexplored(problem._normals(data.points), probability, size, rng)
                u = np.vstack([probes, u[: size // 2]])
            data = yield Step(problem._points(task.start, u), report)

    def _sample(
        self, integrand: Integrand, task: Task, count: int, rng: np.random.Generator
    ) -> tuple[Draw, View]:
        at = partial(in_chunks, partial(view, integrand, task.start))
        sampler = sample_failures(self.sampler, len(task.problem.uncertain), count, rng)
        draw = drive(sampler, lambda u: at(u).hopeful)
        return draw, at(draw.samples.u)

    def _batch(
        self, integrand: Integrand, draw: Draw, seen: View, size: int, rng: np.random.Generator
    ) -> np.ndarray:
        mass = draw.samples.weights * seen.doubt
        if not mass.sum() > 1e-3 * NEGLIGIBLE:  # No doubt anywhere: try where failure is nearest.
            mass = 1.0 * (np.abs(seen.margin) <= np.quantile(np.abs(seen.margin), 0.02))
        rows, repeats = np.unique(resample(mass, CANDIDATES, rng), return_counts=True)
        u, X = draw.samples.u[rows], seen.X[rows]
        _, slopes, deviations = in_chunks(lambda X: linearised(integrand, X), X)
        stakes = np.abs(slopes[:, 0]) * deviations + 1e-200
        stakes *= (repeats / stakes.sum(axis=1))[:, None]
        margin = np.abs(seen.margin[rows])
        deviation = seen.deviation[rows] + 1e-300
        criteria = {
            "u": lambda left: 1 / (margin / (deviation * left) + 1e-3),
            "eff": lambda left: expected_feasibility(margin, deviation * left),
        }
        # The kriging model cannot tell where the simulator starts to fail; distance must do.
        edge = rows[:0]
        if integrand.surrogate.crashes:
            edge = np.flatnonzero(seen.crash_doubt[rows] >= seen.doubt[rows])
        share = int(np.ceil(size * repeats[edge].sum() / CANDIDATES))
        criterion = criteria.get(self.criterion)
        chosen = greedy_batch(integrand.surrogate, X, stakes, size - share, criterion)
        return u[np.union1d(chosen, rng.permutation(edge)[:share])]


def expected_feasibility(margin: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """E[max(0, 2σ − |g|)] (Bichon et al. 2008), as a second difference of E[max(0, g)]."""
    z = -np.abs(margin) / deviation + np.array([[2.0], [0.0], [-2.0]])
    return deviation * ([1, -2, 1] @ (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)))


def _unexplored(
    seen: np.ndarray, probability: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Points far from all others, at the distance where a missed region would begin to matter."""
    radius = max(-ndtri(np.clip(probability / 10, NEGLIGIBLE, 0.1)), np.sqrt(seen.shape[1]))
    directions = rng.standard_normal((1024, seen.shape[1]))
    shell = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.unique(shell[farthest_points(shell, seen, count)], axis=0)


def _crash_note(draw: Draw, seen: View) -> str:
    crashing, whole = draw.samples.weights @ np.column_stack([seen.crash, seen.chance])
    if crashing <= 0.005 * whole:
        return ""
    return (
        f"{100 * crashing / whole:.0f} % of the probability is where the simulator gives no result"
    )


def _conclusion(report: Report, data: Observations, task: Task, sampler: str) -> Report:
    assert report.interval
    if report.interval[1] >= NEGLIGIBLE:
        message = f"the interval is within the tolerance ({sampler} sampler)"
        return replace(report, success=True, message=joined(message, report.message))
    # A response that never moved gives no hint of how far failure is: only the count of runs does.
    flat = any(np.ptp(data.succeeded.responses[name]) == 0 for name in task.responses)
    upper = min(3 / len(data), 1.0) if flat else NEGLIGIBLE
    message = f"no failure was found; the probability is below {upper:.2g}"
    return replace(report, success=True, message=message, interval=(0.0, upper))
