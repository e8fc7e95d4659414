"""Expected improvement times the probability of feasibility, and where it is greatest."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.performance import Mean
from jkrig.estimation.scales import LinearScale
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.optimize.incumbent import observed_values
from jkrig.optimize.solver import best_from, shifted
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.sampling.classifier import Boundary
from jkrig.sampling.densities import sobol
from jkrig.surrogate.surrogate import CRASH_DEVIATION

# Candidates of each of two kinds: spread everywhere, and around the best designs.
_CANDIDATES = 512
_LEADERS = 4
# An explicit cost's improvement is smoothed over this share of its spread, to keep a slope.
_COST_SMOOTHING = 1e-7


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

    integrand: Integrand
    level: float
    sign: float

    def logarithm(self, x: Array) -> Array:
        surrogate, performance = self.integrand.surrogate, cast(Mean, self.integrand.performance)
        prediction = surrogate.predict(surrogate.inputs(x, jnp.zeros((1, 0))))
        if performance.quantity.is_response:  # On the model's own scale, perhaps a logarithm
            mean, variance = prediction.mean[0, 0], prediction.variance[0, 0]
            level, unit = prediction.level(self.level)[0], self.integrand.scale[0]
        else:
            mean, variance = (moment[0] for moment in performance.moments(prediction))
            level, unit = jnp.asarray(self.level), self.integrand.penalty - self.level
        deviation = jnp.sqrt(variance + (1e-9 * unit) ** 2)
        z = (level - mean) / deviation
        improvement = jnp.log(deviation / abs(unit)) + log_improvement(z)
        return jnp.where(self.sign == 0, improvement, log_ndtr(self.sign * z))


def _log_acquisition(
    x: Array, factors: list[_Factor], crashes: Boundary | None, columns: Array
) -> Array:
    total = sum((factor.logarithm(x) for factor in factors), jnp.zeros(()))
    if crashes is None:
        return total
    return total + log_ndtr(-crashes.decision(x[None, columns])[0] / CRASH_DEVIATION)


_with_gradient = host_jit(jax.value_and_grad(_log_acquisition))
_at_many = host_jit(jax.vmap(_log_acquisition, in_axes=(0, None, None, None)))


@dataclass(frozen=True)
class Acquisition:
    """The criterion on one surrogate. Designs are in the unit cube."""

    subproblem: Subproblem
    data: Simulations
    incumbent: float | None  # Until a feasible design is known, only feasibility counts.
    leaders: np.ndarray
    taken: np.ndarray

    @classmethod
    def of(cls, subproblem: Subproblem, data: Simulations, best: Answer) -> "Acquisition":
        values, violation = observed_values(subproblem.task, data)
        taken = subproblem.task.space.units(data.points)
        leaders = taken[np.lexsort((values[:, 0], violation))[:_LEADERS]]
        return cls(subproblem, data, None if best.fault else float(best.values[0]), leaders, taken)

    def believing(self, unit: np.ndarray, rng: Rng) -> "Acquisition":
        """With the prediction at `unit` taken for a simulation."""
        old, best, space = self.subproblem, self.incumbent, self.subproblem.task.space
        objective, *limits = old.estimates(unit, 1, rng)
        if best is not None and all(
            c.scale(e) <= 0 for c, e in zip(old.criteria[1:], limits, strict=True)
        ):
            best = min(best, objective.value)
        surrogate = old.surrogate.believing(space.model_inputs(space.from_unit(unit[None])))
        subproblem = Subproblem.of(old.task, surrogate, self.data)
        return Acquisition(subproblem, self.data, best, self.leaders, np.vstack([self.taken, unit]))

    def best(self, rng: Rng) -> tuple[np.ndarray, float]:
        """The best design, and the logarithm of its criterion."""
        space, (objective, *constraints) = self.subproblem.task.space, self.subproblem.criteria
        fixed = jax.device_put((self._factors(), self.subproblem.surrogate.crashes, space.columns))
        explicit = [c.score(self.leaders[0], 1, rng) for c in constraints if not c.integrand]
        priced = not objective.integrand and self.incumbent is not None
        cost = objective.estimator(1, rng) if priced else None

        def loss(unit: np.ndarray) -> tuple[float, np.ndarray]:
            x = space.from_unit(unit)
            value, gradient = jax.device_get(_with_gradient(x, *fixed))
            if cost:
                price = cost.with_gradient(x)
                saving, slope = self._log_saving(np.array(price.value))
                value, gradient = value + saving, gradient + slope * price.gradient
            return -value, -space.unit_gradient(gradient)

        units = self._candidates(rng)
        xs = space.from_unit(units)
        scores = in_chunks(lambda rows: _at_many(rows, *fixed), xs)
        if cost:
            scores += self._log_saving(np.array([cost(x).value for x in xs]))[0]
        excess = sum((np.maximum(limit.at(units), 0) for limit in explicit), 0 * scores)
        order = np.lexsort((-scores, excess))
        best_spread, best_near = order[order < _CANDIDATES][0], order[order >= _CANDIDATES][0]
        starts = units[list(dict.fromkeys([order[0], best_spread, best_near]))]

        found = best_from(starts, loss, list(map(shifted, explicit)), tolerance=1e-3, steps=25)
        if np.abs(self.taken - found.point).max(axis=1).min() < 1e-9:
            return units[best_spread], -np.inf  # A repeat would teach nothing.
        return found.point, -found.value

    def _factors(self) -> list[_Factor]:
        objective, *limits = self.subproblem.criteria
        simulated = [(c.integrand, c.scale) for c in limits if c.integrand]
        factors = [_Factor(own, scale.limit, float(scale.sign)) for own, scale in simulated]
        if objective.integrand and self.incumbent is not None:
            factors.append(_Factor(objective.integrand, self.incumbent, 0.0))
        return factors

    def _log_saving(self, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln of an explicit cost's improvement over its spread, and the slope of that."""
        width = _COST_SMOOTHING * cast(LinearScale, self.subproblem.criteria[0].scale).unit
        z = (cast(float, self.incumbent) - cost) / width
        return np.arcsinh(z) + np.log(_COST_SMOOTHING / 2), -1 / (np.hypot(z, 1) * width)

    def _candidates(self, rng: Rng) -> np.ndarray:
        shape = _CANDIDATES, self.leaders.shape[1]
        radii = 10 ** rng.uniform(-3, -0.5, (_CANDIDATES, 1))  # From refining to leaving a basin
        around = np.resize(self.leaders, shape) + radii * rng.standard_normal(shape)
        return np.vstack([sobol(*shape, rng), np.clip(around, 0, 1)])
