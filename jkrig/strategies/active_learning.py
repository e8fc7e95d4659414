"""A failure probability by active learning on a kriging model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jkrig.kriging.compiling import host_jit
from jkrig.problem.chances import Event
from jkrig.problem.observations import Observations
from jkrig.problem.surrogate import Integrand
from jkrig.problem.task import Task
from jkrig.sampling.chunks import in_chunks
from jkrig.sampling.densities import Mixture, fit_mixture, resample
from jkrig.sampling.designs import farthest_points
from jkrig.sampling.rare import SAMPLERS, Draw, drive, sample_failures
from jkrig.strategies.base import Report, Step, Steps, Strategy, affordable
from jkrig.strategies.batches import CANDIDATES, greedy_batch
from jkrig.strategies.modelling import Modeller, initial_points
from jkrig.strategies.uncertainty import linearised

# Kriging is overconfident where it has no data, so doubts are judged at this many deviations.
_CAUTION = 2.0
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Strategy):
    """Simulates where the sign of the limit state is in doubt, until the interval is narrow.

    Args:
        criterion: "variance" removes the most doubt about the probability; "u" takes the least
            |mean| / deviation (Echard's U); "eff" the greatest expected feasibility.
        sampler: "monte_carlo", "importance" or "subset" on the surrogate, or "auto".
        tolerance: It stops when the 95 % interval is within this share of the probability.
        initial: The first batch; by default 2 for each random input and 2 more, at least 12.
        batch: Later batches; by default a tenth of the points so far.
        samples: Samples on the surrogate.
        limit: The most calls when there is no budget.
    """

    solves: ClassVar = ("failure_probability",)
    criterion: str = "variance"
    sampler: str = "auto"
    tolerance: float = 0.1
    initial: int | None = None
    batch: int | None = None
    samples: int = 16384
    limit: int = 600

    def __post_init__(self) -> None:
        positive = "tolerance initial batch samples limit"
        self._require(positive=positive, criterion=("variance", "u", "eff"), sampler=SAMPLERS)

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        problem, dimension, seeded = task.problem, len(task.problem.uncertain), len(data)
        first = affordable((self.initial or max(12, 2 * dimension + 2)) - len(data), data)
        data = yield Step(initial_points(task, first, rng))
        modeller, settled, count = Modeller(task, rng), 0, self.samples
        while True:
            surrogate = modeller.fit(data)
            integrand = Integrand.of(surrogate, task.measures[0])
            view = partial(_view, integrand, task.start)
            sampler = sample_failures(self.sampler, dimension, count, rng)
            draw = drive(sampler, lambda u, view=view: in_chunks(view, u).hopeful)  # type: ignore[misc]
            seen = in_chunks(view, draw.samples.u)
            probability, error, (lower, upper) = _interval(integrand, draw, seen, rng)
            doubtful = draw.samples.weights * seen.doubt
            allowed = self.tolerance * max(min(probability, 0.5), _NEGLIGIBLE)
            narrow = upper - lower <= 2 * allowed and doubtful.sum() <= 1.5 * allowed
            settled = settled + 1 if narrow or upper < _NEGLIGIBLE else 0
            failures = fit_mixture(draw.samples.u, draw.samples.weights * seen.chance, rng)
            report = Report(
                task.start,
                np.array([probability]),
                np.array([(upper - lower) / 3.92]),
                surrogate,
                (failures if probability > 0 else Mixture.normal(dimension),),
                interval=(lower, upper),
            )
            if settled >= 2:
                return _conclusion(report, data, task, draw.sampler)
            if np.isinf(data.remaining) and len(data) - seeded >= self.limit:
                return replace(
                    report, message=f"not converged in {len(data)} calls; a `budget` allows more"
                )
            if 4 * error > allowed and doubtful.sum() < 3 * allowed:
                count = min(4 * count, 16 * self.samples)  # The sampling now limits the accuracy.
            size = self.batch or max(2, len(data) // 10)
            u = self._batch(integrand, draw, seen, size, rng)
            if settled or upper < _NEGLIGIBLE:
                u = np.vstack(
                    [
                        _unexplored(problem._normals(data.points), probability, size, rng),
                        u[: size // 2],
                    ]
                )
            data = yield Step(problem._points(task.start, u), report)

    def _batch(
        self, integrand: Integrand, draw: Draw, seen: "_View", size: int, rng: np.random.Generator
    ) -> np.ndarray:
        mass = draw.samples.weights * seen.doubt
        if not mass.sum() > 1e-3 * _NEGLIGIBLE:  # No doubt anywhere: try where failure is nearest.
            mass = 1.0 * (np.abs(seen.margin) <= np.quantile(np.abs(seen.margin), 0.02))
        rows, repeats = np.unique(resample(mass, CANDIDATES, rng), return_counts=True)
        u, X = draw.samples.u[rows], seen.X[rows]
        _, slopes, deviations = in_chunks(lambda X: linearised(integrand, X), X)
        stakes = np.abs(slopes[:, 0]) * deviations + 1e-200
        stakes *= (repeats / stakes.sum(axis=1))[:, None]
        margin, deviation = np.abs(seen.margin[rows]), seen.deviation[rows] + 1e-300
        criteria = {
            "u": lambda left: 1 / (margin / (deviation * left) + 1e-3),
            "eff": lambda left: expected_feasibility(margin, deviation * left),
        }
        # The kriging model cannot tell where the simulator starts to fail; distance must do.
        edge = (
            np.flatnonzero(seen.crash_doubt[rows] >= seen.doubt[rows])
            if integrand.surrogate.crashes
            else rows[:0]
        )
        share = int(np.ceil(size * repeats[edge].sum() / CANDIDATES))
        chosen = greedy_batch(
            integrand.surrogate, X, stakes, size - share, criteria.get(self.criterion)
        )
        return u[np.union1d(chosen, rng.permutation(edge)[:share])]


def expected_feasibility(margin: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """E[max(0, 2σ − |g|)] (Bichon et al. 2008), as a second difference of E[max(0, g)]."""
    z = -np.abs(margin) / deviation + np.array([[2.0], [0.0], [-2.0]])
    return deviation * ([1, -2, 1] @ (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)))


class _View(NamedTuple):
    """The surrogate at each sample."""

    X: Any
    chance: Any
    doubt: Any  # The cautious probability that the likelier sign is wrong
    crash_doubt: Any
    margin: Any
    deviation: Any
    hopeful: Any  # A margin that counts all doubtful samples as failed, so that samplers cover them


@host_jit
def _view(integrand: Integrand, x: Array, u: Array) -> _View:
    surrogate, event = integrand.surrogate, cast(Event, integrand.measure)
    X = surrogate.inputs(x, u)
    prediction = surrogate.predict(X)
    cautious = prediction._replace(variance=_CAUTION**2 * prediction.variance)
    margin, deviation = event._margins(prediction)
    crash = surrogate.crashes._decide(X) if surrogate.crashes else jnp.full(len(X), -jnp.inf)
    unsure = jax.scipy.special.ndtr(-jnp.abs(crash) * 2.5) * event._terms(prediction)[:, 1]
    doubt = jnp.maximum(integrand.terms(X, cautious).min(axis=1), unsure)
    hopeful = jnp.maximum(margin + 1.5 * _CAUTION * deviation, crash + 0.5)
    return _View(X, integrand.terms(X, prediction)[:, 0], doubt, unsure, margin, deviation, hopeful)


@host_jit
def _failing(integrand: Integrand, X: Array, key: Array) -> Array:
    """(draws, points): failure under joint draws from the cautious posterior."""
    surrogate, (first, second) = integrand.surrogate, jax.random.split(key)
    prediction = surrogate.predict(X)
    event = cast(Event, integrand.measure)
    draws = surrogate.model._draws(X, first, 400)
    draws = prediction.mean + _CAUTION**0.5 * (draws - prediction.mean)
    fails = jax.vmap(lambda z: event._margins(prediction._replace(mean=z))[0])(draws) > 0
    if surrogate.crashes is None:
        return fails
    return fails | (surrogate.crashes._decide(X) > 0.4 * jax.random.normal(second, (len(draws), 1)))


def _interval(
    integrand: Integrand, draw: Draw, seen: _View, rng: np.random.Generator
) -> tuple[float, float, tuple[float, float]]:
    """The probability, its sampling error, and an interval over both kinds of error."""
    probability, error = draw.estimate(seen.chance)
    if probability > 0.5:  # Importance weights need not sum to one.
        safe, error = draw.estimate(1 - seen.chance)
        probability = 1 - safe
    mass, shifts = draw.samples.weights * np.sqrt(seen.doubt), np.zeros(400)
    if mass.any():
        rows = resample(mass, CANDIDATES, rng)
        fails = np.asarray(_failing(integrand, seen.X[rows], jax.random.key(rng.integers(2**31))))
        shifts = (fails - seen.chance[rows]) @ (mass.sum() / CANDIDATES / np.sqrt(seen.doubt[rows]))
    below, above = np.hypot(
        np.quantile(shifts, [0.025, 0.975]).clip([-np.inf, 0], [0, np.inf]), 1.96 * error
    )
    if draw.sampler == "monte_carlo":  # No failure among N samples only shows P < 3/N.
        above = max(above, min(3 / len(mass), 1 - probability))
    return (
        probability,
        error,
        (float(max(probability - below, 0)), float(min(probability + above, 1))),
    )


def _unexplored(
    seen: np.ndarray, probability: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Points far from all others, at the distance where a missed region would begin to matter."""
    from scipy.special import ndtri

    radius = max(-ndtri(np.clip(probability / 10, _NEGLIGIBLE, 0.1)), np.sqrt(seen.shape[1]))
    directions = rng.standard_normal((1024, seen.shape[1]))
    shell = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.unique(shell[farthest_points(shell, seen, count)], axis=0)


def _conclusion(report: Report, data: Observations, task: Task, sampler: str) -> Report:
    assert report.interval
    if report.interval[1] >= _NEGLIGIBLE:
        return replace(
            report,
            success=True,
            message=f"the interval is within the tolerance ({sampler} sampler)",
        )
    # A response that never moved gives no hint of how far failure is: only the count of runs does.
    flat = any(np.ptp(data.succeeded.responses[name]) == 0 for name in task.responses)
    upper = min(3 / len(data), 1.0) if flat else _NEGLIGIBLE
    message = f"no failure was found; the probability is below {upper:.2g}"
    return replace(report, success=True, message=message, interval=(0.0, upper))
