"""Efficient global optimisation, on the logarithm of the expected improvement."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jkrig.kriging.compiling import host_jit
from jkrig.problem.expectations import Expected
from jkrig.problem.known import Known
from jkrig.problem.observations import Observations
from jkrig.problem.surrogate import CRASH_BLUR, Surrogate
from jkrig.problem.task import Task
from jkrig.sampling.chunks import in_chunks
from jkrig.sampling.densities import sobol
from jkrig.strategies.base import Box, Report, Step, Steps, Strategy, affordable
from jkrig.strategies.deterministic import (
    best_observed,
    concluded,
    observed_values,
    require_deterministic,
)
from jkrig.strategies.goals import Goals
from jkrig.strategies.modelling import Modeller, initial_points
from jkrig.strategies.solver import best_of, solve


@dataclass(frozen=True, kw_only=True)
class EGO(Strategy):
    """Maximises expected improvement times the probability of feasibility.

    Every point of a batch maximises it, believing the predictions at the points before.

    Args:
        initial: The first batch; by default 2 for each variable and 4 more.
        batch: Points in each later batch.
        tolerance: It stops when the expected improvement stays below this share of the
            objective's spread.
        limit: The most calls when there is no budget; by default 50 + 25 for each variable.
    """

    initial: int | None = None
    batch: int = 1
    tolerance: float = 1e-6
    limit: int | None = None

    def __post_init__(self) -> None:
        self._require(positive="initial batch limit", fractions="tolerance")

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        require_deterministic(task, "EGO")
        if not all(type(measure) is Expected for measure in task.measures):
            raise ValueError("EGO takes responses' names, Expected and known functions only")
        problem, dimension, seeded = task.problem, len(task.problem.design), len(data)
        first = min(self.initial or 2 * dimension + 4, max(np.ceil(data.remaining / 2), 2))
        data = yield Step(initial_points(task, affordable(first - len(data), data), rng))
        modeller, goals, stalls = Modeller(task, rng, kernel="blend", trend="constant"), None, 0
        while True:
            goals = Goals.of(task, modeller.fit(data), data, goals)
            report = best_observed(task, data, goals.surrogate)
            if np.isinf(data.remaining) and len(data) - seeded >= (
                self.limit or 50 + 25 * dimension
            ):
                message = (
                    report.message or f"not converged in {len(data)} calls; a `budget` allows more"
                )
                return replace(report, success=False, message=message)
            search = _Acquisition(goals, data, report, rng)
            batch: list[np.ndarray] = []
            for index in range(max(affordable(self.batch, data), 1)):
                if index:
                    search.believe(batch[-1])
                point, log_gain = search.best()
                batch.append(point)
                if not index:
                    small = log_gain < np.log(max(self.tolerance, 1e-300))
                    stalls = stalls + 1 if small else 0
            if stalls >= 3 and len(data) >= 5 * dimension:
                return concluded(report, "the expected improvement is below the tolerance")
            data = yield Step(problem._from_unit(np.array(batch)), replace(report, success=False))


def log_improvement(z: Array) -> Array:
    """ln(z Φ(z) + φ(z)), finite with its derivative however negative z is."""
    near, far = jnp.maximum(z, -20.0), jnp.minimum(z, -20.0)
    direct = jnp.log(near * ndtr(near) + jax.scipy.stats.norm.pdf(near))
    w = 1 / far**2
    series = (
        jax.scipy.stats.norm.logpdf(far)
        + jnp.log(w)
        + jnp.log1p(w * (-3 + w * (15 - w * (105 - 945 * w))))
    )
    return jnp.where(z >= -20, direct, series)


def _log_criterion(x: Array, parts: list[tuple], crashes: Any) -> Array:
    """`parts` holds integrands, their levels, and signs: ±1 for a constraint, else 0."""
    total, no_u = jnp.zeros(()), jnp.zeros((1, 0))
    for integrand, level, sign in parts:
        X = integrand.surrogate.inputs(x, no_u)
        prediction = integrand.surrogate.predict(X)
        if integrand.measure.function is None:  # On the model's own scale, perhaps a logarithm
            mean, variance, level = (
                prediction.mean[0, 0],
                prediction.variance[0, 0],
                prediction.level(level)[0],
            )
            unit = prediction.scale[0]
        else:
            mean, square = (moment[0] for moment in integrand.measure._powers(prediction))
            variance, unit = (
                jnp.maximum(square - mean**2, 1e-15 * square),
                integrand.penalty - level,
            )
        deviation = jnp.sqrt(variance + (1e-9 * unit) ** 2)
        z = (level - mean) / deviation
        total += jnp.where(
            sign == 0, jnp.log(deviation / abs(unit)) + log_improvement(z), log_ndtr(sign * z)
        )
    return (
        total
        if crashes is None
        else total + log_ndtr(-crashes[0]._decide(x[None, crashes[1]])[0] / CRASH_BLUR)
    )


_with_gradient = host_jit(jax.value_and_grad(_log_criterion))
_at_many = host_jit(jax.vmap(_log_criterion, in_axes=(0, None, None)))


class _Acquisition:
    def __init__(
        self, goals: Goals, data: Observations, report: Report, rng: np.random.Generator
    ) -> None:
        self.goals, self.data, self.rng, self.problem = goals, data, rng, goals.task.problem
        # Until a feasible design is known, only feasibility counts.
        self.incumbent = float(report.values[0]) if report.success else None
        values, violation = observed_values(goals.task, data)
        self.leaders = self.problem._to_unit(data.points[np.lexsort((values[:, 0], violation))[:4]])
        self.taken = self.problem._to_unit(data.points)

    def believe(self, unit: np.ndarray) -> None:
        old, x = self.goals, self.problem._from_unit(unit)
        X, model = x[None, self.problem._columns], old.surrogate.model
        values = [estimate.value for estimate in old.estimates(unit, 1, self.rng)]
        if self.incumbent is not None and all(
            g.score(v) <= 0 for g, v in zip(old.entries[1:], values[1:], strict=True)
        ):
            self.incumbent = min(self.incumbent, values[0])
        if not np.any(np.all(model.X == X, axis=1)):
            believed: Surrogate = old.surrogate.replace(model=model.add(X, model.mean(X)))
            self.goals = Goals.of(old.task, believed, self.data, old)
        self.taken = np.vstack([self.taken, unit])

    def best(self) -> tuple[np.ndarray, float]:
        problem, (objective, *limits) = self.problem, self.goals.entries
        parts = [
            (g.integrand, g.constraint.limit, float(g.sign))
            for g in limits
            if g.integrand and g.constraint
        ]
        if objective.integrand and self.incumbent is not None:
            parts.append((objective.integrand, self.incumbent, 0.0))
        classifier = self.goals.surrogate.crashes
        fixed = jax.device_put((parts, classifier and (classifier, problem._columns)))
        cost = (
            objective.quantity
            if isinstance(objective.quantity, Known) and self.incumbent is not None
            else None
        )

        def log_saving(values: Any) -> tuple[Any, Any]:
            """For a known cost, the improvement is certain; it is blurred to keep a slope."""
            z = (self.incumbent - values) / (1e-7 * objective.scale)
            root = np.hypot(z, 1)
            return np.arcsinh(z) + np.log(5e-8), -1 / (root * 1e-7 * objective.scale)

        def loss(unit: np.ndarray) -> tuple[float, np.ndarray]:
            x = problem._from_unit(unit)
            value, gradient = jax.device_get(_with_gradient(x, *fixed))
            if cost:
                price, slope = cost.with_gradient(x)
                saving, factor = log_saving(price)
                value, gradient = value + saving, gradient + factor * slope
            return -value, -gradient * (problem._upper - problem._lower)

        known = [goal.smooth(None, 2e-4) for goal in limits if not goal.integrand]
        units = self._candidates()
        xs = problem._from_unit(units)
        scores = in_chunks(lambda rows: _at_many(rows, *fixed), xs)
        scores = scores + (log_saving(np.array([cost(x) for x in xs]))[0] if cost else 0)
        excess = sum(
            (np.maximum(g.scores(units, 1, self.rng), 0) for g in limits if not g.integrand),
            0 * scores,
        )
        order = np.lexsort((-scores, excess))
        starts = [order[0], order[order < 512][0], order[order >= 512][0]]
        box = Box.whole(units.shape[1])
        found = best_of(
            [
                solve(loss, known, box, units[i], tolerance=1e-3, steps=25)
                for i in dict.fromkeys(starts)
            ]
        )
        if (
            np.abs(self.taken - found.point).max(axis=1).min() < 1e-9
        ):  # A repeat would teach nothing.
            return units[order[order < 512][0]], -np.inf
        return found.point, -found.value

    def _candidates(self) -> np.ndarray:
        """Half spread over the whole space, half around the best designs at all scales."""
        dimension = self.leaders.shape[1]
        radii = 10 ** self.rng.uniform(-3, -0.5, (512, 1))
        around = np.resize(self.leaders, (512, dimension)) + radii * self.rng.standard_normal(
            (512, dimension)
        )
        return np.vstack([sobol(512, dimension, self.rng), np.clip(around, 0, 1)])
