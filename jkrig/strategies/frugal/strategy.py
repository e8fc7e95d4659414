"""The default for design under uncertainty: small batches where the optimum is most in doubt."""

from dataclasses import dataclass, replace

import numpy as np

from jkrig.kriging.kernels import Kernel
from jkrig.problem.observations import Observations
from jkrig.problem.task import Task
from jkrig.strategies.base import Box, Report, Step, Steps, Strategy, affordable, unit_designs
from jkrig.strategies.frugal.checking import checked
from jkrig.strategies.frugal.evidence import Evidence, probe_designs
from jkrig.strategies.frugal.frontier import frontier_points
from jkrig.strategies.frugal.refinement import refinement
from jkrig.strategies.parts.goals import Goals
from jkrig.strategies.parts.modelling import Modeller, first_size, initial_points
from jkrig.strategies.parts.reporting import at_limit, design_report, verdict

_NARROWEST, _WIDEST = 0.05, 1.0  # The trust region, as a share of each range
# Beyond this many points, evaluations are dear, and the search stays in its basin.
_MANY = 200
_FRONTIER_ROUNDS = 10


@dataclass(frozen=True, kw_only=True)
class Frugal(Strategy):
    """Keeps every simulation, and adds batches that most reduce the doubt about the optimum.

    Args:
        initial: The first batch; by default 4 for each input of the surrogate, and at least 12.
        batch: Later batches; by default a fifth to a third of the points so far.
        tolerance: It stops when the expected further gain is below this share of a chance, or a
            fifth of this share of an expectation's spread, or below half the estimate's error.
        check: Simulations at the end that correct the estimates, which makes them unbiased.
            Of a budget, at most half is kept for them.
        kernel: As in `fit`.
        limit: The most calls when there is no budget; by default 100 + 60 for each input.
    """

    initial: int | None = None
    batch: int | None = None
    tolerance: float = 0.01
    check: int = 0
    kernel: str | Kernel = "auto"
    limit: int | None = None

    def __post_init__(self) -> None:
        self._require(positive="initial batch tolerance limit")
        self._require_numbers("check", "not be negative", lambda value: value >= 0)
        if self.check and self.check < 10:
            raise ValueError(f"check needs at least 10 simulations, not {self.check}")

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        problem, seeded = task.problem, len(data)
        inputs = len(problem.inputs)
        usual = max(12, 4 * inputs) // (2 if problem.gradients else 1)
        first = first_size(task, self.initial or usual, data)
        data = yield Step(initial_points(task, affordable(first - seeded, data), rng))

        modeller = Modeller(task, rng, self.kernel)
        goals = None
        centre = problem._to_unit(task.start)
        width = _WIDEST
        settled = frontier_rounds = 0
        while True:
            local = _local(task, data, centre, width)
            everywhere = len(local) == len(data)
            goals = Goals.of(task, modeller.fit(local), local, goals)

            samples = _sample_count(task, len(local), settled)
            box = Box.whole(len(centre)) if everywhere else Box.around(centre, width)
            best, *rivals = _optima(
                goals, box, centre, samples, everywhere and len(data) < _MANY, rng
            )
            step = np.abs(best - centre).max()
            centre = best

            designs, radii = probe_designs(goals, centre, width, rivals, everywhere, rng)
            evidence = Evidence.gather(goals, designs, radii, self.tolerance, rng)
            report, premium = _report(evidence, Box.around(centre, width), 2 * samples, centre, rng)
            blocked = bool(box.blocks(centre).any())
            enough = evidence.suffices(report.errors[0], premium, slack=1.5 if settled else 1.0)
            report.errors[0] = np.hypot(report.errors[0], premium / 2)
            settled = settled + 1 if enough and not blocked else 0

            room = data.remaining - self._reserve(data, seeded)
            count = int(max(0, min(self._batch_size(len(data), settled), room)))
            wanted = -(-count // 2) if frontier_rounds < _FRONTIER_ROUNDS else 0
            frontier = frontier_points(goals, data, centre, wanted, rng)
            if len(frontier):
                settled = 0
                frontier_rounds += 1
            if final := self._ending(goals, report, settled, data, seeded):
                return (yield from checked(goals, final, data, self.check, rng))

            width = max(width * evidence.growth(blocked), min(1.5 * step, 1.3 * width))
            width = float(np.clip(width, _NARROWEST, _WIDEST))
            points = refinement(evidence, count - len(frontier), rng)
            data = yield Step(np.vstack([frontier, points]), report)

    def _batch_size(self, points: int, settled: int) -> int:
        # Larger steps while a model of many inputs is still rough save fits, and cost few calls.
        return self.batch or max(2, points // (10 if settled else 3 if 80 <= points < 450 else 5))

    def _reserve(self, data: Observations, seeded: int) -> float:
        """Calls kept for the check, which must not starve the search."""
        return min(self.check, np.floor((len(data) - seeded + data.remaining) / 2))

    def _ending(
        self, goals: Goals, report: Report, settled: int, data: Observations, seeded: int
    ) -> Report | None:
        if settled >= 2:
            return verdict(goals.entries, report, "no further gain is likely beyond the tolerance")
        if self.check and data.remaining <= self._reserve(data, seeded):
            return replace(report, message="the budget, less the check's share, ran out")
        return at_limit(
            report, data, seeded, self.limit or 100 + 60 * len(goals.task.problem.inputs)
        )


def _sample_count(task: Task, rows: int, settled: int) -> int:
    """For the search; more once its answer may be the last."""
    usual = 2048 if task.constraints else 1024
    return usual if not settled else usual * (4 if rows < _MANY else 2)


def _local(task: Task, data: Observations, centre: np.ndarray, width: float) -> Observations:
    """The points near the region, once they suffice: far ones then only distort the fit."""
    distance = np.nan_to_num(np.abs(unit_designs(task, data) - centre)).max(axis=1)
    enough = max(100, 10 * len(task.problem.inputs))
    if np.sum((distance <= width) & ~data.failed) < enough and len(data) < 2 * enough:
        return data
    reach = np.sort(distance[~data.failed])[: max(enough, int(0.7 * len(data)))][-1]
    return data[distance <= max(width, reach)]


def _optima(
    goals: Goals,
    box: Box,
    centre: np.ndarray,
    samples: int,
    everywhere: bool,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """The surrogate's best design, and then those of other basins if it looks `everywhere`."""
    goals.adapt(centre, rng)
    start, rivals = centre, []
    if everywhere:  # Few samples are enough to tell the basins apart.
        starts = [centre, *goals.promising(box, 16 + 4 * len(centre), rng)]
        start, *rivals = (s.point for s in goals.optimum(box, starts, 512, rng, tolerance=2e-3))
        if np.abs(start - centre).max() > 0.1:  # The densities were made for another design.
            goals.adapt(start, rng)
    loose = goals.entries[0].is_chance and len(goals.entries) == 1
    best = goals.optimum(box, [start], samples, rng, tolerance=1e-3 if loose else 1e-4)[0]
    return [best.point, *rivals]


def _report(
    evidence: Evidence, region: Box, samples: int, centre: np.ndarray, rng: np.random.Generator
) -> tuple[Report, float]:
    """With errors of sampling and of kriging, and the objective's `premium`."""
    goals = evidence.goals
    estimates = goals.estimates(centre, samples, rng)
    report = design_report(goals, centre, estimates, region)
    kriging = [doubt.deviations[0] / doubt.steepness[0] for doubt in evidence.doubts]
    errors = np.hypot(report.errors, kriging)
    return replace(report, errors=errors), goals.entries[0].premium(estimates[0], report.x)
