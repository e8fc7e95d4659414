"""Performance functions: what each measure averages over θ and over the kriging error.

They hold no names of responses, so that like measures share compiled code.
"""

from dataclasses import replace
from functools import cache
from itertools import product
from typing import ClassVar, Literal, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation.margins import Margins, Structure
from jkrig.kriging.factors import deviation_of
from jkrig.numerics.precision import call_in_float64
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats, Namespace
from jkrig.problem.expectations import ResponseFunction
from jkrig.sampling.densities import normal_points
from jkrig.surrogate.sources import Role
from jkrig.surrogate.surrogate import Prediction, Surrogate, unlogged

# Gauss–Hermite nodes for each of up to three responses: 125 in all at most.
_NODES = {1: 15, 2: 7, 3: 5}


class Performance(Pytree):
    """A measure as a function of the averages of a few terms."""

    # The leading terms that depend on the design; the rest follow from them or are constant.
    moving: ClassVar[int] = 1

    def terms(self, prediction: Prediction) -> Array:
        """(samples, terms). The first is the performance function h."""
        raise NotImplementedError

    def failed_terms(self, penalty: Floats | float) -> Array:
        """The terms where the simulator fails."""
        raise NotImplementedError

    def value(self, averages: Floats, xp: Namespace = np) -> Floats:
        raise NotImplementedError

    def measure(self, terms: Array, weights: Floats) -> Array:
        """From all samples' terms, in JAX."""
        return jnp.asarray(self.value(weights @ terms, jnp))

    def slopes(self, averages: np.ndarray) -> np.ndarray:
        """The derivative of `value`, on the host."""
        return np.asarray(call_in_float64(_slopes, self, averages))

    def of_moving(self, slopes: Array) -> Array:
        """Turn derivatives in all terms into those in the `moving` ones, which the rest follow."""
        return slopes[..., : self.moving]

    def near(self, surrogate: Surrogate) -> Self:
        """The same function, with terms that are accurate near this surrogate's responses."""
        return self


def _slopes(performance: Performance, averages: Array) -> Array:
    return jax.grad(lambda own: performance.value(own, jnp))(averages)


class Indicator(Performance):
    """A probability. Its terms are h and 1 − h."""

    def failed_terms(self, penalty: Floats | float) -> Array:
        return jnp.array([1.0, 0.0])

    def value(self, averages: Floats, xp: Namespace = np) -> Floats:
        # Importance weights need not sum to one, so the smaller of the two averages decides.
        return xp.where(averages[0] <= averages[1], averages[0], 1 - averages[1])

    def of_moving(self, slopes: Array) -> Array:
        return slopes[..., :1] - slopes[..., 1:]


class Failure(Indicator):
    """A system of thresholds, one for each output, which may be uncertain themselves."""

    thresholds: tuple[Floats, ...]
    dispersions: tuple[Floats, ...]
    signs: tuple[float, ...] = eqx.field(static=True)  # 1 where failure lies above
    structure: Structure = eqx.field(static=True)

    def near(self, surrogate: Surrogate) -> Self:
        """Each threshold holds for all of its output's modes."""
        sources = surrogate.sources

        def expanded(part: Structure | int) -> Structure | int:
            if isinstance(part, Structure):
                return Structure(part.kind, tuple(map(expanded, part.parts)))
            columns = tuple(i for i, source in enumerate(sources) if source.output == part)
            if (role := sources[columns[0]].role) == Role.BRANCH:
                pairs = (Structure("parallel", columns[branch::2]) for branch in (0, 1))
                return Structure("series", (*pairs, Structure("parallel", columns[:2])))
            kind: Literal["series", "parallel"] = (
                "series" if role * self.signs[part] < 0 else "parallel"
            )
            return Structure(kind, columns) if role else columns[0]

        gate = np.zeros(()), np.zeros(()), 1.0
        by_output = list(zip(self.thresholds, self.dispersions, self.signs, strict=True))
        by_column = [gate if role == Role.GATE else by_output[output] for output, role in sources]
        thresholds, dispersions, signs = zip(*by_column, strict=True)
        return type(self)(thresholds, dispersions, signs, cast(Structure, expanded(self.structure)))

    def margins(self, prediction: Prediction) -> Margins:
        excess = prediction.mean - prediction.level(jnp.stack(self.thresholds))
        variance = prediction.variance + jnp.stack(self.dispersions) ** 2
        return Margins(excess * np.array(self.signs), variance, self.structure)

    def terms(self, prediction: Prediction) -> Array:
        return self.margins(prediction).terms(xp=jnp)


