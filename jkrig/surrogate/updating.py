"""As data grow, each refit starts warm, validates its transforms and calibrates its variance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jkrig.kriging.fitting.logs import Trial, best_logs
from jkrig.kriging.fitting.scatter import heteroscedastic
from jkrig.kriging.kernel_algebra import Kernel, is_stacked
from jkrig.kriging.own_kernels import checked_kernel, needs_plain_inputs
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.trends import Quadratic, TrendChoice, all_terms, checked_trend
from jkrig.kriging.validation import calibrated, fair_score
from jkrig.numerics.types import Rng
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.surrogate.components import WarmReadouts, readouts
from jkrig.surrogate.levels import WarmLevels, leading, with_levels
from jkrig.surrogate.modes.splitting import Splits, with_modes
from jkrig.surrogate.readout import Readout
from jkrig.surrogate.surrogate import Surrogate
from jkrig.surrogate.training import (
    GROWTH,
    SEARCH,
    Trainer,
    capacity_of,
    needs_squares,
    suits_linear_trend,
    warm_search,
)
from jkrig.surrogate.transforms import input_warp, input_warps, reaching_zero

# Below this many rows the likelihood has several optima, and starts cost little.
_FEW_ROWS = 64
# A rough optimum is enough to rank transforms.
_TRIAL_SEARCH = replace(SEARCH, starts=1, steps=25)


class WarmStart(NamedTuple):
    """A `WarmStart` holds what one fit leaves to the next."""

    model: Kriging
    logged: np.ndarray
    chosen_at: int  # The transforms were chosen from so many rows.
    splits: Splits
    rival: Kriging | None = None
    levels: WarmLevels = WarmLevels()
    lead: int = 0  # Those rows were of this fidelity.
    readouts: WarmReadouts = {}
    squares: bool = False  # The model's trend has each input's square.


class Fitter:
    """A `Fitter` fits a task's surrogate, starting from the one before if there is one."""

    def __init__(
        self,
        task: Task,
        kernel: str | Kernel = "auto",
        trend: TrendChoice = "linear",
        modes: bool = False,
        rival: str | None = None,
        shared: bool = False,
    ) -> None:
        """With `modes`, a response may be split into smooth modes, and a reading of arrays
        may be predicted through their components.

        A `rival` kernel is fitted too, and taken if it predicts better. With `shared`, all
        outputs have one kernel.
        """
        self.task, self.space, self.modes = task, task.space, modes
        self.trainer = Trainer(task.problem, task.measures)
        self.kernel, self.rival, self.shared = kernel, rival, shared
        self.trend = checked_trend(trend, len(task.space.inputs))
        self.warps, self.harmless = (
            input_warps(task.space),
            input_warp(task.space, logarithmic=True),
        )
        self.never_logged = reaching_zero(task)
        # A user's function or period is meant for the inputs and the responses as they are.
        if needs_plain_inputs(kernel) or callable(trend):
            self.warps = [harmless := 0 * self.harmless]
            self.harmless = harmless
        if callable(trend) or trend == "zero":
            self.never_logged = set(task.responses)

    def fit(
        self, data: Simulations, warm: WarmStart | None, rng: Rng
    ) -> tuple[Surrogate, WarmStart]:
        good, outputs = data.succeeded, self.trainer.outputs
        fit, lead = self._fitting(data, rng), leading(data, warm.levels if warm else None)
        judge = data.levels[lead]
        lognormal = np.array([output.lognormal for output in outputs])
        free = np.array([output.response not in self.never_logged for output in outputs])
        values = np.vstack([own.succeeded.columns(outputs) for own in (data, judge)])
        may_log = free & ~lognormal & np.all(values > 0, axis=0)
        stale = warm is not None and np.any((warm.logged > 0) & ~may_log & ~lognormal)
        rows, levels = len(judge.succeeded), WarmLevels()
        if warm is None or stale or lead != warm.lead or rows >= GROWTH * warm.chosen_at:
            chosen_at, previous = rows, None
            warp, logged = self._best_transforms(self._fitting(judge, rng), may_log)
            had_trials = len(self.warps) > 1 or may_log.any()
            search = replace(SEARCH, starts=1) if had_trials and len(data) >= _FEW_ROWS else SEARCH
        else:
            previous, logged, chosen_at, levels = (
                warm.model,
                warm.logged,
                warm.chosen_at,
                warm.levels,
            )
            warp, search = np.asarray(previous.scaling.warp), warm_search(len(good))
        fit = partial(fit, warp=warp, logged=logged, search=search)
        fitted, squares = self._with_trend(fit, previous, bool(warm and previous and warm.squares))
        following = WarmStart(
            fitted.model, np.asarray(fitted.logged), chosen_at, {}, lead=lead, squares=squares
        )
        if self.rival:
            begin = warm.rival if warm and previous else None
            other = fit(warm_start=begin, kernel=self.rival)
            following = following._replace(rival=other.model)
            fitted = max(fitted, other, key=lambda own: fair_score(own.model).sum())
        model, joint = fitted.model, None
        if noise := self.task.problem.noise:
            model, scatter = heteroscedastic(model, warm_search(len(good)), rng)
        if data.cheaper:

            def cheap(own: Simulations, **options: object) -> Kriging:
                return self._fitting(own, rng)(warp=warp, logged=fitted.logged, **options).model

            joint, levels = with_levels(model, data, cheap, self.kernel, levels, rng)
        model, following = joint or calibrated(model), following._replace(levels=levels)
        if noise:
            return fitted.with_scatter(model, scatter, noise), following
        surrogate, kept, readable = (
            replace(fitted, model=model),
            dict[int, Readout](),
            WarmReadouts(),
        )
        if not self.modes:
            return surrogate, following
        if not joint:
            last = warm.readouts if warm and previous else {}
            kept, readable = readouts(self.task, surrogate, good, last, rng)
        known = warm.splits if warm else {}
        surrogate, splits = with_modes(self.task, surrogate, good, known, rng, kept)
        surrogate = surrogate.with_readouts(kept) if kept else surrogate
        return surrogate, following._replace(splits=splits, readouts=readable)

    def _with_trend(
        self, fit: Callable[..., Surrogate], previous: Kriging | None, had_squares: bool
    ) -> tuple[Surrogate, bool]:
        """Fit with the usual trend, or with squares if the last fit had them or this needs them."""
        if not had_squares:
            fitted = fit(warm_start=previous)
            if not (self.modes and self.trend == "linear" and needs_squares(fitted.model)):
                return fitted, False
        squares = Quadratic(range(len(self.space.inputs)), products=False)
        return fit(warm_start=previous if had_squares else None, trend=squares), True

    def _fitting(self, data: Simulations, rng: Rng) -> Callable[..., Surrogate]:
        X = self.space.model_inputs(data.succeeded.points)
        enough = self.trend != "linear" or suits_linear_trend(X)
        fit = partial(self.trainer.fit, data, rng, capacity=capacity_of(len(X)), noisy_guesses=True)
        trend = self.trend if enough else "auto"
        return partial(fit, kernel=self.kernel, trend=trend, shared=self.shared)

    def _best_transforms(
        self, fit: Callable[..., Surrogate], may_log: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Choose the inputs' warp and the responses to take logarithms of, by quick trial fits."""
        kernel = "blend" if self.kernel == "auto" else self.kernel

        def trial(warp: np.ndarray, logged: np.ndarray) -> Trial:
            found = fit(warp=warp, logged=logged, kernel=kernel, search=_TRIAL_SEARCH)
            return Trial(found.model, np.asarray(found.logged))

        return best_logs(trial, self.warps, self.harmless, may_log)


def require_model(task: Task, kernel: object, trend: TrendChoice) -> None:
    """Check a user's kernel and trend against the inputs, before any simulation is paid for."""
    inputs = len(task.space.inputs)
    all_terms(checked_trend(trend, inputs), inputs)
    if isinstance(kernel, Kernel) and not is_stacked(kernel):
        checked_kernel(kernel, inputs, 1, task.space.labels)
