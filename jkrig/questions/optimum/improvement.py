"""EGO's criterion is the expected improvement times the probability of feasibility."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.scales import LinearScale
from jkrig.learning.tuning import TUNING
from jkrig.measures.expectations import Mean
from jkrig.numerics.compiling import Effort, host_jit
from jkrig.numerics.precision import on_device
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.optimize.box import Box
from jkrig.optimize.branching import best_allowed
from jkrig.optimize.incumbent import observed_values
from jkrig.optimize.solver import FEASIBLE, Smooth, best_from, just_inside, solver_of
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.sampling.classifier import Boundary
from jkrig.sampling.densities import sobol
from jkrig.surrogate.surrogate import CRASH_DEVIATION

# This many candidates are spread everywhere, and as many lie around the best designs.
_CANDIDATES = 512
_ACCURACY: dict = {"tolerance": 1e-3, "steps": 25}
# An explicit cost's improvement is smoothed over this share of its spread, to keep a slope.
_COST_SMOOTHING = 1e-7


def log_improvement(z: Array) -> Array:
    """Give ln(z Φ(z) + φ(z)), which stays finite with its derivative however negative z is."""
    near, far = jnp.maximum(z, -20.0), jnp.minimum(z, -20.0)
    direct = jnp.log(near * ndtr(near) + jax.scipy.stats.norm.pdf(near))
    w = 1 / far**2
    correction = jnp.log1p(w * (-3 + w * (15 - w * (105 - 945 * w))))
    series = jax.scipy.stats.norm.logpdf(far) + jnp.log(w) + correction
    return jnp.where(z >= -20, direct, series)


class _Factor(NamedTuple):
    """A `_Factor` compares a measure with the incumbent's value (sign 0) or a limit (sign ±1)."""

    integrand: Integrand
    level: float
    sign: float

    def logarithm(self, x: Array) -> Array:
        performance = cast(Mean, self.integrand.performance)
        prediction = self.integrand.predict(x[None])
        # A response is compared on the model's own scale, which may be logarithmic.
        if performance.quantity.is_response:
            mean, variance = prediction.mean[0, 0], prediction.variance[0, 0]
            level, unit = prediction.level(self.level)[0], self.integrand.scale[0]
        else:
            mean, variance = (moment[0] for moment in performance.quantity.moments(prediction))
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
_at_many = host_jit(jax.vmap(_log_acquisition, in_axes=(0, None, None, None)), effort=Effort.MEDIUM)


class Proposals(NamedTuple):
    """`Proposals` are designs in the unit cube, with the logarithm of the criterion at each."""

    units: np.ndarray  # The first maximises the criterion, and the others are scattered.
    scores: np.ndarray


