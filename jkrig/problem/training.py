"""From simulations to a surrogate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jkrig.kriging.columns import Labels
from jkrig.kriging.compiling import host_jit
from jkrig.kriging.data import merge_repeats, read_data
from jkrig.kriging.fitting import fit_data
from jkrig.kriging.model import Model
from jkrig.kriging.search import Search
from jkrig.kriging.trends import TrendChoice
from jkrig.problem.chances import Event, Fragility
from jkrig.problem.measures import Measure
from jkrig.problem.observations import Observations, derivative_name
from jkrig.problem.plateaus import without_plateaus
from jkrig.problem.prediction import Channel, Prediction
from jkrig.problem.problem import Problem
from jkrig.problem.surrogate import Surrogate
from jkrig.sampling.chunks import in_chunks
from jkrig.sampling.classifier import Classifier, train

# With the few points of a study, a firmer prior on the lengths than `fit` has pays.
SEARCH = Search(restricted=True, length_width=1.5)


@host_jit
def _exact_terms(measure: Measure, values: jax.Array, logged: jax.Array) -> jax.Array:
    return measure._terms(Prediction(values, jax.numpy.zeros_like(values), logged, 1 + 0 * logged))


@host_jit
def exact_margins(event: Event, scale: jax.Array, values: jax.Array) -> jax.Array:
    """The margin of known responses, positive in failure; `scale` makes components comparable."""
    return event._margins(Prediction(values, 0 * values, 0 * scale, scale))[0]


def observed_terms(measure: Measure, data: Observations, penalty: float = np.nan) -> np.ndarray:
    """The measure's terms at real simulations. A failed one never counts as safe."""
    channels = measure._channels()
    values = data.columns(channels)
    logged = np.array([float(channel.fragile) for channel in channels])
    values = np.where(logged > 0, np.log(np.maximum(values, 1e-300)), values)
    terms = in_chunks(lambda rows: _exact_terms(measure._anonymous(), rows, logged), values)
    return np.where(data.failed[:, None], np.asarray(measure._failed_terms(penalty)), terms)


def input_warp(problem: Problem, *, logarithmic: bool) -> np.ndarray:
    """Straighten skewed and heavy-tailed random inputs; with `logarithmic`, all positive inputs."""
    scores = np.array([-4.0, -1.0, 0.0, 1.0, 4.0])[:, None] * np.ones(len(problem.uncertain))
    far_low, low, median, high, far_high = problem._at_scores(scores)
    designs = len(problem.design)
    far_low[:designs], far_high[:designs] = problem._lower, problem._upper
    follows = np.array([False] * designs + [bool(make) for make in problem._random.makers])
    heavy = far_high - far_low > 16 * (high - low)
    heavy[:designs] = False
    positive = (far_low > 0) & ~follows & (heavy | (logarithmic & (far_low > 0.01 * median)))
    origin = np.where(positive | ~heavy, 0.0, median)
    width = np.where(positive, 1e-3 * far_low, np.where(heavy, high - low, 0.0))
    return np.stack([origin, width])[:, problem._columns]


def _logarithm(values: np.ndarray, threshold: float) -> np.ndarray:
    """ln of a fragility's response, with zeros and wild values drawn in, short of `threshold`."""
    level = np.log(threshold)
    positive = values > 0
    if not positive.any():
        return np.full(len(values), level - 5)
    logs = np.log(values, where=positive, out=np.full(len(values), -np.inf))
    low, high = np.quantile(logs[positive], [0.1, 0.9])
    reach = max(high - low, 0.25)
    low = min(low, level) - reach / 2
    high = max(high, level) + reach / 2
    inside = np.clip(logs, low, high)
    return inside + reach / 2 * np.tanh((logs - inside) / (reach / 2))


@dataclass(frozen=True)
class Trainer:
    """Fits surrogates for some measures of a problem."""

    problem: Problem
    measures: Sequence[Measure]
    rng: np.random.Generator

    @property
    def channels(self) -> tuple[Channel, ...]:
        return tuple(dict.fromkeys(c for measure in self.measures for c in measure._channels()))

    def _outputs(self, data: Observations, logged: np.ndarray) -> np.ndarray:
        fragilities = [m for m in self.measures if isinstance(m, Fragility)]
        thresholds = {name: float(b) for m in fragilities for name, b in m.thresholds.items()}
        columns = []
        for (name, fragile), log in zip(self.channels, logged, strict=True):
            values = data.responses[name]
            if fragile:
                columns.append(_logarithm(values, thresholds[name]))
            else:
                columns.append(np.log(values) if log else values)
        return np.column_stack(columns)

    def _gradients(self, data: Observations, y: np.ndarray, logged: np.ndarray) -> Any:
        if not self.problem.gradients:
            return None
        unknown = np.full(len(data), np.nan)

        def by_input(response: str) -> np.ndarray:
            names = (derivative_name(response, name) for name in self.problem.inputs)
            return np.column_stack([data.responses.get(name, unknown) for name in names])

        slopes = np.stack([by_input(channel.response) for channel in self.channels], axis=1)
        values = data.columns(self.channels)
        # Where a wild value was drawn in, its derivative no longer belongs to it.
        true_log = np.isclose(np.log(np.maximum(values, 1e-300)), y, rtol=0, atol=1e-9)
        slopes = slopes / np.where(logged > 0, np.where(true_log, values, np.nan), 1.0)[..., None]
        return np.where(np.isfinite(slopes), slopes, np.nan)

    def _crashes(self, data: Observations, warp: np.ndarray) -> Classifier | None:
        X = data.points[:, self.problem._columns]
        return train(X, data.failed, warp) if data.failed.any() else None

    def fit(
        self,
        data: Observations,
        *,
        warp: np.ndarray,
        logged: np.ndarray | None = None,
        kernel: Any = "blend",
        trend: TrendChoice = "auto",
        search: Search = SEARCH,
        shared: bool = False,
        warm_start: Model | None = None,
        capacity: int = 0,
        soft: bool = False,
    ) -> Surrogate:
        """With `soft`, values guessed for a plateau count as noisy."""
        good = data.succeeded
        X = good.points[:, self.problem._columns]
        # A noisy simulator can contradict itself at a repeated point; the first answer stands.
        good = good[np.sort(np.unique(X, axis=0, return_index=True)[1])]
        good, guessed = without_plateaus(self.problem, self.measures, good, self.rng)
        exact = np.zeros(len(good))
        noise = np.column_stack([guessed.get(c.response, exact) for c in self.channels])
        positive = np.all(good.columns(self.channels) > 0, axis=0) & ~noise.any(axis=0)
        fragile = np.array([channel.fragile for channel in self.channels])
        logged = 1.0 * (fragile if logged is None else fragile | (positive & (logged > 0)))
        X = good.points[:, self.problem._columns]
        y = self._outputs(good, logged)
        gradients = self._gradients(good, y, logged)
        rows, _ = read_data(X, y, noise if soft and noise.any() else None, gradients)
        pairs = zip(self.channels, logged, strict=True)
        names = tuple(f"ln({c.response})" if log else c.response for c, log in pairs)
        model = fit_data(
            merge_repeats(rows, noisy=True),
            kernel=kernel,
            trend=trend,
            search=search,
            rng=self.rng,
            shared=shared,
            warm_start=warm_start,
            warp=warp,
            labels=Labels(self.problem.inputs, names),
            capacity=capacity,
        )
        columns = tuple(self.problem._columns.tolist())
        crashes = self._crashes(data, warp)
        return Surrogate(model, self.problem._random, logged, crashes, columns, self.channels)
