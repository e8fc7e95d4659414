"""Sampling-based RBDO on conservative dynamic kriging (Zhao et al. 2011)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from jkrig.kriging.conservative import METHODS, conservative
from jkrig.kriging.search import Search
from jkrig.problem.chances import Event
from jkrig.problem.known import Known
from jkrig.problem.measures import Constraint
from jkrig.problem.observations import Observations
from jkrig.problem.problem import Problem
from jkrig.problem.task import Task
from jkrig.problem.training import Trainer, exact_margins
from jkrig.sampling.densities import Mixture
from jkrig.sampling.designs import farthest_points, space_filling
from jkrig.strategies.base import Box, Report, Step, Steps, Strategy
from jkrig.strategies.conservative_rbdo.deterministic_start import deterministic_optimum
from jkrig.strategies.conservative_rbdo.score_function import FixedSamples
from jkrig.strategies.parts.goals import Goal, known_goal
from jkrig.strategies.parts.modelling import Modeller
from jkrig.strategies.parts.reporting import verdict
from jkrig.strategies.parts.solver import solve


@dataclass(frozen=True, kw_only=True)
class ConservativeRBDO(Strategy):
    """For a known cost, probability constraints, and design variables that move random inputs.

    Args:
        surrogate: "weighted", "margin" or "bound" as in `conservative`; "mean" has no margin.
        level: The conservativeness.
        points: Samples in the local window; by default 5 for each random input.
        window: Its half-width, in standard deviations for each unit of reliability index.
        deterministic_first: Begin at the optimum for inputs at their medians, not at `start`.
        search: For the correlation's parameters: "gradient" or "pattern".
        samples: Monte Carlo samples on the surrogate.
        iterations: The most windows.
    """

    surrogate: str = "weighted"
    level: float = 0.9
    points: int | None = None
    window: float = 1.5
    deterministic_first: bool = True
    search: str = "gradient"
    samples: int = 2**16
    iterations: int = 20

    def __post_init__(self) -> None:
        self._require(
            positive="points window samples iterations",
            fractions="level",
            surrogate=(*METHODS, "mean"),
            search=("gradient", "pattern"),
        )

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        problem = task.problem
        chances = _chance_constraints(task)
        goals = [
            known_goal(quantity, limit)
            if isinstance(quantity, Known)
            else Goal(problem, quantity, limit, 1.0)
            for quantity, limit in zip(task.quantities, (None, *task.constraints), strict=True)
        ]
        cost, *known = (goal.smooth(None) for goal in goals if not goal.is_chance)
        centre = problem._to_unit(task.start)
        report = None
        if self.deterministic_first:
            centre, data = yield from deterministic_optimum(task, cost, known, data, rng)
        reach = self.window * max(1.0, *(-ndtri(c.limit) for c in chances))
        for _ in range(self.iterations):
            x = problem._from_unit(centre)
            data = yield Step(self._top_up(problem, data, x, reach, rng), report)
            inside = np.abs(_normals_at(problem, data, x)).max(axis=1) <= reach * (1 + 1e-9)
            local = data[inside] if np.sum(inside & ~data.failed) > 2 else data
            samples = Mixture.normal(len(problem.uncertain), 1.5).draw(self.samples, rng)
            sampled = FixedSamples(problem, x, samples)
            failures = [
                self._failures(problem, c.measure, local, sampled.inputs, rng) for c in chances
            ]
            limits = [
                sampled.constraint(f, c.limit) for f, c in zip(failures, chances, strict=True)
            ]

            # The samples and the window serve designs within about one deviation.
            deviations = sampled.deviations()
            box = Box.around(centre, 2 * deviations)
            before = centre
            centre = solve(cost, limits + known, box, centre).point
            report = replace(_report(task, sampled, failures, centre), region=box)
            if np.all(np.abs(centre - before) <= 0.5 * deviations):
                report = replace(report, surrogate=Modeller(task, rng, "gaussian").fit(local))
                return verdict(goals, report, "the optimum lies at the centre of its window")
        assert report
        return replace(report, message=f"no convergence in {self.iterations} windows")

    def _top_up(
        self,
        problem: Problem,
        data: Observations,
        x: np.ndarray,
        reach: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        dimension = len(problem.uncertain)
        u = _normals_at(problem, data, x)
        u = u[np.abs(u).max(axis=1, initial=0) <= reach]
        wanted = self.points or 5 * dimension
        fresh = reach * (2 * space_filling(wanted, dimension, rng) - 1)
        return problem._points(x, fresh[farthest_points(fresh, u, wanted - len(u))])

    def _failures(
        self,
        problem: Problem,
        event: Event,
        data: Observations,
        X: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Whether each row of `X` fails, with every component pushed towards failure."""
        columns = []
        crash = np.zeros(len(X), bool)
        for leaf in event._leaves():
            surrogate = Trainer(problem, [leaf], rng).fit(
                data,
                warp=np.zeros((2, X.shape[1])),
                kernel="gaussian",
                trend="dynamic",
                search=Search(method=self.search),
            )
            model = surrogate.model
            side = "above" if leaf.below is None else "below"
            response: Any = model.mean
            if self.surrogate != "mean":
                response = conservative(model, method=self.surrogate, level=self.level, side=side)
            columns.append(np.asarray(response(X))[:, 0])
            crash = np.asarray(surrogate.crashes.decision(X)) > 0 if surrogate.crashes else crash
        margins = exact_margins(event._anonymous(), np.ones(len(columns)), np.column_stack(columns))
        return (np.asarray(margins) > 0) | crash


def _report(
    task: Task, sampled: FixedSamples, failures: list[np.ndarray], unit: np.ndarray
) -> Report:
    x = task.problem._from_unit(unit)
    by_event = iter(failures)
    estimates = [
        (quantity(x), 0) if isinstance(quantity, Known) else sampled.probability(next(by_event), x)
        for quantity in task.quantities
    ]
    return Report(x, *np.array(estimates).T)


def _chance_constraints(task: Task) -> list[Constraint]:
    problem = task.problem
    chances = [c for c in task.constraints if not isinstance(c.measure, Known)]
    capped = all(isinstance(c.measure, Event) and c.sign > 0 for c in chances)
    if not isinstance(task.objectives[0], Known) or not capped:
        raise ValueError(
            "ConservativeRBDO needs a known cost and constraints Probability(...) <= limit"
        )
    if direct := [name for name in problem.inputs if name in problem.design]:
        raise ValueError(
            f"the score function needs the design to act through random inputs only, but {direct} "
            "are inputs of the simulator; set the problem's `inputs`, or use the default strategy"
        )
    return chances


def _normals_at(problem: Problem, data: Observations, x: np.ndarray) -> np.ndarray:
    points = data.points.copy()
    points[:, : len(x)] = x
    return problem._normals(points)