@dataclass(frozen=True)
class Improvement:
    """An `Improvement` is the criterion on one surrogate, for designs in the unit cube."""

    subproblem: Subproblem
    data: Simulations
    incumbent: float | None  # Until a feasible design is known, only feasibility counts.
    leaders: np.ndarray
    taken: np.ndarray

    @classmethod
    def of(cls, subproblem: Subproblem, data: Simulations, best: Answer) -> "Improvement":
        values, violation = observed_values(subproblem.task, data)
        taken = subproblem.task.space.units(data.points)
        leaders = taken[np.lexsort((values[:, 0], violation))[: TUNING.leaders]]
        return cls(subproblem, data, None if best.fault else float(best.values[0]), leaders, taken)

    def believing(self, unit: np.ndarray, rng: Rng) -> "Improvement":
        """Give the criterion as if a simulation at `unit` had returned the prediction there."""
        old, best, space = self.subproblem, self.incumbent, self.subproblem.task.space
        objective, *limits = old.estimates(unit, 1, rng)
        if best is not None and all(
            c.scale(e) <= 0 for c, e in zip(old.criteria[1:], limits, strict=True)
        ):
            best = min(best, objective.value)
        surrogate = old.surrogate.believing(space.model_inputs(space.from_unit(unit[None])))
        subproblem = Subproblem.of(old.task, surrogate, self.data)
        return Improvement(subproblem, self.data, best, self.leaders, np.vstack([self.taken, unit]))

    def proposals(self, rng: Rng) -> Proposals:
        """Maximise the criterion by its gradient, since its peaks are too narrow for any pool."""
        space, (objective, *constraints) = self.subproblem.task.space, self.subproblem.criteria
        fixed = on_device((self._factors(), self.subproblem.surrogate.crashes, space.columns))
        explicit = [c.score(self.leaders[0], 1, rng) for c in constraints if not c.integrand]
        priced = not objective.integrand and self.incumbent is not None
        cost = objective.estimator(1, rng) if priced else None

        def loss(unit: np.ndarray) -> tuple[float, np.ndarray]:
            x = space.from_unit(unit)
            value, gradient = map(np.asarray, _with_gradient(x, *fixed))
            if cost:
                price = cost.with_gradient(x)
                saving, slope = self._log_saving(np.array(price.value))
                value, gradient = value + saving, gradient + slope * price.gradient
            return -float(value), -space.unit_gradient(gradient, x)

        units = self._candidates(rng)
        xs = space.from_unit(units)
        scores = in_chunks(lambda rows: _at_many(rows, *fixed), xs)
        if cost:
            scores += self._log_saving(np.array([cost(x).value for x in xs]))[0]
        excess = sum((np.maximum(limit.at(units), 0) for limit in explicit), 0 * scores)
        limits = [just_inside(limit, space.lattice.discrete) for limit in explicit]
        is_open = (excess == 0) & ~self._is_taken(units)
        if space.lattice.steps:
            unit, score = self._best_allowed(loss, limits, units, scores, excess, rng)
        else:
            order = np.lexsort((-scores, excess))
            best_spread, best_near = order[order < _CANDIDATES][0], order[order >= _CANDIDATES][0]
            starts = units[list(dict.fromkeys([order[0], best_spread, best_near]))]
            found = best_from(starts, loss, limits, **_ACCURACY)
            unit, score = found.point, -found.value
            if self._is_taken(unit[None])[0]:  # A repeat would teach nothing, nor would its like.
                unit, score, is_open[_CANDIDATES:] = units[best_spread], -np.inf, False
        # Every other one is offered, as a batch compares no more.
        others = np.flatnonzero(is_open)[::2]
        return Proposals(np.vstack([unit, units[others]]), np.append(score, scores[others]))

    def rounding(self) -> float:
        """Give the expected improvement at the incumbent itself, which is due to jitter alone."""
        if self.incumbent is None or not self.subproblem.criteria[0].integrand:
            return 0.0
        return self._product(self._factors(), self.leaders[0])

    def chance(self, unit: np.ndarray) -> float:
        """Give the probability that the design is feasible and better than the incumbent."""
        return self._product([own._replace(sign=own.sign or 1.0) for own in self._factors()], unit)

    def _product(self, factors: list[_Factor], unit: np.ndarray) -> float:
        space = self.subproblem.task.space
        fixed = on_device((factors, self.subproblem.surrogate.crashes, space.columns))
        return float(np.exp(_with_gradient(space.from_unit(unit), *fixed)[0]))

    def _is_taken(self, units: np.ndarray) -> np.ndarray:
        return np.abs(self.taken - units[:, None]).max(axis=2).min(axis=1) < 1e-9

    def _best_allowed(
        self,
        loss: Smooth,
        limits: list[Smooth],
        units: np.ndarray,
        scores: np.ndarray,
        excess: np.ndarray,
        rng: Rng,
    ) -> tuple[np.ndarray, float]:
        """Maximise over the allowed designs, of which some variables are discrete.

        The candidates choose the labels, since the criterion has a peak in every gap between runs.
        """
        lattice, taken = self.subproblem.task.space.lattice, self._is_taken(units)
        order = np.lexsort((-scores, excess, taken))
        ranks = lattice.ranks(units[order])
        unlike = np.sort(np.unique(ranks, axis=0, return_index=True)[1])[: TUNING.leaders]
        starts = [*units[order[unlike]], units[order[order >= _CANDIDATES][0]]]
        # A peak beside a constraint is too narrow to find, but lies at the mean's own optimum.
        whole = Box.whole(units.shape[1])
        optima = self.subproblem.optima(whole, [self.leaders[0]], 1, rng, margin=2 * FEASIBLE)
        starts += [optimum.point for optimum in optima[:2]]
        solver = solver_of(loss, limits, **_ACCURACY)
        for found in best_allowed(lattice, solver, starts, relabel=False):
            if not found.violation and not self._is_taken(found.point[None])[0]:
                return found.point, -found.value
        first = order[0]
        return units[first], -np.inf if taken[first] or excess[first] else scores[first]

    def _factors(self) -> list[_Factor]:
        objective, *limits = self.subproblem.criteria
        simulated = [(c.integrand, c.scale) for c in limits if c.integrand]
        factors = [_Factor(own, scale.limit, float(scale.sign)) for own, scale in simulated]
        if objective.integrand and self.incumbent is not None:
            factors.append(_Factor(objective.integrand, self.incumbent, 0.0))
        return factors

    def _log_saving(self, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the logarithm of an explicit cost's improvement over its spread, and its slope."""
        width = _COST_SMOOTHING * cast(LinearScale, self.subproblem.criteria[0].scale).unit
        z = (cast(float, self.incumbent) - cost) / width
        return np.arcsinh(z) + np.log(_COST_SMOOTHING / 2), -1 / (np.hypot(z, 1) * width)

    def _candidates(self, rng: Rng) -> np.ndarray:
        shape = _CANDIDATES, self.leaders.shape[1]
        # Short radii refine a design, and long ones leave its basin.
        radii = 10 ** rng.uniform(-3, -0.5, (_CANDIDATES, 1))
        around = np.resize(self.leaders, shape) + radii * rng.standard_normal(shape)
        lattice = self.subproblem.task.space.lattice
        spread = lattice.scattered(sobol(*shape, rng))
        return np.vstack([spread, lattice.mutated(np.clip(around, 0, 1), rng)])
