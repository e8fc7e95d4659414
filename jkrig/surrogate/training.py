"""A trainer fits a surrogate to simulations, with transforms that it is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from jkrig.common.facade import inner
from jkrig.kriging.fitting.exact import fit_data
from jkrig.kriging.fitting.search import Search
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.reading import read_data
from jkrig.kriging.repeats import merge_repeats
from jkrig.kriging.trends import TrendChoice
from jkrig.kriging.validation import loo_errors
from jkrig.measures.measure import Measure, outputs_of, thresholds_of
from jkrig.measures.prediction import Output, Source
from jkrig.numerics.precision import ROUNDING
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Rng
from jkrig.problem.problem import Problem
from jkrig.problem.simulations import Simulations, derivative_name
from jkrig.sampling.classifier import train
from jkrig.surrogate.plateaus import without_plateaus
from jkrig.surrogate.slopes import thinned
from jkrig.surrogate.surrogate import Surrogate
from jkrig.surrogate.transforms import bounded_logarithm

# With the few points of a study, a firmer prior on the lengths than `fit` has pays.
SEARCH = Search(restricted=True, length_width=1.5)
# Each time the rows have grown by this factor, transforms are chosen and the search begins anew.
# Warm starts alone would keep a metric that was learnt, wrongly, from few rows.
GROWTH = 1.25
# Beyond this many rows fits are dear.
_MANY_ROWS = 200
# The sizes are few, since each compiles all of a strategy's functions again.
_CAPACITIES = (64, 128, 256, 512, 896, 1280)
# With gradients, the search for hyperparameters takes so many rows, and the model so many.
_SEARCHED_ROWS, _KEPT_ROWS = 512, 1280
# Squares in the trend need this many rows for each term, and must cut the error to this share. An
# error below the last share of a deviation needs no mending.
_SPARE, _FAR_BETTER, _EXACT = 1.1, 0.5, 1e-3


def capacity_of(rows: int) -> int:
    return next((size for size in _CAPACITIES if size >= rows), -(-rows // 256) * 256)


def suits_linear_trend(X: np.ndarray) -> bool:
    """Tell whether a linear trend leaves some degrees of freedom for the variance and lengths."""
    return len(np.unique(X, axis=0)) >= 1.5 * X.shape[1] + 4


def needs_squares(model: Kriging) -> bool:
    """Tell whether a trend with each input's square predicts far better than the `model`.

    A kernel learns curvature only from as many rows as a full quadratic has terms, which among
    many inputs is thousands. The squares alone need two rows for each input.
    """
    Z = np.asarray(model.scaling.inputs(model.X, np))[:, list(model.scaling.numeric.values())]
    rows, inputs = Z.shape
    if not _SPARE * (2 * inputs + 1) + 4 <= rows < (inputs + 1) * (inputs + 2) / 2:
        return False
    basis = orth(np.column_stack([np.ones(rows), Z, Z**2]))
    left_out = (1 - np.sum(basis**2, axis=1, keepdims=True)).clip(ROUNDING)
    errors = (model.y - basis @ (basis.T @ model.y)) / left_out
    own, whole = (np.linalg.norm(each, axis=0) for each in (errors, loo_errors(model)[0]))
    return bool(
        np.any(
            own
            < _FAR_BETTER * whole - _EXACT * np.linalg.norm(model.y - model.y.mean(axis=0), axis=0)
        )
    )


def warm_search(rows: int) -> Search:
    """Give the search for hyperparameters that follows a warm start.

    With few rows the optimum still jumps. With many it only drifts, and steps are dear.
    """
    if rows <= _MANY_ROWS / 2:
        return replace(SEARCH, starts=2)
    return replace(SEARCH, steps=30 if rows < 2 * _MANY_ROWS else 15)


@dataclass(frozen=True)
class Trainer:
    """A `Trainer` fits surrogates for some measures of a problem."""

    problem: Problem
    measures: Sequence[Measure]

    @cached_property
    def outputs(self) -> tuple[Output, ...]:
        return tuple(dict.fromkeys(o for measure in self.measures for o in outputs_of(measure)))

    def fit(
        self,
        data: Simulations,
        rng: Rng,
        *,
        warp: np.ndarray,
        logged: np.ndarray | None = None,
        kernel: str | Kernel = "blend",
        trend: TrendChoice = "auto",
        search: Search = SEARCH,
        shared: bool = False,
        warm_start: Kriging | None = None,
        capacity: int = 0,
        noisy_guesses: bool = False,
    ) -> Surrogate:
        """Fit a surrogate. With `noisy_guesses`, values that continue a plateau count as noisy."""
        space, good = inner(self.problem), data.succeeded
        guessed: dict[str, np.ndarray] = {}
        if self.problem.noise:
            search = replace(search, estimate_noise=True)
        else:  # If the simulator contradicts itself at a repeated point, its first answer stands.
            firsts = np.unique(space.model_inputs(good.points), axis=0, return_index=True)[1]
            good, guessed = without_plateaus(space, self.measures, good[np.sort(firsts)], rng)
        exact = np.zeros(len(good))
        noise = np.column_stack([guessed.get(o.response, exact) for o in self.outputs])
        positive = np.all(good.columns(self.outputs) > 0, axis=0) & ~noise.any(axis=0)
        lognormal = np.array([output.lognormal for output in self.outputs])
        logged = 1.0 * (lognormal if logged is None else lognormal | (positive & (logged > 0)))
        y = self._values(good, logged)
        gradients = self._gradients(good, y, logged) if self.problem.gradients else None
        known = noise if noisy_guesses and noise.any() else None
        rows, _ = read_data(space.model_inputs(good.points), y, known, gradients)
        pairs = zip(self.outputs, logged, strict=True)
        names = tuple(f"ln({o.response})" if log else o.response for o, log in pairs)
        rows = rows if self.problem.noise else merge_repeats(rows, noisy=True)
        searched = thinned(rows, warp, _SEARCHED_ROWS)
        if warm_start and searched is not rows:  # Its size would otherwise pass on.
            warm_start = with_fields(warm_start, data=searched)
        model = fit_data(
            searched,
            kernel=kernel,
            trend=trend,
            search=search,
            rng=rng,
            shared=shared,
            warm_start=warm_start,
            warp=warp,
            labels=space.labels._replace(outputs=names),
            capacity=capacity,
        )
        if searched is not rows:
            rows = thinned(rows, warp, _KEPT_ROWS)
            model = model.factorised(data=rows.padded(capacity_of(len(rows.X))))
        tried = space.model_inputs(data.points)
        crashes = (
            train(tried, data.failed, warp, space.labels.levels) if data.failed.any() else None
        )
        layout = len(space.design), tuple(space.columns.tolist())
        sources = tuple(map(Source, range(len(self.outputs))))
        return Surrogate(model, space.random, logged, crashes, *layout, self.outputs, sources)

    def _values(self, data: Simulations, logged: np.ndarray) -> np.ndarray:
        limits = [own for measure in self.measures for own in thresholds_of(measure)]
        thresholds = {str(own.quantity): float(own.value) for own in limits if own.lognormal}
        columns = []
        for (name, lognormal), log in zip(self.outputs, logged, strict=True):
            values = data.responses[name]
            if lognormal:
                columns.append(bounded_logarithm(values, thresholds[name]))
            else:
                columns.append(np.log(values) if log else values)
        return np.column_stack(columns)

    def _gradients(self, data: Simulations, y: np.ndarray, logged: np.ndarray) -> np.ndarray:
        missing = np.full(len(data), np.nan)

        def by_input(response: str) -> np.ndarray:
            names = (derivative_name(response, name) for name in self.problem.inputs)
            return np.column_stack([data.responses.get(name, missing) for name in names])

        slopes = np.stack([by_input(output.response) for output in self.outputs], axis=1)
        values = data.columns(self.outputs)
        # Where an outlier was bounded, its derivative no longer belongs to it.
        true_log = np.isclose(np.log(np.maximum(values, 1e-300)), y, rtol=0, atol=1e-9)
        slopes = slopes / np.where(logged > 0, np.where(true_log, values, np.nan), 1.0)[..., None]
        return np.where(np.isfinite(slopes), slopes, np.nan)
