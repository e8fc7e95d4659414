"""A probability is the average of an indicator of failure, over the kriging error too."""

from typing import Literal, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.kriging.factors import deviation_of
from jkrig.measures.margins import Margins, Structure
from jkrig.measures.performance import Performance
from jkrig.measures.prediction import Columns, Prediction, Role, unlogged
from jkrig.measures.quantity import ResponseFunction
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.types import Floats, Namespace

# The search for the likeliest failing noise takes so many steps, within so many deviations.
_STEPS, _REACH = 4, 6.0


class Indicator(Performance):
    """The terms of a probability are h and 1 − h."""

    def failed_terms(self, penalty: Floats | float) -> Array:
        return jnp.array([1.0, 0.0])

    def value(self, averages: Floats, xp: Namespace = np) -> Floats:
        # Importance weights need not sum to one, so the smaller of the two averages decides.
        return xp.where(averages[0] <= averages[1], averages[0], 1 - averages[1])

    def of_moving(self, slopes: Array) -> Array:
        return slopes[..., :1] - slopes[..., 1:]


class Failure(Indicator):
    """A system fails by thresholds, one for each output, which may be uncertain themselves."""

    thresholds: tuple[Floats, ...]
    dispersions: tuple[Floats, ...]
    signs: tuple[float, ...] = eqx.field(static=True)  # 1 where failure lies above
    structure: Structure = eqx.field(static=True)

    def near(self, columns: Columns) -> Self:
        """Restate the failure on these columns. A threshold holds for all its output's modes."""
        sources = columns.sources

        def expanded(part: Structure | int) -> Structure | int:
            if isinstance(part, Structure):
                return Structure(part.kind, tuple(map(expanded, part.parts)))
            own = tuple(i for i, source in enumerate(sources) if source.output == part)
            if (role := sources[own[0]].role) == Role.BRANCH:
                pairs = (Structure("parallel", own[branch::2]) for branch in (0, 1))
                return Structure("series", (*pairs, Structure("parallel", own[:2])))
            kind: Literal["series", "parallel"] = (
                "series" if role * self.signs[part] < 0 else "parallel"
            )
            return Structure(kind, own) if role else own[0]

        gate = np.zeros(()), np.zeros(()), 1.0
        by_output = list(zip(self.thresholds, self.dispersions, self.signs, strict=True))
        by_column = [gate if role == Role.GATE else by_output[output] for output, role in sources]
        thresholds, dispersions, signs = zip(*by_column, strict=True)
        return type(self)(thresholds, dispersions, signs, cast(Structure, expanded(self.structure)))

    def units(self, columns: Columns, scales: np.ndarray) -> np.ndarray:
        """Give about the range of each margin, from the `scales` of the columns."""
        return scales

    def margins(self, prediction: Prediction) -> Margins:
        excess = prediction.mean - prediction.level(jnp.stack(self.thresholds))
        variance = prediction.variance + jnp.stack(self.dispersions) ** 2
        return Margins(excess * np.array(self.signs), variance, self.structure)

    def terms(self, prediction: Prediction) -> Array:
        return self.margins(prediction).terms(xp=jnp)


class FailureOfFunctions(Failure):
    """A system fails by thresholds on quantities, each of which reads its own few columns."""

    quantities: tuple[ResponseFunction, ...] = eqx.field(static=True)
    is_scattered: bool = eqx.field(static=True, default=False)

    def near(self, columns: Columns) -> Self:
        return with_fields(self, is_scattered=columns.is_scattered)

    def _by_quantity(self, prediction: Prediction) -> list[tuple[ResponseFunction, Prediction]]:
        ends = np.cumsum([len(own.responses) for own in self.quantities]).tolist()
        return [
            (own, prediction.of_columns(tuple(range(end - len(own.responses), end))))
            for own, end in zip(self.quantities, ends, strict=True)
        ]

    def units(self, columns: Columns, scales: np.ndarray) -> np.ndarray:
        mean, variance = (jnp.asarray(own)[None] for own in (columns.centres, scales**2))
        whole = with_fields(self, is_scattered=False).margins(
            Prediction(mean, variance, columns.logged)
        )
        spread, size = np.sqrt(whole.variance[0]), np.abs(whole.mean[0])
        return np.select([spread > 0, size > 0], [spread, size], 1.0)

    def margins(self, prediction: Prediction) -> Margins:
        pairs = zip(self._by_quantity(prediction), self.thresholds, strict=True)
        moments = [
            _at_limit_state(*own, threshold) if self.is_scattered else own[0].moments(own[1])
            for own, threshold in pairs
        ]
        mean, variance = map(jnp.column_stack, zip(*moments, strict=True))
        excess = mean - jnp.stack(self.thresholds)
        return Margins(excess * np.array(self.signs), variance, self.structure)


def _at_limit_state(
    quantity: ResponseFunction, prediction: Prediction, threshold: Floats
) -> tuple[Array, Array]:
    """Give the moments of the quantity's tangent at the likeliest noise that makes it fail.

    Real noise stays wide, and a function of it is skewed, so its own moments would miss the tail.
    This is FORM at each sample (Rackwitz and Fiessler 1978). It is exact for a monotone function of
    one response.
    """

    def at_sample(mean: Array, variance: Array, point: Array | None) -> tuple[Array, Array]:
        def tangent(z: Array) -> tuple[Array, Array]:
            value, slopes = jax.value_and_grad(
                lambda z: quantity(unlogged(mean + z * deviation, prediction.logged), point)
            )(z)
            return value - slopes @ z, slopes

        def step(_: int, z: Array) -> Array:
            centre, slopes = tangent(z)
            moved = (slopes * (threshold - centre) / (slopes @ slopes + 1e-200)).clip(
                -_REACH, _REACH
            )
            return jnp.where(jnp.isfinite(tangent(moved)[0]), moved, z)

        deviation = deviation_of(variance)
        # The reliability index is stationary in that point, so no derivative need pass through it.
        z = jax.lax.stop_gradient(jax.lax.fori_loop(0, _STEPS, step, jnp.zeros_like(mean)))
        centre, slopes = tangent(z)
        return centre, slopes @ slopes

    return jax.vmap(at_sample)(prediction.mean, prediction.variance, prediction.points)
