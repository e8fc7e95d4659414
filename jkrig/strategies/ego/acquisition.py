"""Expected improvement times the probability of feasibility, and where it is greatest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jkrig.kriging.compiling import host_jit
from jkrig.problem.known import Known
from jkrig.problem.observations import Observations
from jkrig.problem.surrogate import CRASH_BLUR
from jkrig.sampling.chunks import in_chunks
from jkrig.sampling.classifier import Classifier
from jkrig.sampling.densities import sobol
from jkrig.strategies.base import Box, Report
from jkrig.strategies.parts.deterministic import (
    observed_values,
)
from jkrig.strategies.parts.goals import Goals
from jkrig.strategies.parts.solver import best_of, solve

# Candidates of each of two kinds: spread everywhere, and around the best designs.
_CANDIDATES = 512


def log_improvement(z: Array) -> Array:
    """ln(z Φ(z) + φ(z)), finite with its derivative however negative z is."""
    near, far = jnp.maximum(z, -20.0), jnp.minimum(z, -20.0)
    direct = jnp.log(near * ndtr(near) + jax.scipy.stats.norm.pdf(near))
    w = 1 / far**2
    correction = jnp.log1p(w * (-3 + w * (15 - w * (105 - 945 * w))))
    series = jax.scipy.stats.norm.logpdf(far) + jnp.log(w) + correction
    return jnp.where(z >= -20, direct, series)


class _Factor(NamedTuple):
    """A measure against a level: the incumbent's value (sign 0), or a constraint's limit (±1)."""

    integrand: Any
    level: Any
    sign: Any

    def logarithm(self, x: Array) -> Array:
        surrogate, measure = self.integrand.surrogate, self.integrand.measure
        prediction = surrogate.predict(surrogate.inputs(x, jnp.zeros((1, 0))))
        if measure._function is None:  # On the model's own scale, perhaps a logarithm
            mean, variance = prediction.mean[0, 0], prediction.variance[0, 0]
            level = prediction.level(self.level)[0]
            unit = prediction.scale[0]
        else:
            mean, variance = (moment[0] for moment in measure._moments(prediction))
            level = self.level
            unit = self.integrand.penalty - self.level
        deviation = jnp.sqrt(variance + (1e-9 * unit) ** 2)
        z = (level - mean) / deviation
        improvement = jnp.log(deviation / abs(unit)) + log_improvement(z)
        return jnp.where(self.sign == 0, improvement, log_ndtr(self.sign * z))


def _log_criterion(
    x: Array, factors: list[_Factor], crashes: Classifier | None, columns: Array
) -> Array:
    total = sum((factor.logarithm(x) for factor in factors), jnp.zeros(()))
    if crashes is None:
        return total
    return total + log_ndtr(-crashes._decide(x[None, columns])[0] / CRASH_BLUR)


_with_gradient = host_jit(jax.value_and_grad(_log_criterion))
_at_many = host_jit(jax.vmap(_log_criterion, in_axes=(0, None, None, None)))


class Acquisition:
    """The criterion on one surrogate. Designs are in the unit cube."""

    def __init__(
        self, goals: Goals, data: Observations, report: Report, rng: np.random.Generator
    ) -> None:
        self.goals = goals
        self.data = data
        self.rng = rng
        self.problem = goals.task.problem
        # Until a feasible design is known, only feasibility counts.
        self.incumbent = float(report.values[0]) if report.success else None
        values, violation = observed_values(goals.task, data)
        self.leaders = self.problem._to_unit(data.points[np.lexsort((values[:, 0], violation))[:4]])
        self.taken = self.problem._to_unit(data.points)

    def believe(self, unit: np.ndarray) -> None:
        """Take the prediction at `unit` for a simulation."""
        old = self.goals
        x = self.problem._from_unit(unit)
        X = x[None, self.problem._columns]
        model = old.surrogate.model
        values = [estimate.value for estimate in old.estimates(unit, 1, self.rng)]
        feasible = all(g.score(v) <= 0 for g, v in zip(old.entries[1:], values[1:], strict=True))
        if self.incumbent is not None and feasible:
            self.incumbent = min(self.incumbent, values[0])
        if not np.any(np.all(model.X == X, axis=1)):
            believed = old.surrogate._replace(model=model.add(X, model.mean(X)))
            self.goals = Goals.of(old.task, believed, self.data, old)
        self.taken = np.vstack([self.taken, unit])

    def best(self) -> tuple[np.ndarray, float]:
        """The best design, and the logarithm of its criterion."""
        problem = self.problem
        fixed = jax.device_put((self._factors(), self.goals.surrogate.crashes, problem._columns))
        objective = self.goals.entries[0].quantity
        cost = objective if isinstance(objective, Known) and self.incumbent is not None else None
        known = [goal for goal in self.goals.entries[1:] if not goal.integrand]

        def loss(unit: np.ndarray) -> tuple[float, np.ndarray]:
            x = problem._from_unit(unit)
            value, gradient = jax.device_get(_with_gradient(x, *fixed))
            if cost:
                price, slope = cost.with_gradient(x)
                saving, factor = self._log_saving(price)
                value = value + saving
                gradient = gradient + factor * slope
            return -value, -gradient * (problem._upper - problem._lower)

        units = self._candidates()
        xs = problem._from_unit(units)
        scores = in_chunks(lambda rows: _at_many(rows, *fixed), xs)
        if cost:
            scores += self._log_saving(np.array([cost(x) for x in xs]))[0]
        excess = sum((np.maximum(g.scores(units, 1, self.rng), 0) for g in known), 0 * scores)
        order = np.lexsort((-scores, excess))
        best_spread = order[order < _CANDIDATES][0]
        best_near = order[order >= _CANDIDATES][0]
        starts = units[list(dict.fromkeys([order[0], best_spread, best_near]))]

        limits = [goal.smooth(None, 2e-4) for goal in known]
        box = Box.whole(units.shape[1])
        found = best_of([solve(loss, limits, box, s, tolerance=1e-3, steps=25) for s in starts])
        if np.abs(self.taken - found.point).max(axis=1).min() < 1e-9:
            return units[best_spread], -np.inf  # A repeat would teach nothing.
        return found.point, -found.value

    def _factors(self) -> list[_Factor]:
        objective, *limits = self.goals.entries
        factors = [
            _Factor(goal.integrand, goal.constraint.limit, float(goal.sign))
            for goal in limits
            if goal.integrand and goal.constraint
        ]
        if objective.integrand and self.incumbent is not None:
            factors.append(_Factor(objective.integrand, self.incumbent, 0.0))
        return factors

    def _log_saving(self, cost: Any) -> tuple[Any, Any]:
        """A known cost's improvement, blurred to keep a slope, and that slope."""
        blur = 1e-7 * self.goals.entries[0].scale
        z = (self.incumbent - cost) / blur
        return np.arcsinh(z) + np.log(5e-8), -1 / (np.hypot(z, 1) * blur)

    def _candidates(self) -> np.ndarray:
        shape = _CANDIDATES, self.leaders.shape[1]
        radii = 10 ** self.rng.uniform(-3, -0.5, (_CANDIDATES, 1))
        around = np.resize(self.leaders, shape) + radii * self.rng.standard_normal(shape)
        return np.vstack([sobol(*shape, self.rng), np.clip(around, 0, 1)])
