"""Surrogates for growing data: transforms by validation, warm starts, calibrated variance."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import ndtri

from jkrig.kriging.kernels import Kernel
from jkrig.kriging.model import Model
from jkrig.kriging.search import Search
from jkrig.kriging.validation import calibrated, loo_score
from jkrig.problem.chances import Event
from jkrig.problem.expectations import Expected
from jkrig.problem.measures import Chance
from jkrig.problem.observations import Observations
from jkrig.problem.surrogate import Surrogate
from jkrig.problem.task import Task
from jkrig.problem.training import SEARCH, Trainer, input_warp
from jkrig.sampling.designs import space_filling

# The gain in leave-one-out log density that a logarithm must bring, in or out.
_WORTH_A_LOGARITHM = 3.0
# Beyond this many rows the choice of transforms stands, and warm searches are short.
_MANY_ROWS = 200
# Few sizes, since each compiles all of a strategy's functions again.
_CAPACITIES = (64, 128, 256, 448, 640, 896)


def first_size(task: Task, wanted: int, data: Observations) -> int:
    """The size of a first design, seeds included. It leaves half of a budget to adapt with."""
    return int(min(wanted, max(np.ceil(data.remaining / 2), len(task.problem.inputs) + 2)))


def initial_points(task: Task, count: int, rng: np.random.Generator) -> np.ndarray:
    """A space-filling design over the design space, or at the fixed design, and over θ."""
    problem = task.problem
    designs = 0 if task.kind == "failure_probability" else len(problem.design)
    unit = space_filling(count, designs + len(problem.uncertain), rng)
    # Chances are decided in the tails. In few dimensions a design can afford to reach them.
    tails = any(isinstance(measure, Chance) for measure in task.measures)
    scale = 1 + 2.2 / max(len(problem.uncertain), 2) ** 0.75 if tails else 1.2
    u = scale * ndtri((unit[:, designs:] * count + 0.5) / (count + 1))
    x = problem._from_unit(unit[:, :designs]) if designs else task.start
    if designs and count and task.x is not None:
        x[0] = task.x
    return problem._points(x, u)


def _reaching_zero(task: Task) -> set[str]:
    """Responses with a threshold at or below zero, which a logarithm could never cross."""
    leaves = [leaf for m in task.measures if isinstance(m, Event) for leaf in m._leaves()]
    means = [c for c in task.constraints if isinstance(c.measure, Expected) and c.limit <= 0]
    return {leaf.response for leaf in leaves if leaf._threshold <= 0} | {
        constraint.measure._responses[0] for constraint in means
    }


class Modeller:
    """Fits a task's surrogate again and again, each time from the one before."""

    def __init__(
        self,
        task: Task,
        rng: np.random.Generator,
        kernel: str | Kernel = "auto",
        trend: str = "linear",
    ) -> None:
        self.trainer = Trainer(task.problem, task.measures, rng)
        self.kernel = kernel
        self.trend = trend
        plain, logarithmic = (input_warp(task.problem, logarithmic=log) for log in (False, True))
        self.warps = [plain] if np.array_equal(plain, logarithmic) else [plain, logarithmic]
        self.never_logged = _reaching_zero(task)
        self.last: Surrogate | None = None
        self.chosen_at = 0  # The rows from which the transforms were chosen

    def fit(self, data: Observations) -> Surrogate:
        good, channels = data.succeeded, self.trainer.channels
        fragile = np.array([channel.fragile for channel in channels])
        free = np.array([channel.response not in self.never_logged for channel in channels])
        may_log = free & ~fragile & np.all(good.columns(channels) > 0, axis=0)
        stale = self.last is not None and np.any((self.last.logged > 0) & ~may_log & ~fragile)
        if self.last is None or stale or 1.4 * self.chosen_at <= len(good) <= _MANY_ROWS:
            self.chosen_at = len(good)
            warp, logged = self._best_transforms(data, may_log)
            search = replace(SEARCH, starts=3 if len(data) < 64 else 1)
            only_one = len(self.warps) == 1 and not may_log.any()
            self.last = self._fit(data, warp, logged, self.kernel, SEARCH if only_one else search)
        else:
            model = self.last.model
            search = _warm_search(len(good))
            warp = np.asarray(model._frame.warp)
            self.last = self._fit(data, warp, self.last.logged, self.kernel, search, model)
        return self.last._replace(model=calibrated(self.last.model))

    def _fit(
        self,
        data: Observations,
        warp: np.ndarray,
        logged: np.ndarray,
        kernel: str | Kernel,
        search: Search,
        warm_start: Model | None = None,
    ) -> Surrogate:
        X = data.succeeded.points[:, self.trainer.problem._columns]
        enough = len(np.unique(X, axis=0)) >= 1.5 * X.shape[1] + 4
        return self.trainer.fit(
            data,
            warp=warp,
            logged=logged,
            kernel=kernel,
            trend=self.trend if enough or self.trend == "constant" else "auto",
            search=search,
            warm_start=warm_start,
            soft=True,
            capacity=next((size for size in _CAPACITIES if size >= len(X)), 0),
        )

    def _best_transforms(
        self, data: Observations, may_log: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inputs' warp and the responses to take logarithms of, by quick trial fits."""
        logs = [0 * may_log, 1 * may_log] if may_log.any() else [0 * may_log]
        if len(self.warps) * len(logs) == 1:
            return self.warps[0], logs[0]
        kernel = "blend" if self.kernel == "auto" else self.kernel
        quick = replace(SEARCH, starts=1, steps=25)
        scores = []
        for warp, logged in product(self.warps, logs):
            trial = self._fit(data, warp, logged, kernel, quick)
            model, logged = trial.model, trial.logged * may_log
            # The Jacobian puts densities of a response and of its logarithm on one scale.
            scores.append(loo_score(model) - logged * (model.y.sum(axis=0) + _WORTH_A_LOGARITHM))
        table = np.reshape(scores, (len(self.warps), len(logs), -1))
        by_warp = table.max(axis=1).sum(axis=1) - _WORTH_A_LOGARITHM * np.arange(len(table))
        best = np.argmax(by_warp)
        return self.warps[best], may_log * table[best].argmax(axis=0)


def _warm_search(rows: int) -> Search:
    if rows <= _MANY_ROWS / 2:
        return replace(SEARCH, starts=2)
    return replace(SEARCH, steps=30 if rows < 2 * _MANY_ROWS else 15)
