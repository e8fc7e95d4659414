"""The default for design under uncertainty: small batches where the optimum is most in doubt."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jkrig.problem.observations import Observations
from jkrig.problem.task import Task
from jkrig.sampling.densities import resample, sobol
from jkrig.strategies.base import Box, Report, Step, Steps, Strategy, affordable, unit_designs
from jkrig.strategies.batches import CANDIDATES, greedy_batch
from jkrig.strategies.checking import checked
from jkrig.strategies.evidence import Evidence, probe_designs
from jkrig.strategies.frontier import frontier_points
from jkrig.strategies.goals import Goals
from jkrig.strategies.modelling import Modeller, initial_points
from jkrig.strategies.ranking import ranking
from jkrig.strategies.solver import Solution
from jkrig.strategies.verdict import verdict

_WIDTHS = (0.05, 1.0)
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
        check: Simulations at the end that correct the estimates and give an unbiased interval.
        kernel: As in `fit`.
        limit: The most calls when there is no budget; by default 100 + 60 for each input.
    """

    initial: int | None = None
    batch: int | None = None
    tolerance: float = 0.01
    check: int = 0
    kernel: str = "auto"
    limit: int | None = None

    def __post_init__(self) -> None:
        self._require(positive="initial batch tolerance limit")
        if self.check and self.check < 10:
            raise ValueError(f"check needs at least 10 simulations, not {self.check}")

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        problem, inputs, seeded = task.problem, len(task.problem.inputs), len(data)
        first = self.initial or max(12, 4 * inputs) // (2 if problem.gradients else 1)
        first = min(first, max(np.ceil(0.5 * data.remaining), inputs + 2))
        data = yield Step(initial_points(task, affordable(first - len(data), data), rng))
        modeller, goals = Modeller(task, rng, self.kernel), None
        centre, width, settled, frontier_rounds = problem._to_unit(task.start), _WIDTHS[1], 0, 0
        while True:
            local = _local(task, data, centre, width)
            everywhere = len(local) == len(data)
            goals = Goals.of(task, modeller.fit(local), local, goals)
            samples = 2048 if task.constraints else 1024
            samples *= 1 if not settled else 4 if len(local) < _MANY else 2
            box = Box.whole(len(centre)) if everywhere else Box.around(centre, width)
            optima = _optima(goals, box, centre, samples, everywhere and len(data) < _MANY, rng)
            step, centre = np.abs(optima[0].point - centre).max(), optima[0].point
            rivals = [optimum.point for optimum in optima[1:]]
            designs, radii = probe_designs(goals, centre, width, rivals, everywhere, rng)
            evidence = Evidence.gather(goals, designs, radii, self.tolerance, rng)
            report = _report(goals, evidence, centre, Box.around(centre, width), 2 * samples, rng)
            blocked, room = bool(box.blocks(centre).any()), data.remaining - self.check
            enough = evidence.suffices(report.errors[0], slack=1.5 if settled else 1.0)
            settled = settled + 1 if enough and not blocked else 0
            count = int(max(0, min(self._batch_size(len(data), settled), room)))
            wanted = -(-count // 2) if frontier_rounds < _FRONTIER_ROUNDS else 0
            frontier = frontier_points(goals, data, centre, wanted, rng)
            if len(frontier):
                settled, frontier_rounds = 0, frontier_rounds + 1
            if final := self._ending(goals, report, settled, len(data) - seeded, room):
                return (yield from checked(goals, final, data, self.check, rng))
            width = max(width * evidence.growth(blocked), min(1.5 * step, 1.3 * width))
            width = float(np.clip(width, *_WIDTHS))
            points = _refinement(goals, evidence, count - len(frontier), rng)
            data = yield Step(np.vstack([frontier, points]), report)

    def _batch_size(self, points: int, settled: int) -> int:
        # Larger steps while a model of many inputs is still rough save fits, and cost few calls.
        return self.batch or max(2, points // (10 if settled else 3 if 80 <= points < 450 else 5))

    def _ending(
        self, goals: Goals, report: Report, settled: int, calls: int, room: float
    ) -> Report | None:
        if settled >= 2:
            return verdict(goals.entries, report, "no further gain is likely beyond the tolerance")
        if np.isinf(room) and calls >= (self.limit or 100 + 60 * len(goals.task.problem.inputs)):
            return replace(report, message=f"not converged in {calls} calls; a budget allows more")
        if self.check and room < 1:
            return replace(report, message="the budget ran out before convergence")
        return None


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
) -> list[Solution]:
    goals.adapt(centre, rng)
    start, rivals = centre, []
    if everywhere:  # Few samples are enough to tell the basins apart.
        scattered = sobol(16 + 4 * len(centre), len(centre), rng)
        starts = [centre, *scattered[goals.order(scattered, 512, rng)[:2]]]
        leader, *rivals = goals.optimum(box, starts, 512, rng, tolerance=2e-3)
        start = leader.point
        if np.abs(start - centre).max() > 0.1:  # The densities were made for another design.
            goals.adapt(start, rng)
    loose = goals.entries[0].is_chance and len(goals.entries) == 1
    return [
        goals.optimum(box, [start], samples, rng, tolerance=1e-3 if loose else 1e-4)[0],
        *rivals,
    ]


def _report(
    goals: Goals,
    evidence: Evidence,
    centre: np.ndarray,
    region: Box,
    samples: int,
    rng: np.random.Generator,
) -> Report:
    values, sampling = np.array([e[:2] for e in goals.estimates(centre, samples, rng)]).T
    kriging = [doubt.deviations[0] / doubt.steepness[0] for doubt in evidence.doubts]
    return Report(
        goals.task.problem._from_unit(centre),
        values,
        np.hypot(sampling, kriging),
        goals.surrogate,
        goals.densities,
        region,
        sensitivity=partial(ranking, goals.simulated[0], region, goals.task.seed),
    )


def _refinement(
    goals: Goals, evidence: Evidence, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Candidates are drawn where most is at stake; the batch removes the most of it."""
    problem, channels = goals.task.problem, goals.surrogate.channels
    designs, normals, stakes = [], [], []
    for goal, doubt, weights in zip(
        goals.entries, evidence.doubts, evidence.priorities(), strict=True
    ):
        if not goal.integrand:
            continue
        own = doubt.stakes + 1e-12 * (doubt.stakes.max() or 1.0)
        own = own * (weights / own.sum(axis=(1, 2)))[:, None, None]
        by_channel = np.array([[c == mine for c in channels] for mine in goal.quantity._channels()])  # type: ignore[union-attr]
        stakes.append(own.reshape(-1, own.shape[-1]) @ by_channel)
        designs.append(np.repeat(evidence.designs, len(doubt.u), axis=0))
        normals.append(np.tile(doubt.u, (len(evidence.designs), 1)))
    design, u, stake = map(np.concatenate, (designs, normals, stakes))
    total, batches = stake.sum(axis=1), []
    # A large batch is chosen in parts, so that each has several candidates for every choice.
    for size in np.diff([*range(0, count, CANDIDATES // 4), count]):
        order = rng.permutation(len(total))
        rows, repeats = np.unique(
            order[resample(total[order], CANDIDATES, rng)], return_counts=True
        )
        points = problem._points(problem._from_unit(design[rows]), u[rows])
        shares = stake[rows] * (repeats / total[rows])[:, None]
        batches.append(
            points[greedy_batch(goals.surrogate, points[:, problem._columns], shares, size)]
        )
    return np.vstack([np.empty((0, len(problem._names))), *batches])
