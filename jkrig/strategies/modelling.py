"""Surrogates for growing data: transforms by validation, warm starts, calibrated variance."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import ndtri

from jkrig.kriging.search import Search
from jkrig.kriging.validation import calibrated, loo_score
from jkrig.problem.chances import Event
from jkrig.problem.measures import Chance
from jkrig.problem.observations import Observations
from jkrig.problem.surrogate import Surrogate
from jkrig.problem.task import Task
from jkrig.problem.training import Trainer, input_warp
from jkrig.sampling.designs import space_filling

# The gain in leave-one-out log density that a logarithm must bring, in or out.
_WORTH_A_LOGARITHM = 3.0
# Beyond this many rows the choice of transforms stands, and warm searches are short.
_MANY_ROWS = 200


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


class Modeller:
    def __init__(
        self, task: Task, rng: np.random.Generator, kernel: str = "auto", trend: str = "linear"
    ) -> None:
        self.trend = trend
        self.trainer, self.kernel = Trainer(task.problem, task.measures, rng), kernel
        plain, logarithmic = (input_warp(task.problem, logarithmic=log) for log in (False, True))
        self.warps = [plain] if np.array_equal(plain, logarithmic) else [plain, logarithmic]
        leaves = [leaf for m in task.measures if isinstance(m, Event) for leaf in m._leaves()]
        # A logarithm could never cross a threshold at or below zero.
        self.linear = {leaf.response for leaf in leaves if leaf._threshold <= 0}
        self.linear |= {
            c.measure.responses[0]
            for c in task.constraints
            if hasattr(c.measure, "responses") and c.limit <= 0
        }
        self.last: Surrogate | None = None
        self.chosen_at = 0

    def fit(self, data: Observations) -> Surrogate:
        good, inputs = data.succeeded, len(self.trainer.problem.inputs)
        allowed = np.array(
            [
                not fragile and name not in self.linear and bool(np.all(good.responses[name] > 0))
                for name, fragile in self.trainer.channels
            ]
        )
        fragile = np.array([channel.fragile for channel in self.trainer.channels])
        distinct = len(np.unique(good.points[:, self.trainer.problem._columns], axis=0))
        options: dict = {
            "trend": self.trend
            if distinct >= 1.5 * inputs + 4 or self.trend == "constant"
            else "auto",
            # Few sizes, since each compiles all of a strategy's functions again.
            "capacity": next(
                (size for size in (64, 128, 256, 448, 640, 896) if size >= len(good)), 0
            ),
        }
        search = Search(restricted=True, length_width=1.5)
        stale = self.last is not None and np.any((self.last.logged > 0) & ~allowed & ~fragile)
        if self.last is None or stale or 1.4 * self.chosen_at <= len(good) <= _MANY_ROWS:
            self.chosen_at = len(good)
            self.last = self._best_transforms(data, allowed, search, options)
        else:
            few = len(good) <= _MANY_ROWS / 2
            self.last = self.trainer.fit(
                data,
                warp=np.asarray(self.last.model._frame.warp),
                logged=self.last.logged,
                kernel=self.kernel,
                search=replace(search, starts=2)
                if few
                else replace(search, steps=30 if len(good) < 400 else 15),
                warm_start=self.last.model,
                **options,
            )
        return self.last.replace(model=calibrated(self.last.model))

    def _best_transforms(
        self, data: Observations, allowed: np.ndarray, search: Search, options: dict
    ) -> Surrogate:
        def fit(warp: np.ndarray, logged: np.ndarray, kernel: str) -> Surrogate:
            return self.trainer.fit(
                data, warp=warp, logged=logged, kernel=kernel, search=search, **options
            )

        logs = [0 * allowed, 1 * allowed][: 1 + int(allowed.any())]
        if len(self.warps) * len(logs) == 1:
            return fit(self.warps[0], logs[0], self.kernel)
        quick, scores = "blend" if self.kernel == "auto" else self.kernel, []
        search, full = (
            replace(search, starts=1, steps=25),
            replace(search, starts=3 if len(data) < 64 else 1),
        )
        for warp, logged in product(self.warps, logs):
            model = fit(warp, logged, quick).model
            # The Jacobian puts densities of a response and of its logarithm on one scale.
            scores.append(loo_score(model) - logged * (model.y.sum(axis=0) + _WORTH_A_LOGARITHM))
        table, search = np.reshape(scores, (len(self.warps), len(logs), -1)), full
        best = np.argmax(table.max(axis=1).sum(axis=1) - _WORTH_A_LOGARITHM * np.arange(len(table)))
        return fit(self.warps[best], allowed * table[best].argmax(axis=0), self.kernel)
