"""A `Spread` computes further quantiles, samples and Sobol' indices on demand."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from jkrig.estimation.estimate import Estimate
from jkrig.estimation.model_error import posterior_at, with_model_error
from jkrig.estimation.sobol import SobolIndices, index_rows
from jkrig.learning.tuning import TUNING
from jkrig.measures.quantiles import Quantile
from jkrig.numerics.buffers import ROWS
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Rng
from jkrig.optimize.criteria import Criterion
from jkrig.questions.spread.statistics import accurate, bounds_of
from jkrig.running.findings import Findings
from jkrig.surrogate.bounds import Bounds
from jkrig.surrogate.surrogate import Surrogate, predicted

_MOST_ENTRIES = 1000  # A chart draws at most this many entries of an array.
_PATHS, _WAVES = 64, 128  # These give the width of a band to about a tenth.


class SpreadFindings(Findings):
    @cached_property
    def _quantiles(self) -> dict[tuple[str, float], tuple[float, float]]:
        """Cache the quantiles and errors by response and level, starting with the study's own."""
        rows = zip(self.task.objectives, self.answer.values, self.answer.errors, strict=True)
        return {
            (q.quantity.responses[0], float(q.level)): (float(value), float(error))
            for q, value, error in rows
            if isinstance(q, Quantile)
        }

    @with_float64
    def quantile(self, response: str, level: float) -> tuple[float, float]:
        """Give a response's quantile and its standard error."""
        measure, space, x = Quantile(response, level), self.task.space, self.answer.x
        if (key := (response, float(level))) not in self._quantiles:
            rng, unit = np.random.default_rng(self.task.seed), space.to_unit(x)
            surrogate = replace(cast(Surrogate, self.answer.surrogate), crashes=None)
            criterion = Criterion.of(space, measure, None, self.data, surrogate).adapted(
                unit, None, rng
            )
            value, error = accurate(criterion, x, rng)
            posterior = posterior_at(criterion.score(unit, TUNING.spread_samples, rng), unit, rng)
            estimate = with_model_error(
                Estimate(value, error), posterior.deviations[0], criterion.scale
            )
            kept = bounds_of(self.data, [response]).kept(
                np.array([value]), np.array(estimate.error)
            )
            self._quantiles[key] = kept.item(), float(estimate.error)
        return self._quantiles[key]

    @with_float64
    def band(self, response: str, level: float, entries: np.ndarray | None = None) -> np.ndarray:
        """Give an array's quantiles and their errors, with the shape (2, entries)."""
        key, rng = (
            (response, float(Quantile(response, level).level)),
            np.random.default_rng(self.task.seed),
        )
        if entries is not None:
            return self.answer.bands[response].quantile(self.task.space, level, rng, entries)
        if key not in self._bands:
            self._bands[key] = self.answer.bands[response].quantile(self.task.space, level, rng)
        return self._bands[key]

    @cached_property
    def _bands(self) -> dict[tuple[str, float], np.ndarray]:
        return {}

    @with_float64
    def sobol(self, samples: int) -> dict[str, SobolIndices]:
        """Give the Sobol' indices. An array's are its components', weighted by their variances."""
        task, answer, found = self.task, self.answer, {}
        stated = task.space, task.space.named(answer.x), samples, task.seed
        if answer.surrogate:
            rows = index_rows(answer.surrogate.as_model(), *stated)
            for place, name in enumerate(task.responses):
                found[name] = {key: row[:, place] for key, row in rows.items()}
        for name, own in answer.bands.items():
            rows = index_rows(own.curve.surrogate.as_model(), *stated)
            found[name] = {key: row @ own.shares for key, row in rows.items()}
        return {name: SobolIndices.of(rows) for name, rows in found.items()}

    @with_float64
    def sample(self, count: int, seed: int, arrays: bool = True) -> dict[str, np.ndarray]:
        """Draw inputs at the answer's design, and give them with the surrogate's responses."""
        space = self.task.space
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"count must be a whole number of at least 1, not {count!r}")
        rng = np.random.default_rng(seed)
        points = space.points(self.answer.x, rng.standard_normal((count, len(space.uncertain))))
        X, table = space.model_inputs(points), space.table(points) if arrays else {}
        if surrogate := self.answer.surrogate:
            bounds, parts = bounds_of(self.data, self.task.responses), -(-count // ROWS)
            values = np.vstack(
                [_drawn(surrogate, own, bounds, rng) for own in np.array_split(X, parts)]
            )
            table |= zip(self.task.responses, values.T, strict=True)
        return table | {n: own.sample(X, rng) for n, own in self.answer.bands.items() if arrays}

    def outline(self, name: str) -> np.ndarray:
        """Give a chart's entries, their means and 1 % and 99 % quantiles, and then the errors."""
        own = self.answer.bands[name]
        entries = np.unique(np.linspace(0, len(own.mean) - 1, _MOST_ENTRIES).astype(int))
        tails, errors = zip(*(self.band(name, q, entries) for q in (0.01, 0.99)), strict=True)
        return np.array([entries, own.mean[entries], *tails, own.mean_error[entries], *errors])

    @with_float64
    def kriging_errors(self, count: int, seed: int) -> dict[str, np.ndarray]:
        """Draw what the surrogate may be wrong by, at the inputs of `sample` with this seed.

        Each response gets a row for each of a few functions that its runs allow.
        """
        space, model = self.task.space, cast(Surrogate, self.answer.surrogate).as_model()
        u = np.random.default_rng(seed).standard_normal((count, len(space.uncertain)))
        X = space.model_inputs(space.points(self.answer.x, u))
        paths = np.array([model.path(own, waves=_WAVES)(X) for own in range(_PATHS)])
        errors = (paths - paths.mean(axis=0)).reshape(_PATHS, count, -1)
        return dict(zip(self.task.responses, np.moveaxis(errors, 2, 0), strict=False))


def _drawn(surrogate: Surrogate, X: np.ndarray, bounds: Bounds, rng: Rng) -> np.ndarray:
    """Give the responses at the rows of `X`, with their random noise but with no kriging error."""
    prediction = predicted(surrogate, X)
    sure = surrogate.merged(prediction._replace(variance=0 * prediction.mean))
    values = np.asarray(sure.drawn(rng.standard_normal(sure.mean.shape)))
    variance = np.asarray(surrogate.merged(prediction).variance - sure.variance).clip(0)
    unit = np.where(sure.logged > 0, values, 1.0)
    return bounds.kept(values, unit * np.sqrt(variance), unit * np.sqrt(sure.variance))
