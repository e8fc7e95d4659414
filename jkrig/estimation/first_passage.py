"""This module finds when an event of responses over time first occurs, from models of the curves.

A study models only the extreme of each curve, and knows the whole risk best. So the curves tell
only which share of that risk has come by each time, and the two are multiplied.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jkrig.estimation.limit_state import CAUTION
from jkrig.measures.measure import leaves_of
from jkrig.measures.probabilities import Event, Probability, System, limit_state
from jkrig.numerics.types import Rng
from jkrig.problem.arrays import rows_of
from jkrig.problem.simulations import Simulations, places
from jkrig.problem.task import Task
from jkrig.sampling.densities import Samples
from jkrig.sampling.designs import column_scales
from jkrig.sampling.statistics import Z_95, rule_of_three
from jkrig.surrogate.curves import fit_curve
from jkrig.surrogate.surrogate import Surrogate, predicted

_DRAWS, _DRAWN_AT = 100, 2**13  # The curves' error is drawn so often, at so many samples.
_ENTRIES = 2**20  # A chunk of sampled curves holds about so many numbers.


def steps_of(event: object, shapes: dict[str, tuple[int, ...]]) -> int:
    """Count the times of the event's responses, or give 0 if they are no curves of one length."""
    lengths = {
        shapes.get(own.response, ())[:1]
        if isinstance(own, Probability) and not own.quantity.function
        else ()
        for own in leaves_of(event)
    }
    return sum(lengths.pop()) if len(lengths) == 1 and isinstance(event, Event) else 0


class _History(NamedTuple):
    """A `_History` predicts one response at all samples, on the scale on which it is modelled."""

    mean: np.ndarray  # (samples, components)
    deviation: np.ndarray
    tilts: np.ndarray  # These rows of unit length turn a few normals into a smooth error.
    vectors: np.ndarray  # (components, entries)
    centre: np.ndarray
    residuals: np.ndarray  # These are what the components leave out of each run.
    shape: tuple[int, ...]
    is_logged: bool

    @classmethod
    def fitted(
        cls, task: Task, name: str, runs: Simulations, X: np.ndarray, is_logged: bool, rng: Rng
    ) -> "_History":
        rows = np.log(rows_of(runs, name)) if is_logged else rows_of(runs, name)
        column = np.fromiter(rows, object, len(rows))
        plain = replace(task, constraints=(), readings=(), by_signs=False)
        curve = fit_curve(plain, name, replace(runs, arrays={name: column}), "auto", None, rng)
        (mean, variance, noise), basis = curve.components(X), curve.basis
        if task.problem.noise == "random":
            mean = mean + np.sqrt(noise) * rng.standard_normal(mean.shape)
        flat = rows.reshape(len(rows), -1)
        left = flat - basis.expanded(basis.coefficients(flat))
        left *= np.sqrt(basis.truncation / (np.mean(left**2, axis=0) + 1e-300))
        vectors, centre = np.asarray(basis.vectors * basis.unit), np.asarray(basis.centre)
        deviation = np.sqrt(CAUTION * variance)
        offsets = (X - X.mean(axis=0)) / column_scales(X) / np.sqrt(X.shape[1])
        tilts = np.column_stack([np.ones(len(X)), offsets])
        tilts /= np.linalg.norm(tilts, axis=1, keepdims=True)
        return cls(mean, deviation, tilts, vectors, centre, left, curve.shape, is_logged)

    def drawn(self, rows: np.ndarray | None, rng: Rng) -> Callable[[Probability], np.ndarray]:
        """Give a function that finds each sample's first passage, on the mean curves.

        With `rows`, it finds those samples' on one draw of the model's error. The runs are far
        fewer than the samples, so a component's error is taken as smooth among them: a shift and a
        tilt.
        """
        scores, centre = self.mean, self.centre
        if rows is not None:
            normals = rng.standard_normal((self.tilts.shape[1], scores.shape[1]))
            scores = scores[rows] + self.deviation[rows] * (self.tilts[rows] @ normals)
            centre = centre + rng.choice([-1, 1]) * rng.choice(self.residuals)
        size, steps = _ENTRIES // len(centre) + 1, self.shape[0]

        def first(event: Probability) -> np.ndarray:
            sign, limit = limit_state(event)
            limits = np.broadcast_to(limit, self.shape).ravel()
            if self.is_logged:
                limits = np.log(limits, where=limits > 0, out=np.full(len(limits), -np.inf))
            found, vectors, room = [], sign * self.vectors, sign * (limits - centre)
            for start in range(0, len(scores), size):
                passes = scores[start : start + size] @ vectors > room
                entry = passes.argmax(axis=1) * steps // len(room)
                found.append(np.where(passes.any(axis=1), entry, steps))
            return np.concatenate(found)

        return first


def _first(event: Event, drawn: dict[str, Callable[[Probability], np.ndarray]]) -> np.ndarray:
    """A series system fails with the first of its parts, and a parallel one with the last."""
    if isinstance(event, System):
        return (np.minimum if event.series else np.maximum)(
            *(_first(p, drawn) for p in event.parts)
        )
    assert isinstance(event, Probability)
    return drawn[event.response](event)


def shares_by_time(
    task: Task,
    event: Event,
    surrogate: Surrogate,
    data: Simulations,
    x: np.ndarray,
    samples: Samples,
    rng: Rng,
) -> np.ndarray:
    """Give the share of the event's probability that has come by each time, and its 95 % band."""
    space, steps, good = task.space, steps_of(event, dict(task.shapes)), data.succeeded
    runs = good[places(space.model_inputs(good.points), surrogate.model.X) >= 0]
    X = space.model_inputs(space.points(x, samples.u))
    logged = {own.response for i, own in enumerate(surrogate.outputs) if surrogate.logged[i]}
    histories = {}
    for name in sorted({str(own.quantity) for own in leaves_of(event)}):
        is_logged = any(own.name in logged for own in task.readings if name in own.responses)
        is_logged = is_logged and bool(rows_of(runs, name).min() > 0)
        histories[name] = _History.fitted(task, name, runs, X, is_logged, rng)
    # Nothing tells when a run without a result has failed, and the start is the safe side.
    score = predicted(surrogate, X).crash
    crashes = samples.weights * (0 if score is None else ndtr(score))
    weights, lost = samples.weights - crashes, crashes.sum() * (not task.is_yield)

    def passed(rows: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Give each time's share, and the sum of the squared shares of the samples behind it."""
        first = _first(event, {name: own.drawn(rows, rng) for name, own in histories.items()})
        own = weights if rows is None else weights[rows] * len(weights) / len(rows)
        sums, squares = (np.bincount(first, w, steps + 1)[:steps].cumsum() for w in (own, own**2))
        if not (total := lost + sums[-1]):  # No curve fails, so the risk may come at any time.
            return np.append(np.full(steps - 1, rng.random()), 1), squares
        return (lost + sums) / total, squares / total**2

    rows = rng.permutation(len(weights))[:_DRAWN_AT]
    (share, squares), drawn = passed(None), [passed(rows)[0] for _ in range(_DRAWS)]
    low, middle, high = np.quantile(drawn, [0.025, 0.5, 0.975], axis=0)
    sampling = Z_95 * np.sqrt(squares * (1 - share) ** 2 + (squares[-1] - squares) * share**2)
    # An early failure that no sample has met may still have the weight of a few.
    unmet = rule_of_three(1 / max(squares[-1], 1 / len(weights)))
    below, above = np.hypot([middle - low, high - middle], sampling)
    return np.clip([share, share - below, share + above + unmet], 0, 1)