class Mean(Performance):
    """Its terms are the quantity and 1, whose average normalises the weights."""

    quantity: ResponseFunction = eqx.field(static=True)

    def moments(self, prediction: Prediction) -> tuple[Array, Array]:
        """The quantity's mean and variance over the kriging error."""
        nodes, weights = _quadrature(len(self.quantity.responses))
        outputs = prediction.mean + nodes[:, None] * deviation_of(prediction.variance)
        values = jax.vmap(jax.vmap(self.quantity))(unlogged(outputs, prediction.logged))
        # Nodes may leave the function's domain, as for the root of a response near zero.
        held = jnp.where(jnp.isfinite(values), weights[:, None], 0.0)
        values = jnp.where(held > 0, values, 0.0)
        held = held / held.sum(axis=0)
        mean = jnp.sum(held * values, axis=0)
        # An observed value must keep its last digit, or one exactly at a limit would break it.
        observed = jnp.all(prediction.variance == 0, axis=1) & jnp.isfinite(mean)
        mean = jnp.where(observed, values[0], mean)
        return mean, jnp.sum(held * (values - mean) ** 2, axis=0)

    def terms(self, prediction: Prediction) -> Array:
        mean, _ = self.moments(prediction)
        return jnp.column_stack([mean, jnp.ones_like(mean)])

    def failed_terms(self, penalty: Floats | float) -> Array:
        return jnp.array([penalty, 1.0])

    def value(self, averages: Floats, xp: Namespace = np) -> Floats:
        return averages[0] / averages[1]


class MeanAndDeviation(Mean):
    """Its terms are the quantity, its square about `centre`, and 1."""

    k: Floats
    centre: Floats  # About zero, a large offset would round the spread away.
    means: int = eqx.field(static=True, default=1)  # 0 for the deviation alone
    moving: ClassVar[int] = 2

    def near(self, surrogate: Surrogate) -> Self:
        centre = self.quantity(unlogged(surrogate.model.scaling.y_centre, surrogate.logged))
        return replace(self, centre=jnp.where(jnp.isfinite(centre), centre, 0.0))

    def terms(self, prediction: Prediction) -> Array:
        mean, variance = self.moments(prediction)
        return jnp.column_stack([mean, variance + (mean - self.centre) ** 2, jnp.ones_like(mean)])

    def failed_terms(self, penalty: Floats | float) -> Array:
        return jnp.array([penalty, (penalty - self.centre) ** 2, 1.0])

    def _deviation(self, averages: Floats, xp: Namespace) -> Floats:
        mean, square = averages[:2] / averages[2]
        variance = square - (mean - xp.asarray(self.centre)) ** 2
        return xp.sqrt(xp.maximum(variance, 1e-16 * square + 1e-300))

    def value(self, averages: Floats, xp: Namespace = np) -> Floats:
        mean = self.means * averages[0] / averages[2]
        return mean + xp.asarray(self.k) * self._deviation(averages, xp)


@cache
def _quadrature(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal: Gauss–Hermite, or in many dimensions Sobol'."""
    if dimension in _NODES:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES[dimension])
        grid = np.array(list(product(range(len(nodes)), repeat=dimension)))
        return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)
    half = normal_points(max(64, 4 * dimension), dimension, np.random.default_rng(0))
    # Mirrored and whitened, so that all moments up to the third are exact.
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half))
